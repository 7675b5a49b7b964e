// Numberings of this rank's rows that suit the kernels.
#pragma once

#include "core/ordering.hpp"
#include "describe/rows.hpp"
#include "kernels.hpp"

#include <vector>

namespace sstepcg {

// In another order than their own, a matrix's rows are read at random. This asks for what the next few after these will need.
template <class T>
void fetchAhead(const Csr &matrix, const T *entries, const Ordering &order, Index first, Index count)
{
  constexpr Index kAhead = 16, kLine = 64 / sizeof(T);
  if (order.natural() || first + count + 2 * kAhead > matrix.rows) return;
  for (Index row = first + kAhead; row < first + kAhead + count; ++row) {
    __builtin_prefetch(matrix.start + order.original[row + kAhead]);
    __builtin_prefetch(matrix.end + order.original[row + kAhead]);
    __asm__ volatile(""); // or the compiler takes a function that only prefetches for one that does nothing
    for (Index k = matrix.start[order.original[row]], end = matrix.end[order.original[row]]; k < end + kLine - 1; k += kLine)
      __builtin_prefetch(entries + k);
  }
}

// Rows are sorted by length within windows of this size: enough to even out the rows of a slice,
// and too few to move a row far from its neighbours.
constexpr int kSortWindow = 256;

// Whether most rows' columns lie as near each other as in a mesh that is numbered by a breadth-first search
bool isBanded(const Csr &matrix);

// The matrix's own order if that is banded, and else breadth first from the edge of the graph; then by length, unless dense blocks
// make that needless. Each block of rows stays together.
Ordering bandOrdering(const Rows &rows, PetscInt blockSize);

// For the two strict triangles of a factorisation. No entry crosses the diagonal, so that triangular solves give what they gave; but
// the rows of a slice seldom depend on each other. `graph`, if it has rows, numbers them alike and guides a search for a band.
Ordering sweepOrdering(const Csr &lower, const Csr &upper, const Csr &graph);

// The columns by their group, and within one in the order in which the rows, so ordered, first read them
Ordering firstUseOrdering(const Csr &matrix, const Ordering &rows, const std::vector<PetscMPIInt> &groups);

} // namespace sstepcg
