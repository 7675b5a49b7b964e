// A cluster in the LogGP model, on which the traces of all ranks are played. All times are microseconds.
#pragma once

#include <cstdint>
#include <vector>

namespace simulation {

struct Event {
  enum Kind : std::int32_t {
    kSend,
    kReceive,      // the wait for a message. Those of one call end in the order of their arrival.
    kBeginSum,     // of MPI_Allreduce() or MPI_Iallreduce()
    kBeginGather,  // of MPI_Allgather() or MPI_Allgatherv()
    kEndCollective // the wait for one of those
  };

  Kind         kind;
  std::int32_t peer;  // the other rank; for a collective, the number of ranks that take part
  std::int32_t tag;   // for a collective, its number among those of as many ranks
  std::int32_t bytes; // for a collective, those of its result
  std::int32_t steps; // that the solver had taken, at the beginning of a sum
  float        work;  // the computing before it; negative if it continues the call of the event before
};

using Trace = std::vector<Event>;

struct Network {
  double latency, bytesAMicrosecond,
      overhead;           // between nodes, whose ranks share one link. The last is the cost of a send, or of a receive.
  bool knowsNodes = true; // a collective's data cross the links once for each node, and not for each rank

  static constexpr int    kRanksANode   = 8;
  static constexpr double kLocalLatency = 0.3, kLocalBytesAMicrosecond = 1e4, kLocalOverhead = 0.25;
  static constexpr int    kHeaderBytes = 64;

  // By recursive doubling. Each round of a sum carries all its bytes, and the rounds of a gather carry them once between them.
  double collective(Event::Kind kind, int ranks, double bytes) const;
};

constexpr Network kFast{1.8, 12500, 0.25}, kSlow{20, 3125, 0.5};

// The time at which each event of the first rank ends. It throws std::runtime_error if some rank would wait for ever.
std::vector<double> play(const std::vector<Trace> &traces, const Network &network);

} // namespace simulation
