#include "network.hpp"

#include <algorithm>
#include <cmath>
#include <deque>
#include <map>
#include <queue>
#include <stdexcept>

namespace simulation {
namespace {

// The ranks take turns in the order of their clocks, so that messages queue for a link as they would.
class Player {
public:
  Player(const std::vector<Trace> &traces, const Network &network)
      : traces_(traces), network_(network), ranks_(traces.size()), linkFree_(traces.size())
  {
  }

  std::vector<double> run()
  {
    for (int r = 0; r < static_cast<int>(ranks_.size()); ++r) schedule(r);
    while (!turns_.empty()) {
      const int r = turns_.top().second;
      turns_.pop();
      const Event      &event = traces_[r][ranks_[r].next];
      const std::size_t taken = event.kind == Event::kSend            ? send(r, event)
                                : event.kind == Event::kReceive       ? receive(r)
                                : event.kind == Event::kEndCollective ? await(r, event)
                                                                      : join(r, event);
      ranks_[r].waits         = !taken;
      ranks_[r].next += taken;
      if (!r) ends_.resize(ranks_[r].next, ranks_[r].clock);
      if (taken) schedule(r);
    }
    if (std::any_of(ranks_.begin(), ranks_.end(), [](const Rank &rank) { return rank.waits; }))
      throw std::runtime_error("The traces do not fit together: a rank waits for ever");
    return ends_;
  }

private:
  struct Rank {
    double      clock = 0;
    std::size_t next  = 0;
    bool        waits = false;

    std::map<std::pair<int, int>, std::deque<double>> arrivals; // by sender and tag
  };

  struct Collective {
    int              joined = 0;
    double           end    = 0;
    std::vector<int> waiting;
  };

  static bool near(int one, int other) { return one / Network::kRanksANode == other / Network::kRanksANode; }
  double      overhead(int one, int other) const { return near(one, other) ? Network::kLocalOverhead : network_.overhead; }

  void schedule(int r)
  {
    if (ranks_[r].next == traces_[r].size()) return;
    ranks_[r].clock += std::max(0.0F, traces_[r][ranks_[r].next].work);
    turns_.emplace(ranks_[r].clock, r);
  }

  void wake(int r)
  {
    if (ranks_[r].waits) turns_.emplace(ranks_[r].clock, r);
    ranks_[r].waits = false;
  }

  // These give the number of events that they have ended.
  std::size_t send(int r, const Event &event)
  {
    const double sent = ranks_[r].clock += overhead(r, event.peer);
    double      &link = linkFree_[r / Network::kRanksANode];

    if (!near(r, event.peer)) link = std::max(link, sent) + (event.bytes + Network::kHeaderBytes) / network_.bytesAMicrosecond;
    ranks_[event.peer].arrivals[{r, event.tag}].push_back(
        near(r, event.peer) ? sent + Network::kLocalLatency + event.bytes / Network::kLocalBytesAMicrosecond : link + network_.latency);
    wake(event.peer);
    return 1;
  }

  std::size_t receive(int r)
  {
    Rank        &rank  = ranks_[r];
    const Event *first = &traces_[r][rank.next];
    const Event *last  = std::find_if(first + 1, traces_[r].data() + traces_[r].size(),
                                      [](const Event &event) { return event.kind != Event::kReceive || event.work >= 0; });
    std::vector<std::pair<double, int>> messages;

    if (std::any_of(first, last, [&](const Event &event) { return rank.arrivals[{event.peer, event.tag}].empty(); })) return 0;
    for (const Event *event = first; event != last; ++event) {
      std::deque<double> &queue = rank.arrivals[{event->peer, event->tag}];
      messages.emplace_back(queue.front(), event->peer);
      queue.pop_front();
    }
    std::sort(messages.begin(), messages.end());
    for (const auto &[arrival, sender] : messages) rank.clock = std::max(rank.clock, arrival) + overhead(r, sender);
    return messages.size();
  }

  std::size_t join(int r, const Event &event)
  {
    Collective &collective = collectives_[{event.peer, event.tag}];

    collective.end = std::max(collective.end, ranks_[r].clock);
    if (++collective.joined < event.peer) return 1;
    collective.end += network_.collective(event.kind, event.peer, event.bytes);
    for (const int other : collective.waiting) wake(other);
    return 1;
  }

  std::size_t await(int r, const Event &event)
  {
    Collective &collective = collectives_[{event.peer, event.tag}];

    if (collective.joined < event.peer) collective.waiting.push_back(r);
    else ranks_[r].clock = std::max(ranks_[r].clock, collective.end);
    return collective.joined == event.peer;
  }

  using Turn = std::pair<double, int>;

  const std::vector<Trace>                                    &traces_;
  const Network                                               &network_;
  std::vector<Rank>                                            ranks_;
  std::vector<double>                                          linkFree_, ends_;
  std::map<std::pair<int, int>, Collective>                    collectives_;
  std::priority_queue<Turn, std::vector<Turn>, std::greater<>> turns_;
};

} // namespace

// One that knows the nodes goes to a leader on each, among the leaders, and back.
double Network::collective(Event::Kind kind, int ranks, double bytes) const
{
  const int    onNode = std::min(ranks, kRanksANode);
  const double inner = std::ceil(std::log2(onNode)), outer = std::ceil(std::log2(static_cast<double>(ranks) / onNode));
  const double localRound = kLocalLatency + 2 * kLocalOverhead, localCopy = bytes / kLocalBytesAMicrosecond;
  const double crossings = kind == Event::kBeginSum ? outer : std::min(outer, 1.0);
  const double between   = outer * (latency + 2 * overhead) + crossings * (knowsNodes ? 1 : onNode) * bytes / bytesAMicrosecond;

  if (!knowsNodes) return between + inner * localRound + (kind == Event::kBeginSum ? inner : 1) * localCopy;
  return between + 2 * inner * localRound + (kind == Event::kBeginSum ? 2 : 1) * inner * localCopy;
}

std::vector<double> play(const std::vector<Trace> &traces, const Network &network)
{
  return Player(traces, network).run();
}

} // namespace simulation
