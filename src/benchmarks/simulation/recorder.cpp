#define PETSC_HAVE_BROKEN_RECURSIVE_MACRO // or PETSc's log makes macros of the functions that this file defines
#include "recorder.hpp"

#include <algorithm>
#include <chrono>
#include <cstring>
#include <map>
#include <numeric>
#include <pthread.h>

namespace simulation {
namespace {

using Clock = std::chrono::steady_clock;

// Noise only adds time, so each stretch of computing gets the least of several runs. A shared machine is slow for seconds at a time, and the
// slowest rank would set the pace of all; so the ranks take several turns, with a few runs in each.
constexpr int kTurns = 5, kRuns = 2;

enum class Mode {
  kOff,
  kTogether,
  kAlone
};

// What the wait for a request does
struct Pending {
  Event       event;
  void       *result = nullptr; // of a collective
  std::size_t number = 0;       // among the results
};

struct {
  Mode                        mode  = Mode::kOff;
  const std::function<int()> *steps = nullptr;

  std::vector<std::vector<char>>   results;
  std::size_t                      begun = 0; // collectives
  std::size_t                      ended = 0, endedTogether = 0;
  std::map<int, int>               counts;  // of collectives, by their number of ranks
  std::map<MPI_Request *, Pending> pending; // by the place of the request, since a rank that is alone has no real ones
  std::map<MPI_Request, Event>     persistent;
  MPI_Request placeholder = MPI_REQUEST_NULL; // for such a rank's collectives, since PETSc does not wait for a null request

  Trace             trace;
  Clock::time_point resumed;
} state;

// It lives as long as a call of MPI's, whose time is no computing.
class Call {
public:
  Call()                        = default;
  Call(const Call &)            = delete;
  Call &operator=(const Call &) = delete;
  ~Call() { state.resumed = Clock::now() - work_; }

  void add(Event event)
  {
    if (event.kind == Event::kBeginSum) event.steps = (*state.steps)();
    event.work = std::exchange(opened_, true) ? -1 : std::chrono::duration<float, std::micro>(std::exchange(work_, {})).count();
    if (state.mode == Mode::kAlone) state.trace.push_back(event);
  }

private:
  Clock::duration work_   = Clock::now() - state.resumed;
  bool            opened_ = false;
};

bool alone()
{
  return state.mode == Mode::kAlone;
}

std::int32_t bytesOf(int count, MPI_Datatype type)
{
  int size = 0;
  PMPI_Type_size(type, &size);
  return count * size;
}

int sizeOf(MPI_Comm comm)
{
  int size = 0;
  PMPI_Comm_size(comm, &size);
  return size;
}

Event message(Event::Kind kind, int peer, int tag, int count, MPI_Datatype type)
{
  return {kind, peer, tag, bytesOf(count, type), 0, 0};
}

void start(Call &call, const Event &event, MPI_Request *request)
{
  if (event.kind == Event::kSend) call.add(event);
  else state.pending[request] = {event};
}

int startAlone(const Event &event, MPI_Request *request)
{
  Call call;
  start(call, event, request);
  *request = MPI_REQUEST_NULL;
  return MPI_SUCCESS;
}

// Runs `real`, unless the rank is alone
template <class Real>
int wait(int count, MPI_Request *requests, const Real &real)
{
  Call      call;
  const int status = alone() ? MPI_SUCCESS : real();

  for (MPI_Request *request = requests; request != requests + count; ++request) {
    const auto node = state.pending.extract(request);
    if (!node) continue;
    const auto &[event, result, number] = node.mapped();
    call.add(event);
    if (!result) continue;
    *request = MPI_REQUEST_NULL;
    ++state.ended;
    std::vector<char> &kept = state.results.at(number);
    if (alone()) std::memcpy(result, kept.data(), std::min<std::size_t>(kept.size(), event.bytes));
    else kept.assign(static_cast<char *>(result), static_cast<char *>(result) + event.bytes);
  }
  return status;
}

// A null request is that of a blocking collective.
template <class Real>
int collective(Event::Kind kind, MPI_Comm comm, void *result, std::int32_t bytes, MPI_Request *request, const Real &real)
{
  MPI_Request own    = MPI_REQUEST_NULL;
  int         status = MPI_SUCCESS;

  if (state.mode == Mode::kOff || sizeOf(comm) == 1) return real();
  {
    Call      call;
    const int ranks = sizeOf(comm), tag = state.counts[ranks]++;
    call.add({kind, ranks, tag, bytes, 0, 0});
    if (!alone()) state.results.emplace_back();
    state.pending[request ? request : &own] = {{Event::kEndCollective, ranks, tag, bytes, 0, 0}, result, state.begun++};
    if (!alone()) status = real();
    else if (request) *request = state.placeholder;
  }
  return request || status ? status : wait(1, &own, [] { return MPI_SUCCESS; });
}

PetscErrorCode run(Mode mode, const std::function<PetscErrorCode()> &solve)
{
  state.begun = state.ended = 0;
  state.counts.clear();
  state.pending.clear();
  state.trace.clear();
  state.mode                = mode;
  state.resumed             = Clock::now();
  const PetscErrorCode code = solve();
  state.mode                = Mode::kOff;
  return code;
}

PetscErrorCode runAlone(const std::function<PetscErrorCode()> &solve, Trace &trace)
{
  PetscFunctionBeginUser;
  for (int repeat = 0; repeat < kRuns; ++repeat) {
    PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, nullptr)); // the usual one would end a later rank in silence
    const PetscErrorCode code = run(Mode::kAlone, solve);
    PetscCall(PetscPopErrorHandler());
    if (trace.empty()) trace = state.trace;
    PetscCheck(!code && state.begun == state.results.size() && state.ended == state.endedTogether && trace.size() == state.trace.size(),
               PETSC_COMM_SELF, PETSC_ERR_PLIB, "The solve did not repeat itself");
    for (std::size_t k = 0; k < trace.size(); ++k) trace[k].work = std::min(trace[k].work, state.trace[k].work);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A rank that waited in MPI would keep a core busy, so these sleep in shared memory.
struct Turns {
  pthread_mutex_t   core;
  pthread_barrier_t all;

