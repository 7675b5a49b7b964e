// Sends lists to ranks that do not know who will write to them.
#pragma once

#include "support.hpp"

#include <map>
#include <vector>

namespace sstepcg {

template <class T>
using Lists = std::map<PetscMPIInt, std::vector<T>>; // by the other rank

// Collective, on a communicator of PETSc's. This is Hoefler, Siebert and Lumsdaine's nonblocking consensus, whose
// cost does not grow with the number of ranks as that of PetscCommBuildTwoSided()'s default does.
template <class T>
PetscErrorCode exchangeLists(MPI_Comm comm, const Lists<T> &outgoing, Lists<T> &incoming)
{
  PetscMPIInt size;

  PetscFunctionBegin;
  incoming.clear();
  PetscCallMPI(MPI_Comm_size(comm, &size));
  if (size == 1) PetscFunctionReturn(PETSC_SUCCESS);
#if !defined(PETSC_HAVE_MPIUNI)
  std::vector<MPI_Request> sends;
  MPI_Request              barrier = MPI_REQUEST_NULL;
  MPI_Datatype             item;
  PetscMPIInt              tag, sent = 0;
  PetscCall(PetscCommGetNewTag(comm, &tag));
  PetscCallMPI(MPI_Type_contiguous(sizeof(T), MPI_BYTE, &item));
  PetscCallMPI(MPI_Type_commit(&item));
  for (const auto &[rank, list] : outgoing)
    PetscCallMPI(MPI_Issend(list.data(), static_cast<PetscMPIInt>(list.size()), item, rank, tag, comm, &sends.emplace_back()));
  for (PetscMPIInt done = 0; !done;) {
    MPI_Status  status;
    PetscMPIInt waiting, count;
    PetscCallMPI(MPI_Iprobe(MPI_ANY_SOURCE, tag, comm, &waiting, &status));
    if (waiting) {
      std::vector<T> &list = incoming[status.MPI_SOURCE];
      PetscCallMPI(MPI_Get_count(&status, item, &count));
      list.resize(count);
      PetscCallMPI(MPI_Recv(list.data(), count, item, status.MPI_SOURCE, tag, comm, MPI_STATUS_IGNORE));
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
