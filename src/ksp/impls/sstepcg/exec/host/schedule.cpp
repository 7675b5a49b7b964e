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

std::int32_t chunkAt(Index row, Index rows, Index chunkRows)
{
  return static_cast<Chunk>((std::min(row, rows) + chunkRows - 1) / chunkRows);
}

// Where the planes of a banded matrix are too large for the cache, they are cut into strips, and each strip is taken through all
// the planes before the next.
std::vector<Task> inStrips(const SlicedMatrix &matrix, int depth, Index chunkRows, Index stripRows)
{
  const Index         rows = matrix.slices() * kSliceRows, period = matrix.period(), strips = (period + stripRows - 1) / stripRows;
  const Graph         reads = readGraph(matrix, chunkRows), readers = transposed(reads);
  std::vector<Chunks> waiting(depth + 1, Chunks(reads.size())), ready(depth + 1); // for how many chunks of the stage before
  std::vector<Task>   tasks;

  for (Chunks &stage : waiting)
    for (Chunk chunk = 0; chunk < reads.size(); ++chunk) stage[chunk] = static_cast<Chunk>(reads[chunk].end() - reads[chunk].begin());
  const auto runBatch = [&](Index begin, Index end) {
    for (Chunk chunk = chunkAt(begin, rows, chunkRows); chunk < chunkAt(end, rows, chunkRows); ++chunk) ready[0].push_back(chunk);
    for (int stage = 0; stage <= depth; ready[stage++].clear()) {
      std::sort(ready[stage].begin(), ready[stage].end());
      for (const Chunk chunk : ready[stage]) {
        const auto first = static_cast<std::int32_t>(chunk * chunkRows),
                   last  = static_cast<std::int32_t>(std::min(rows, first + chunkRows));
        if (!tasks.empty() && tasks.back().stage == stage && tasks.back().end == first) tasks.back().end = last;
        else tasks.push_back({stage, first, last});
        for (const Chunk reader : readers[chunk])
          if (stage < depth && --waiting[stage + 1][reader] == 0) ready[stage + 1].push_back(reader);
      }
    }
  };
  for (Index strip = 0; strip < strips; ++strip) {
    for (Index plane = 0; plane < rows; plane += period) {
      const Index begin = plane + strip * period / strips, length = plane + (strip + 1) * period / strips - begin;
      const Index parts = std::max<Index>(1, length / std::min(kBatchRows, stripRows));
      for (Index part = 0; part < parts; ++part) runBatch(begin + part * length / parts, begin + (part + 1) * length / parts);
    }
  }
  return tasks;
}

// Otherwise each stage moves through the rows in ascending order, as far as the one before it allows.
std::vector<Task> inOrder(const LocalMatrix &matrix, int depth, Index chunkRows, Index batchRows, Index *lag)
{
  const Index        rows = matrix.rows();
  std::vector<Index> needs(chunkAt(rows, rows, chunkRows)), done(depth + 1); // the rows of the stage before
  std::vector<Task>  tasks;

  for (Index chunk = 0, most = 0; chunk < static_cast<Index>(needs.size()); ++chunk) {
    const Index end = std::min(rows, (chunk + 1) * chunkRows);
    needs[chunk] = most = std::max({most, end, matrix.lastColumn(chunk * chunkRows, end) + 1});
    *lag += most - end;
  }
  *lag /= static_cast<Index>(needs.size());
  while (done[depth] < rows)
    for (int stage = 0; stage <= depth; ++stage) {
      const Index possible =
          stage ? (std::upper_bound(needs.begin(), needs.end(), done[stage - 1]) - needs.begin()) * chunkRows : done[0] + batchRows;
      const Index end = std::min(rows, possible);
      if (end == done[stage] || (end < rows && 2 * (end - done[stage]) < batchRows)) continue;
      tasks.push_back({stage, static_cast<std::int32_t>(std::exchange(done[stage], end)), static_cast<std::int32_t>(end)});
    }
  return tasks;
}

} // namespace

std::vector<Task> makeSchedule(const LocalMatrix &matrix, const Wavefront &wavefront, Index *lag)
{
  const Index chunkRows = roundUp(kLeastChunkRows, wavefront.granule);
  const Index stripRows = std::max(kLeastStripRows, wavefront.cacheBytes / (wavefront.rowBytes * (wavefront.depth + 1)));

  *lag = 0;
  if (!matrix.inOrder() && matrix.slices().period() > stripRows) return inStrips(matrix.slices(), wavefront.depth, chunkRows, stripRows);
  return inOrder(matrix, wavefront.depth, chunkRows, roundUp(std::min(kBatchRows, std::max(stripRows, kBatchRows / 2)), chunkRows), lag);
}

} // namespace sstepcg
