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

void spinUntil(double time)
{
  while (PMPI_Wtime() < time) {
  }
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
  ++count;
  const int status = PMPI_Allreduce(sendbuf, recvbuf, length, datatype, op, comm);
  if (delay(comm) > 0) spinUntil(PMPI_Wtime() + latency);
  return status;
}

int MPI_Iallreduce(const void *sendbuf, void *recvbuf, int length, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm, MPI_Request *request)
{
  ++count;
  const double start  = PMPI_Wtime();
  const int    status = PMPI_Iallreduce(sendbuf, recvbuf, length, datatype, op, comm, request);
  auto        *slot   = std::find_if(pending.begin(), pending.end(), [](const Pending &entry) { return entry.due == 0; });
  if (delay(comm) > 0 && slot != pending.end()) *slot = {*request, start + latency};
  return status;
}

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
