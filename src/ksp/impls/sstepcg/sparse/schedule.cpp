#include "schedule.hpp"

#include <algorithm>
#include <numeric>

namespace sstepcg {
namespace {

// Dependencies are tracked between chunks of at least this many rows.
constexpr Index kLeastChunkRows = 32;
// A batch is long enough for the hardware's prefetchers to get going, and its rows are read again from cache.
constexpr Index kBatchRows = 2048;
// A narrower strip would be mostly edge.
constexpr Index kLeastStripRows = 512;

using Chunk  = std::int32_t;
using Chunks = std::vector<Chunk>;

// Lists of chunks, one for each chunk
struct Graph {
  std::vector<std::size_t> start{0};
  Chunks                   target;

  struct Range {
    const Chunk *first, *last;
    const Chunk *begin() const { return first; }
    const Chunk *end() const { return last; }
  };
  Range operator[](Chunk chunk) const { return {target.data() + start[chunk], target.data() + start[chunk + 1]}; }
  Chunk size() const { return static_cast<Chunk>(start.size() - 1); }
};

// What each chunk reads, itself included
Graph readGraph(const SlicedMatrix &matrix, Index chunkRows)
{
  const Index chunkSlices = chunkRows / kSliceRows;
  const auto  count       = static_cast<Chunk>((matrix.slices() + chunkSlices - 1) / chunkSlices);
  Graph       graph;
  Chunks      lastReader(count, -1), chunkOf(matrix.slices()); // a table is faster than a division
  for (Index slice = 0; slice < matrix.slices(); ++slice) chunkOf[slice] = static_cast<Chunk>(slice / chunkSlices);
  for (Chunk chunk = 0; chunk < count; ++chunk) {
    const auto note = [&](Index column) {
      const Chunk other = chunkOf[static_cast<std::size_t>(column) / kSliceRows];
      if (std::exchange(lastReader[other], chunk) != chunk) graph.target.push_back(other);
    };
    note(chunk * chunkRows);
    for (Index slice = chunk * chunkSlices; slice < std::min(matrix.slices(), (chunk + 1) * chunkSlices); ++slice)
      matrix.forEachColumn(slice, note);
    graph.start.push_back(graph.target.size());
  }
  return graph;
}

Graph transposed(const Graph &graph)
{
  Graph result{std::vector<std::size_t>(graph.start.size()), Chunks(graph.target.size())};
  for (const Chunk target : graph.target) ++result.start[target];
  std::partial_sum(result.start.begin(), result.start.end(), result.start.begin());
  for (Chunk chunk = graph.size() - 1; chunk >= 0; --chunk)
    for (const Chunk target : graph[chunk]) result.target[--result.start[target]] = chunk;
  return result;
}

// The batches of stage 0, as ranges of chunks. Where the planes of a banded matrix are too large for
// the cache, they are cut into strips, and each strip is taken through all the planes before the next.
std::vector<std::pair<Chunk, Chunk>> batches(const SlicedMatrix &matrix, const Wavefront &wavefront, Index chunkRows)
{
  const Index                          rows = matrix.slices() * kSliceRows;
  std::vector<std::pair<Chunk, Chunk>> ranges;
  if (!rows) return ranges;

  const Index rowBytes  = static_cast<Index>(matrix.bytes() / rows + wavefront.vectors * sizeof(Scalar));
  const Index stripRows = std::max(kLeastStripRows, wavefront.cacheBytes / (rowBytes * (wavefront.depth + 1)));
  const bool  cut       = matrix.period() > stripRows;
  const Index period = cut ? matrix.period() : rows, strips = cut ? (period + stripRows - 1) / stripRows : 1;
  const auto  chunkAt = [&](Index row) { return static_cast<Chunk>((std::min(row, rows) + chunkRows - 1) / chunkRows); };

  for (Index strip = 0; strip < strips; ++strip) {
    for (Index plane = 0; plane < rows; plane += period) {
      const Index begin = plane + strip * period / strips, length = plane + (strip + 1) * period / strips - begin;
      const Index parts = std::max<Index>(1, length / std::min(kBatchRows, stripRows));
      for (Index part = 0; part < parts; ++part)
        ranges.emplace_back(chunkAt(begin + part * length / parts), chunkAt(begin + (part + 1) * length / parts));
    }
  }
  return ranges;
}

class Scheduler {
public:
  Scheduler(const SlicedMatrix &local, const SlicedMatrix &halo, int depth, Index chunkRows)
      : rows_(local.slices() * kSliceRows), chunkRows_(chunkRows), depth_(depth), reads_(readGraph(local, chunkRows)),
        readers_(transposed(reads_)), isRim_(reads_.size()), stages_(depth + 1)
  {
    for (Index slice = 0; slice < halo.slices(); ++slice)
      if (halo.slice(slice).slots) isRim_[slice * kSliceRows / chunkRows] = true;
    for (Stage &stage : stages_) {
      stage.claimed.resize(reads_.size());
      stage.waiting.resize(reads_.size());
      for (Chunk chunk = 0; chunk < reads_.size(); ++chunk)
        stage.waiting[chunk] = static_cast<Chunk>(reads_[chunk].end() - reads_[chunk].begin());
    }
  }

