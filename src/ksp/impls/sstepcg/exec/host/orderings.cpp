#include "orderings.hpp"

#include "blocks.hpp"

#include <cmath>
#include <numeric>

namespace sstepcg {
namespace {

using Order = std::vector<std::int32_t>;

// The graph whose nodes are blocks of rows, and whose edges are those of each block's first row
class Search {
public:
  Search(const Csr &matrix, PetscInt blockSize) : matrix_(matrix), size_(blockSize), seen_(matrix.rows) {}

  bool seen(std::int32_t row) const { return seen_[row]; }

  // Appends the first rows of the blocks that `root` reaches and that are not seen yet. The queue ends with a farthest one.
  void run(std::int32_t root, Order &queue)
  {
    constexpr std::size_t kAhead = 8; // rows; a matrix that needs an ordering is read at random

    visit(root, queue);
    for (std::size_t head = queue.size() - 1; head < queue.size(); ++head) {
      if (head + 2 * kAhead < queue.size()) {
        __builtin_prefetch(matrix_.start + queue[head + 2 * kAhead]);
        __builtin_prefetch(matrix_.column + matrix_.start[queue[head + kAhead]]);
      }
      for (PetscInt k = matrix_.start[queue[head]], end = matrix_.end[queue[head]]; k < end; ++k)
        if (!seen_[matrix_.column[k]]) visit(matrix_.column[k], queue);
    }
  }

private:
  void visit(PetscInt row, Order &queue)
  {
    const PetscInt first = size_ == 1 ? row : row - row % size_;
    for (PetscInt k = 0; k < size_; ++k) seen_[first + k] = true;
    queue.push_back(static_cast<std::int32_t>(first));
  }

