#include "ordering.hpp"

#include <algorithm>
#include <array>
#include <tuple>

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
Ordering bandOrdering(const AijRows &rows)
{
  const Csr                 &matrix = rows.local;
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
    const Index             count = std::min<Index>(kSortWindow, matrix.rows - first);
    std::array<PetscInt, 3> keys[kSortWindow];
    for (Index i = 0; i < count; ++i) { // up and down in the second key, so that it changes little where the first does
      const PetscInt row = order[first + i], inside = matrix.length(row), outside = rows.parallel ? rows.halo.length(row) : 0;
      keys[i] = {inside / 2, inside / 2 % 2 ? -outside : outside, row};
    }
    std::stable_sort(keys, keys + count, [](const auto &a, const auto &b) { return std::tie(a[0], a[1]) < std::tie(b[0], b[1]); });
    for (Index i = 0; i < count; ++i) order[first + i] = static_cast<std::int32_t>(keys[i][2]);
  }

  ordering.position.resize(matrix.rows);
  for (std::int32_t row = 0; row < matrix.rows; ++row) ordering.position[order[row]] = row;
  return ordering;
}

Ordering firstUseOrdering(const Csr &matrix, const Ordering &rows, const std::vector<PetscMPIInt> &groups)
{
  Ordering                  ordering;
  std::vector<std::int32_t> next; // the first free place of each group
  if (rows.natural()) return ordering;
  for (const PetscMPIInt size : groups) { // until it has a place, a column holds the complement of its group
    ordering.position.insert(ordering.position.end(), size, ~static_cast<std::int32_t>(next.size()));
    next.push_back(static_cast<std::int32_t>(ordering.position.size()) - size);
  }
  ordering.original.resize(matrix.columns);
  const auto use = [&](PetscInt column) {
    std::int32_t &position = ordering.position[column];
    if (position >= 0) return;
    position                    = next[~position]++;
    ordering.original[position] = static_cast<std::int32_t>(column);
  };
  for (Index i = 0; i < matrix.rows; ++i)
    for (PetscInt k = matrix.start[rows.original[i]]; k < matrix.start[rows.original[i] + 1]; ++k) use(matrix.column[k]);
  for (PetscInt column = 0; column < matrix.columns; ++column) use(column);
  return ordering;
}

} // namespace sstepcg