  Chunks rim() const
  {
    Chunks chunks;
    for (Chunk chunk = 0; chunk < reads_.size(); ++chunk)
      if (isRim_[chunk]) chunks.push_back(chunk);
    return chunks;
  }

  Chunks readBy(const Chunks &chunks) const
  {
    Chunks read;
    for (const Chunk chunk : chunks) read.insert(read.end(), reads_[chunk].begin(), reads_[chunk].end());
    std::sort(read.begin(), read.end());
    read.erase(std::unique(read.begin(), read.end()), read.end());
    return read;
  }

  // Runs a stage on some chunks now, after whatever they need
  void demand(const Chunks &chunks, int stage)
  {
    for (const Chunk chunk : chunks) claim(chunk, stage);
    for (int earlier = stage - 1; earlier >= 0; --earlier)
      for (const Chunk chunk : stages_[earlier + 1].due)
        for (const Chunk other : reads_[chunk]) claim(other, earlier);
    for (int next = 0; next <= stage; ++next) emit(next);
  }

  // Runs stage 0 on a batch, then all that has become possible without a ghost
  void advance(Chunk begin, Chunk end)
  {
    for (Chunk chunk = begin; chunk < end; ++chunk) claim(chunk, 0);
    for (int stage = 0; stage <= depth_; ++stage) {
      for (const Chunk chunk : stages_[stage].ready) claim(chunk, stage);
      stages_[stage].ready.clear();
      emit(stage);
    }
  }

  // Whether that share of all the work has been scheduled
  bool hasDone(Index part, Index parts) const { return done_ * parts >= Index{reads_.size()} * (depth_ + 1) * part; }

  std::vector<Task> tasks;

private:
  struct Stage {
    std::vector<bool> claimed; // done, or due
    Chunks            waiting; // the number of chunks whose previous stage is still to come
    Chunks            ready, due;
  };

  void claim(Chunk chunk, int stage)
  {
    if (stages_[stage].claimed[chunk]) return;
    stages_[stage].claimed[chunk] = true;
    stages_[stage].due.push_back(chunk);
  }

  void emit(int stage)
  {
    Chunks &due = stages_[stage].due;
    std::sort(due.begin(), due.end());
    done_ += static_cast<Index>(due.size());
    for (const Chunk chunk : due) {
      const Task task{stage && isRim_[chunk] ? Task::kRimRows : Task::kRows, stage, static_cast<std::int32_t>(chunk * chunkRows_),
                      static_cast<std::int32_t>(std::min(rows_, (chunk + 1) * chunkRows_))};
      if (!tasks.empty() && tasks.back().kind == task.kind && tasks.back().stage == stage && tasks.back().end == task.begin)
        tasks.back().end = task.end;
      else tasks.push_back(task);
      if (stage == depth_) continue;
      Stage &next = stages_[stage + 1];
      for (const Chunk reader : readers_[chunk])
        if (--next.waiting[reader] == 0 && !isRim_[reader]) next.ready.push_back(reader);
    }
    due.clear();
  }

  Index              rows_, chunkRows_, done_ = 0;
  int                depth_;
  Graph              reads_, readers_;
  std::vector<bool>  isRim_;
  std::vector<Stage> stages_;
};

} // namespace

// Each exchange is overlapped with what the rim needs besides, and with enough of the wavefront to keep the ranks in step.
std::vector<Task> makeSchedule(const SlicedMatrix &local, const SlicedMatrix &halo, const std::vector<std::int32_t> &sent,
                               const Wavefront &wavefront)
{
  const int    depth     = wavefront.depth;
  const Index  chunkRows = roundUp(kLeastChunkRows, wavefront.granule);
  Scheduler    scheduler(local, halo, depth, chunkRows);
  const auto   ranges = batches(local, wavefront, chunkRows);
  const Chunks rim = scheduler.rim(), nearRim = scheduler.readBy(rim);
  Chunks       senders;
  for (const Index row : sent) senders.push_back(static_cast<Chunk>(row / chunkRows));

  std::size_t next = 0;
  for (int stage = 1; stage <= depth; ++stage) {
    scheduler.demand(senders, stage - 1);
    scheduler.tasks.push_back({Task::kSend, stage, 0, 0});
    scheduler.demand(nearRim, stage - 1);
    for (; next < ranges.size() && !scheduler.hasDone(stage, depth); ++next) scheduler.advance(ranges[next].first, ranges[next].second);
    scheduler.tasks.push_back({Task::kReceive, stage, 0, 0});
    scheduler.demand(rim, stage);
  }
  for (; next < ranges.size(); ++next) scheduler.advance(ranges[next].first, ranges[next].second);
  scheduler.advance(0, 0);

  return std::move(scheduler.tasks);
}

} // namespace sstepcg
