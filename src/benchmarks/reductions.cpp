#include "reductions.hpp"

#include <mpi.h>

#include <algorithm>
#include <array>

namespace {

long   count   = 0;
double latency = 0;

struct Pending {
  MPI_Request request;
  double      due;
};
std::array<Pending, 64> pending{};

double delay(MPI_Comm comm)
{
  int size = 1;
  if (latency > 0) PMPI_Comm_size(comm, &size);
  return size > 1 ? latency : 0;
}

// A rank's own block of a preconditioner may reduce with itself alone.
bool counts(MPI_Comm comm)
{
  int size, all;
  PMPI_Comm_size(comm, &size);
  PMPI_Comm_size(MPI_COMM_WORLD, &all);
  return size > 1 || all == 1;
}

void spinUntil(double time)
{
  while (PMPI_Wtime() < time) {
  }
}

// These two follow a reduction's call, and pass on its status.
int blocking(MPI_Comm comm, int status)
{
  count += counts(comm);
  if (delay(comm) > 0) spinUntil(PMPI_Wtime() + latency);
  return status;
}

int started(MPI_Comm comm, const MPI_Request *request, int status)
{
  count += counts(comm);
  auto *slot = std::find_if(pending.begin(), pending.end(), [](const Pending &entry) { return entry.due == 0; });
  if (delay(comm) > 0 && slot != pending.end()) *slot = {*request, PMPI_Wtime() + latency};
  return status;
}

} // namespace

long harness::reductionCount()
{
  return count;
}

void harness::emulateLatency(double seconds)
{
  latency = seconds;
}

int MPI_Allreduce(const void *sendbuf, void *recvbuf, int length, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm)
{
  return blocking(comm, PMPI_Allreduce(sendbuf, recvbuf, length, datatype, op, comm));
}

int MPI_Iallreduce(const void *sendbuf, void *recvbuf, int length, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm, MPI_Request *request)
{
  return started(comm, request, PMPI_Iallreduce(sendbuf, recvbuf, length, datatype, op, comm, request));
}

#if MPI_VERSION >= 4 // PETSc calls these where it can
int MPI_Allreduce_c(const void *sendbuf, void *recvbuf, MPI_Count length, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm)
{
  return blocking(comm, PMPI_Allreduce_c(sendbuf, recvbuf, length, datatype, op, comm));
}

int MPI_Iallreduce_c(const void *sendbuf, void *recvbuf, MPI_Count length, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm,
                     MPI_Request *request)
{
  return started(comm, request, PMPI_Iallreduce_c(sendbuf, recvbuf, length, datatype, op, comm, request));
}
#endif

int MPI_Wait(MPI_Request *request, MPI_Status *status)
{
  auto *slot =
      std::find_if(pending.begin(), pending.end(), [&](const Pending &entry) { return entry.due > 0 && entry.request == *request; });
  const int result = PMPI_Wait(request, status);
  if (slot != pending.end()) {
    spinUntil(slot->due);
    slot->due = 0;
  }
  return result;
}