  explicit Turns(int ranks) : core(), all()
  {
    pthread_mutexattr_t   mutex;
    pthread_barrierattr_t barrier;
    pthread_mutexattr_init(&mutex);
    pthread_mutexattr_setpshared(&mutex, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&core, &mutex);
    pthread_barrierattr_init(&barrier);
    pthread_barrierattr_setpshared(&barrier, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&all, &barrier, ranks);
  }
};

PetscErrorCode takeTurns(const std::function<PetscErrorCode()> &body)
{
  MPI_Win  window;
  MPI_Aint bytes;
  Turns   *turns;
  int      rank, unit;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(MPI_COMM_WORLD, &rank));
  PetscCallMPI(MPI_Win_allocate_shared(rank ? 0 : sizeof(Turns), 1, MPI_INFO_NULL, MPI_COMM_WORLD, &turns, &window));
  PetscCallMPI(MPI_Win_shared_query(window, 0, &bytes, &unit, &turns));
  if (!rank) new (turns) Turns(sizeOf(MPI_COMM_WORLD));
  PetscCallMPI(MPI_Barrier(MPI_COMM_WORLD));
  for (int turn = 0; turn < kTurns; ++turn) {
    pthread_barrier_wait(&turns->all);
    pthread_mutex_lock(&turns->core);
    PetscCallAbort(PETSC_COMM_WORLD, body());
    pthread_mutex_unlock(&turns->core);
  }
  pthread_barrier_wait(&turns->all);
  PetscCallMPI(MPI_Win_free(&window));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode record(const std::function<PetscErrorCode()> &solve, const std::function<int()> &steps, std::vector<Trace> &traces)
{
  Trace own;
  int   rank;

  PetscFunctionBeginUser;
  PetscCheck(MPI_VERSION < 4, PETSC_COMM_WORLD, PETSC_ERR_SUP_SYS, "The recorder does not hear the large-count calls of MPI 4");
  state.steps = &steps;
  state.results.clear();
  PetscCall(run(Mode::kTogether, solve));
  state.endedTogether = state.ended;
  PetscCallMPI(PMPI_Recv_init(nullptr, 0, MPI_BYTE, 0, 0, MPI_COMM_SELF, &state.placeholder));
  PetscCall(takeTurns([&] { return runAlone(solve, own); }));
  PetscCallMPI(MPI_Request_free(&state.placeholder));

  PetscCallMPI(MPI_Comm_rank(MPI_COMM_WORLD, &rank));
  const int        bytes = static_cast<int>(own.size() * sizeof(Event));
  std::vector<int> counts(rank ? 0 : sizeOf(MPI_COMM_WORLD)), firsts(counts.size());
  PetscCallMPI(MPI_Gather(&bytes, 1, MPI_INT, counts.data(), 1, MPI_INT, 0, MPI_COMM_WORLD));
  std::exclusive_scan(counts.begin(), counts.end(), firsts.begin(), 0);
  Trace all(rank ? 0 : (firsts.back() + counts.back()) / sizeof(Event));
  PetscCallMPI(MPI_Gatherv(own.data(), bytes, MPI_BYTE, all.data(), counts.data(), firsts.data(), MPI_BYTE, 0, MPI_COMM_WORLD));
  traces.clear();
  for (std::size_t r = 0; r < counts.size(); ++r) {
    const std::size_t first = firsts[r] / sizeof(Event), count = counts[r] / sizeof(Event);
    traces.emplace_back(all.data() + first, all.data() + first + count);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace simulation

using namespace simulation;

int MPI_Comm_split_type(MPI_Comm comm, int, int key, MPI_Info, MPI_Comm *newcomm)
{
  int rank = 0;
  PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
  return PMPI_Comm_split(comm, rank / Network::kRanksANode, key, newcomm);
}

int MPI_Allreduce(const void *sendbuf, void *recvbuf, int count, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm)
{
  return collective(Event::kBeginSum, comm, recvbuf, bytesOf(count, datatype), nullptr,
                    [&] { return PMPI_Allreduce(sendbuf, recvbuf, count, datatype, op, comm); });
}

int MPI_Iallreduce(const void *sendbuf, void *recvbuf, int count, MPI_Datatype datatype, MPI_Op op, MPI_Comm comm, MPI_Request *request)
{
  return collective(Event::kBeginSum, comm, recvbuf, bytesOf(count, datatype), request,
                    [&] { return PMPI_Iallreduce(sendbuf, recvbuf, count, datatype, op, comm, request); });
}

int MPI_Allgatherv(const void *sendbuf, int sendcount, MPI_Datatype sendtype, void *recvbuf, const int recvcounts[], const int displs[],
                   MPI_Datatype recvtype, MPI_Comm comm)
{
  const int last = sizeOf(comm) - 1;
  return collective(Event::kBeginGather, comm, recvbuf, bytesOf(displs[last] + recvcounts[last], recvtype), nullptr,
                    [&] { return PMPI_Allgatherv(sendbuf, sendcount, sendtype, recvbuf, recvcounts, displs, recvtype, comm); });
}

int MPI_Isend(const void *buf, int count, MPI_Datatype datatype, int dest, int tag, MPI_Comm comm, MPI_Request *request)
{
  return alone() ? startAlone(message(Event::kSend, dest, tag, count, datatype), request)
                 : PMPI_Isend(buf, count, datatype, dest, tag, comm, request);
}

int MPI_Irecv(void *buf, int count, MPI_Datatype datatype, int source, int tag, MPI_Comm comm, MPI_Request *request)
{
  return alone() ? startAlone(message(Event::kReceive, source, tag, count, datatype), request)
                 : PMPI_Irecv(buf, count, datatype, source, tag, comm, request);
}

int MPI_Send_init(const void *buf, int count, MPI_Datatype datatype, int dest, int tag, MPI_Comm comm, MPI_Request *request)
{
  const int status           = PMPI_Send_init(buf, count, datatype, dest, tag, comm, request);
  state.persistent[*request] = message(Event::kSend, dest, tag, count, datatype);
  return status;
}

int MPI_Recv_init(void *buf, int count, MPI_Datatype datatype, int source, int tag, MPI_Comm comm, MPI_Request *request)
{
  const int status           = PMPI_Recv_init(buf, count, datatype, source, tag, comm, request);
  state.persistent[*request] = message(Event::kReceive, source, tag, count, datatype);
  return status;
}

int MPI_Startall(int count, MPI_Request array_of_requests[])
{
  if (!alone()) return PMPI_Startall(count, array_of_requests);
  Call call;
  for (int k = 0; k < count; ++k) start(call, state.persistent.at(array_of_requests[k]), array_of_requests + k);
  return MPI_SUCCESS;
}

int MPI_Wait(MPI_Request *request, MPI_Status *status)
{
  return wait(1, request, [&] { return PMPI_Wait(request, status); });
}

int MPI_Waitall(int count, MPI_Request array_of_requests[], MPI_Status *array_of_statuses)
{
  return wait(count, array_of_requests, [&] { return PMPI_Waitall(count, array_of_requests, array_of_statuses); });
}

// A message counts as late until it is waited for.
int MPI_Testall(int count, MPI_Request array_of_requests[], int *flag, MPI_Status array_of_statuses[])
{
  *flag = 0;
  return alone() ? MPI_SUCCESS : PMPI_Testall(count, array_of_requests, flag, array_of_statuses);
}
