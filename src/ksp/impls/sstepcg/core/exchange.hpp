// Sends lists to ranks that do not know who will write to them.
#pragma once

#include "memory.hpp"
#include "support.hpp"

#include <map>
#include <vector>

namespace sstepcg {

template <class T>
using Lists = std::map<PetscMPIInt, std::vector<T>>; // by the other rank

// Collective, on a communicator of PETSc's. This is Hoefler, Siebert and Lumsdaine's nonblocking consensus, whose
// cost does not grow with the number of ranks as that of PetscCommBuildTwoSided()'s default does. The lists travel in pieces, so that a rank
// without the memory for them still takes part, and clears `complete`.
template <class T>
PetscErrorCode exchangeLists(MPI_Comm comm, const Lists<T> &outgoing, Lists<T> &incoming, bool *complete)
{
  PetscMPIInt size;

  PetscFunctionBegin;
  incoming.clear();
  PetscCallMPI(MPI_Comm_size(comm, &size));
  if (size == 1) PetscFunctionReturn(PETSC_SUCCESS);
#if !defined(PETSC_HAVE_MPIUNI)
  constexpr std::size_t    kPiece = 16384 / sizeof(T);
  T                        piece[kPiece];
  std::vector<MPI_Request> sends;
  MPI_Request              barrier = MPI_REQUEST_NULL;
  MPI_Datatype             item;
  PetscMPIInt              tag, sent = 0;
  PetscCall(PetscCommGetNewTag(comm, &tag));
  PetscCallMPI(MPI_Type_contiguous(sizeof(T), MPI_BYTE, &item));
  PetscCallMPI(MPI_Type_commit(&item));
  for (const auto &[rank, list] : outgoing)
    for (std::size_t first = 0; first < list.size(); first += kPiece)
      PetscCallMPI(MPI_Issend(&list[first], static_cast<PetscMPIInt>(std::min(kPiece, list.size() - first)), item, rank, tag, comm,
                              &sends.emplace_back()));
  for (PetscMPIInt done = 0; !done;) {
    MPI_Status  status;
    PetscMPIInt waiting, count;
    PetscCallMPI(MPI_Iprobe(MPI_ANY_SOURCE, tag, comm, &waiting, &status));
    if (waiting) {
      PetscCallMPI(MPI_Get_count(&status, item, &count));
      PetscCallMPI(MPI_Recv(piece, count, item, status.MPI_SOURCE, tag, comm, MPI_STATUS_IGNORE));
      *complete = *complete && fitsInMemory([&] {
        std::vector<T> &list = incoming[status.MPI_SOURCE];
        list.insert(list.end(), piece, piece + count);
      });
    } else if (sent) PetscCallMPI(MPI_Test(&barrier, &done, MPI_STATUS_IGNORE));
    else {
      PetscCallMPI(MPI_Testall(static_cast<PetscMPIInt>(sends.size()), sends.data(), &sent, MPI_STATUSES_IGNORE));
      if (sent) PetscCallMPI(MPI_Ibarrier(comm, &barrier));
    }
  }
  PetscCallMPI(MPI_Type_free(&item));
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
