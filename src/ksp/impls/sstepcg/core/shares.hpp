// Gathers from all ranks to all, where a sum would not do.
#pragma once

#include "scalar.hpp"
#include "support.hpp"

#include <algorithm>
#include <vector>

namespace sstepcg {

// How the items of a list are shared among the ranks
struct Shares {
  std::vector<PetscMPIInt> counts, firsts;
  Index                    total = 0, most = 0, first = 0, own = 0; // the last two are this rank's

  void append(Index count, bool isOwn)
  {
    if (isOwn) {
      first = total;
      own   = count;
    }
    firsts.push_back(static_cast<PetscMPIInt>(total));
    counts.push_back(static_cast<PetscMPIInt>(count));
    total += count;
    most = std::max(most, count);
  }

  // Collective. Fills in the other ranks' parts of a whole list: of scalars, or of items that are that many bytes long.
  PetscErrorCode gather(MPI_Comm comm, void *whole, MPI_Datatype type = MPIU_SCALAR) const
  {
    PetscFunctionBegin;
    PetscCallMPI(MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_DATATYPE_NULL, whole, counts.data(), firsts.data(), type, comm));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode gatherItems(MPI_Comm comm, void *whole, std::size_t bytes) const
  {
    MPI_Datatype item;

    PetscFunctionBegin;
    PetscCallMPI(MPI_Type_contiguous(static_cast<int>(bytes), MPI_BYTE, &item));
    PetscCallMPI(MPI_Type_commit(&item));
    PetscCall(gather(comm, whole, item));
    PetscCallMPI(MPI_Type_free(&item));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
};

// Collective. Clears `all` unless it is set on every rank. If it is, `shares` becomes that of a list of which this rank has `count` items.
inline PetscErrorCode allAgree(MPI_Comm comm, bool *all, Index count = 0, Shares *shares = nullptr)
{
  const PetscMPIInt own = *all ? static_cast<PetscMPIInt>(count) : -1;
  PetscMPIInt       rank, ranks;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  std::vector<PetscMPIInt> counts(ranks);
  PetscCallMPI(MPI_Allgather(&own, 1, MPI_INT, counts.data(), 1, MPI_INT, comm));
  *all = *std::min_element(counts.begin(), counts.end()) >= 0;
  for (PetscMPIInt other = 0; shares && *all && other < ranks; ++other) shares->append(counts[other], other == rank);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
