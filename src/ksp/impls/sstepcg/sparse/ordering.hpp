// A numbering of this rank's rows that suits the fused kernel.
#pragma once

#include "csr.hpp"

#include <vector>

namespace sstepcg {

// Empty for the matrix's own order
struct Ordering {
  std::vector<std::int32_t> original; // of each new row
  std::vector<std::int32_t> position; // of each original row

  bool  natural() const { return original.empty(); }
  Index originalOf(Index row) const { return natural() ? row : original[row]; }
  Index positionOf(Index row) const { return natural() ? row : position[row]; }
};

// Rows are sorted by length within windows of this size: enough to even out the rows of a slice,
// and too few to move a row far from its neighbours.
constexpr int kSortWindow = 256;

// Breadth first from the edge of the graph, so that a row's columns lie near it; then by length.
Ordering bandOrdering(const AijRows &rows);

// The columns in the order in which the rows, so ordered, first read them, within consecutive groups of these sizes
Ordering firstUseOrdering(const Csr &matrix, const Ordering &rows, const std::vector<PetscMPIInt> &groups);

} // namespace sstepcg
