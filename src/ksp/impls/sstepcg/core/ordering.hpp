// A renumbering of this rank's rows, and copies of host vectors into it and out of it.
#pragma once

#include "scalar.hpp"

#include <vector>

namespace sstepcg {

// to[i] = from[places[i]], for rows of that breadth
void gatherEntries(const std::int32_t *places, std::size_t count, const Scalar *from, Scalar *to, int breadth = 1);

inline void gatherEntries(const std::vector<std::int32_t> &places, const Scalar *from, Scalar *to, int breadth = 1)
{
  gatherEntries(places.data(), places.size(), from, to, breadth);
}

// Empty for the matrix's own order
struct Ordering {
  std::vector<std::int32_t> original; // of each new row
  std::vector<std::int32_t> position; // of each original row

  Ordering() = default;
  explicit Ordering(std::vector<std::int32_t> originals);

  bool  natural() const { return original.empty(); }
  Index originalOf(Index row) const { return natural() ? row : original[row]; }
  Index positionOf(Index row) const { return natural() ? row : position[row]; }

  // Copies a vector into this order, and out of it. In this order its entries lie `stride` apart.
  PetscErrorCode read(Vec from, Scalar *to, Index stride = 1) const;
  PetscErrorCode write(const Scalar *from, Vec to, Index stride = 1) const;
};

} // namespace sstepcg
