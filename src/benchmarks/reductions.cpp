#include "reductions.hpp"

#include <mpi.h>

#include <algorithm>
#include <utility>
#include <vector>

namespace {

long   count = 0, rounds = 0;
bool   inRound = false;
double latency = 0, messageLatency = 0;

struct Pending {
  MPI_Request request;
  double      due;
};
std::vector<Pending> pending;

void hold(int requests, const MPI_Request *request, double seconds)
{
  for (int k = 0; k < requests && seconds > 0; ++k) pending.push_back({request[k], PMPI_Wtime() + seconds});
}

// When the last of them is due. With `forget`, they are about to be completed.
double dueTime(int requests, const MPI_Request *request, bool forget)
{
  const auto among = [&](const Pending &entry) { return std::find(request, request + requests, entry.request) != request + requests; };
  double     due   = 0;
  for (const Pending &entry : pending) due = among(entry) ? std::max(due, entry.due) : due;
  if (forget) pending.erase(std::remove_if(pending.begin(), pending.end(), among), pending.end());
  return due;
}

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

void noteRequests()
{
  rounds += !std::exchange(inRound, true);
}

void spinUntil(double time)
{
  while (time > 0 && PMPI_Wtime() < time) {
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
  hold(1, request, delay(comm));
  return status;
}

} // namespace

long harness::reductionCount()
{
  return count;
}

long harness::roundCount()
{
  return rounds;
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

void harness::emulateMessageLatency(double seconds)
{
  messageLatency = seconds;
  pending.clear();
}

int MPI_Allgatherv(const void *sendbuf, int sendcount, MPI_Datatype sendtype, void *recvbuf, const int recvcounts[], const int displs[],
                   MPI_Datatype recvtype, MPI_Comm comm)
{
  const int status = PMPI_Allgatherv(sendbuf, sendcount, sendtype, recvbuf, recvcounts, displs, recvtype, comm);
  ++rounds;
  if (delay(comm) > 0) spinUntil(PMPI_Wtime() + latency);
  return status;
}

int MPI_Isend(const void *buf, int length, MPI_Datatype datatype, int dest, int tag, MPI_Comm comm, MPI_Request *request)
{
  noteRequests();
  return PMPI_Isend(buf, length, datatype, dest, tag, comm, request);
}

int MPI_Irecv(void *buf, int length, MPI_Datatype datatype, int source, int tag, MPI_Comm comm, MPI_Request *request)
{
  const int status = PMPI_Irecv(buf, length, datatype, source, tag, comm, request);
  noteRequests();
  hold(1, request, messageLatency);
  return status;
}

// PETSc's exchanges are persistent.
int MPI_Startall(int length, MPI_Request requests[])
{
  const int status = PMPI_Startall(length, requests);
  noteRequests();
  hold(length, requests, messageLatency);
  return status;
}

int MPI_Wait(MPI_Request *request, MPI_Status *status)
{
  const double due    = dueTime(1, request, true);
  const int    result = PMPI_Wait(request, status);
  inRound             = false;
  spinUntil(due);
  return result;
}

int MPI_Waitall(int length, MPI_Request requests[], MPI_Status *statuses)
{
  const double due    = dueTime(length, requests, true);
  const int    result = PMPI_Waitall(length, requests, statuses);
  inRound             = false;
  spinUntil(due);
  return result;
}

int MPI_Testall(int length, MPI_Request requests[], int *flag, MPI_Status *statuses)
{
  const double due = dueTime(length, requests, false);
  *flag            = 0;
  if (due > 0 && PMPI_Wtime() < due) return MPI_SUCCESS;
  dueTime(length, requests, true);
  const int result = PMPI_Testall(length, requests, flag, statuses);
  inRound          = inRound && !*flag;
  return result;
}
