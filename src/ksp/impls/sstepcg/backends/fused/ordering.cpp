#include "ordering.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Appends the rows that `root` reaches and that are not seen yet. The queue ends with a farthest one.
void search(const Csr &matrix, std::int32_t root, std::vector<bool> &seen, std::vector<std::int32_t> &queue)
{
  constexpr std::size_t kAhead = 8; // rows; a matrix that needs this ordering is read at random

  seen[root] = true;
  queue.push_back(root);
  for (std::size_t head = queue.size() - 1; head < queue.size(); ++head) {
    if (head + 2 * kAhead < queue.size()) {
      __builtin_prefetch(matrix.start + queue[head + 2 * kAhead]);
      __builtin_prefetch(matrix.column + matrix.start[queue[head + kAhead]]);
    }
    for (PetscInt k = matrix.start[queue[head]], end = matrix.start[queue[head] + 1]; k < end; ++k) {
      const auto neighbour = static_cast<std::int32_t>(matrix.column[k]);
      if (seen[neighbour]) continue;
      seen[neighbour] = true;
      queue.push_back(neighbour);
    }
  }
}

} // namespace

// PETSc's MATORDERINGRCM first builds a symmetrised copy of the graph, and sorts every row's neighbours.
Ordering bandOrdering(const Csr &matrix)
{
  Ordering                   ordering;
  std::vector<std::int32_t> &order = ordering.original;
  std::vector<std::int32_t>  trial;
  std::vector<bool>          seen(matrix.rows), seenInTrial(matrix.rows);

  order.reserve(matrix.rows);
  for (std::int32_t row = 0; row < matrix.rows; ++row) {
    if (!seenInTrial[row]) {
      trial.clear();
      search(matrix, row, seenInTrial, trial);
      if (!seen[trial.back()]) search(matrix, trial.back(), seen, order);
    }
    if (!seen[row]) search(matrix, row, seen, order); // the pattern need not be symmetric
  }

  for (Index first = 0; first < matrix.rows; first += kSortWindow) {
    const Index                       count = std::min<Index>(kSortWindow, matrix.rows - first);
    std::pair<PetscInt, std::int32_t> keys[kSortWindow];
    for (Index i = 0; i < count; ++i) keys[i] = {matrix.length(order[first + i]), order[first + i]};
    std::stable_sort(keys, keys + count, [](const auto &a, const auto &b) { return a.first < b.first; });
    for (Index i = 0; i < count; ++i) order[first + i] = keys[i].second;
  }

  ordering.position.resize(matrix.rows);
  for (std::int32_t row = 0; row < matrix.rows; ++row) ordering.position[order[row]] = row;
  return ordering;
}

} // namespace sstepcg