  const Csr        &matrix_;
  PetscInt          size_;
  std::vector<bool> seen_;
};

// PETSc's MATORDERINGRCM first builds a symmetrised copy of the graph, and sorts every row's neighbours.
Order breadthFirst(const Csr &matrix, PetscInt blockSize)
{
  Search trial(matrix, blockSize), search(matrix, blockSize);
  Order  order, reached;

  order.reserve(matrix.rows / blockSize);
  for (std::int32_t row = 0; row < matrix.rows; ++row) {
    if (!trial.seen(row)) {
      reached.clear();
      trial.run(row, reached);
      if (!search.seen(reached.back())) search.run(reached.back(), order);
    }
    if (!search.seen(row)) search.run(row, order); // the pattern need not be symmetric
  }
  return order;
}

Order ascending(PetscInt rows, PetscInt blockSize)
{
  Order order(rows / blockSize);
  for (std::size_t k = 0; k < order.size(); ++k) order[k] = static_cast<std::int32_t>(k * blockSize);
  return order;
}

// Sorts each window of a range by two lengths: up and down in the second, so that it changes little where the first does. Lengths are
// few, so it counts them, once for each.
template <class Lengths>
void sortByLength(std::int32_t *first, const std::int32_t *last, const Lengths &lengths)
{
  struct Item {
    std::int32_t row;
    PetscInt     keys[2];
  };
  constexpr PetscInt kLongestMinor = 15;
  Item               items[2][kSortWindow];
  Order              next;

  for (; first < last; first += std::min<Index>(kSortWindow, last - first)) {
    const Index count   = std::min<Index>(kSortWindow, last - first);
    PetscInt    most[2] = {kLongestMinor, 0};
    for (Index i = 0; i < count; ++i) {
      const auto [major, length] = lengths(first[i]);
      const PetscInt minor       = std::min<PetscInt>(length, kLongestMinor);
      items[0][i]                = {first[i], {major % 2 ? kLongestMinor - minor : minor, major}};
      most[1]                    = std::max(most[1], major);
    }
    for (const int key : {0, 1}) {
      next.assign(most[key] + 2, 0);
      for (Index i = 0; i < count; ++i) ++next[items[key][i].keys[key] + 1];
      std::partial_sum(next.begin(), next.end(), next.begin());
      for (Index i = 0; i < count; ++i) items[1 - key][next[items[key][i].keys[key]]++] = items[key][i];
    }
    for (Index i = 0; i < count; ++i) first[i] = items[0][i].row;
  }
}

// Sorts by a small key, and keeps the order within one
template <class Key>
Order sortedBy(const Order &order, const std::vector<Key> &keys)
{
  if (order.empty()) return {};
  Order next(*std::max_element(keys.begin(), keys.end()) + 2), sorted(order.size());
  for (const Key key : keys) ++next[key + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (const std::int32_t item : order) sorted[next[keys[item]]++] = item;
  return sorted;
}

} // namespace

// A level of such a search has about rows^(2/3) rows in three dimensions, and a row reaches into two more.
bool isBanded(const Csr &matrix)
{
  constexpr Index kSamples = 61, kOutliers = 6;
  constexpr Real  kWidth = 12;
  const Real      widest = kWidth * std::pow(static_cast<Real>(matrix.rows), 2. / 3);
  Index           wide   = 0;
  for (Index sample = 0; matrix.rows && sample < kSamples; ++sample) {
    const Index row = (2 * sample + 1) * matrix.rows / (2 * kSamples);
    wide += matrix.length(row) && static_cast<Real>(matrix.column[matrix.end[row] - 1] - matrix.column[matrix.start[row]]) > widest;
  }
  return wide <= kOutliers;
}

Ordering bandOrdering(const Rows &rows, PetscInt blockSize)
{
  const Csr &matrix = rows.local;
  const int  dense  = BlockMatrix::blockSizeOf(matrix);
  const bool banded = isBanded(matrix);

  if (banded && dense > 1) return {};
  blockSize = std::lcm<PetscInt>(blockSize, dense);
  if (matrix.rows % blockSize) blockSize = 1;
  Order blocks = banded ? ascending(matrix.rows, blockSize) : breadthFirst(matrix, blockSize), order;
  if (dense == 1)
    sortByLength(blocks.data(), blocks.data() + blocks.size(),
                 [&](Index row) { return std::pair(matrix.length(row) / blockSize, rows.halo.rows ? rows.halo.length(row) : 0); });
  order.reserve(matrix.rows);
  for (const std::int32_t first : blocks)
    for (std::int32_t k = 0; k < blockSize; ++k) order.push_back(first + k);
  return Ordering(std::move(order));
}

// A row's tile is that of its place in the band, unless an earlier neighbour's is later. Within a tile,
// the rows of one level do not touch each other, and so can be sorted. Levels are short: they are sorted only coarsely by one
// triangle, which leaves room for the other, and up and down in turn, so that a slice that spans two has like rows.
Ordering sweepOrdering(const Csr &lower, const Csr &upper, const Csr &graph)
{
  constexpr std::int32_t    kTileRows = 16384; // enough for long levels, and few enough for the second-level cache
  const PetscInt            rows      = lower.rows;
  Order                     order     = isBanded(graph) ? ascending(rows, 1) : breadthFirst(graph, 1), tile(rows), level(rows);
  std::vector<std::int64_t> stamp(rows); // the tile, then the level

  for (std::int32_t place = 0; place < rows; ++place) stamp[order[place]] = std::int64_t{place / kTileRows} << 32;
  for (PetscInt row = 0; row < rows; ++row) {
    std::int64_t own = stamp[row];
    forEachEntry(lower, row, [&](PetscInt column, const Scalar &) { own = std::max(own, stamp[column] + 1); });
    forEachEntry(upper, row, [&](PetscInt column, const Scalar &) { stamp[column] = std::max(stamp[column], own + 1); });
    stamp[row] = own;
    tile[row]  = static_cast<std::int32_t>(own >> 32);
    level[row] = static_cast<std::int32_t>(own);
  }

  order = sortedBy(sortedBy(order, level), tile);
  for (std::int32_t *first = order.data(), *const end = first + order.size(), *last; first != end; first = last) {
    last = std::find_if(first, end, [&](std::int32_t row) { return stamp[row] != stamp[*first]; });
    sortByLength(first, last, [&](Index row) { return std::pair(lower.length(row) / 2, upper.length(row)); });
    if (level[*first] % 2) std::reverse(first, last);
  }
  return Ordering(std::move(order));
}

Ordering firstUseOrdering(const Csr &matrix, const Ordering &rows, const std::vector<PetscMPIInt> &groups)
{
  if (rows.natural() && std::is_sorted(groups.begin(), groups.end())) return {};
  Order             order;
  std::vector<bool> used(matrix.columns);
  const auto        use = [&](PetscInt column, const Scalar &) {
    if (!used[column]) order.push_back(static_cast<std::int32_t>(column));
    used[column] = true;
  };
  for (Index row = 0; row < matrix.rows; ++row) forEachEntry(matrix, rows.originalOf(row), use);
  for (PetscInt column = 0; column < matrix.columns; ++column) use(column, 0);
  return Ordering(sortedBy(order, groups));
}

} // namespace sstepcg
