// The strict upper triangle of a matrix, row by row. A row of it is also a column of its transpose, so one copy serves both triangles of a
// symmetric matrix: the upper one gathers from a vector, and the lower one scatters into it. The rows need no sorting, which makes the
// copy cheap. Short rows would wait on each other, and are better kept in slices.
#pragma once

#include "describe/factors.hpp"
#include "orderings.hpp"
#include "values.hpp"

#include <memory>

namespace sstepcg {

class UpperRows {
public:
  // The mean length of a triangle's rows, from which their sums overlap the wait for the row before
  static constexpr Index kLongRow = 5;

  // Whether a strict triangle has rows long enough, and not the diagonals of a grid, which slices take faster
  static bool suits(const Csr &triangle);

  // Fails, and leaves none, if an entry would not lie above the diagonal in that order
  bool layOut(const Csr &triangle, const Ordering &order);
  void fill(const ScaledTriangle &triangle, const Ordering &order);
  void narrow() { values_.narrow(); }

  // Whether the other has its entries in the same places. Both then keep one copy of the pattern.
  bool sharePattern(const UpperRows &other);

  bool        empty() const { return !pattern_; }
  bool        wide() const { return values_.data(); }   // it has entries, and they are scalars
  Index       lastColumn(Index begin, Index end) const; // that these rows read
  UpperView   view() const;
  std::size_t bytes() const;

private:
  struct Pattern {
    Index                       rows = 0;
    AlignedArray<std::uint32_t> start;
    AlignedArray<std::uint8_t>  last;
    AlignedArray<std::uint16_t> near;
    AlignedArray<std::uint32_t> far;
  };

  std::shared_ptr<const Pattern> pattern_;
  std::weak_ptr<const Pattern>   compared_; // with this one
  Values                         values_;
};

} // namespace sstepcg
