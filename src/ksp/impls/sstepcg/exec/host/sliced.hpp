// A sparse matrix in slices of a few rows, for SIMD products.
#pragma once

#include "band.hpp"
#include "orderings.hpp"

#include <cstring>

namespace sstepcg {

// The pattern of a matrix, in slices of kSliceRows rows
class Slices {
public:
  // Whether, by a sample, most slices of the matrix in its own order are diagonal ones
  static bool mostlyDiagonal(const Csr &matrix);

  // Whether the counts and positions of its slices have room in their fields, whatever the order
  static bool canHold(const Csr &matrix);

  // Lays out the pattern, for a vector that can be read up to `readable` entries
  void analyse(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index readable);

  // Calls place(position, row, k) for each position among the values of those rows' slices, with the matrix's entry k that belongs there, or -1 for a zero
  template <class Place>
  void forEachValue(const Csr &matrix, const Ordering &rows, Index firstRow, Index endRow, const Place &place) const;

  Index                            slices() const { return static_cast<Index>(slices_.size()); }
  const Slice                     &slice(Index index) const { return slices_[index]; }
  const std::vector<std::int32_t> &indices() const { return indices_; }
  Index                            valueCount() const { return slots_ * kSliceRows; }
  std::size_t                      patternBytes() const { return slices_.size() * sizeof(Slice) + indices_.size() * sizeof(std::int32_t); }

  // The distance at which the rows of a banded matrix repeat, such as the plane of a grid; or 0
  Index period() const;

  // Calls visit(column) for the columns that a slice reads; of a diagonal, for the first and the last
  template <class Visit>
  void forEachColumn(Index index, const Visit &visit) const;

protected:
  // Says where the values of each slice start, with or without the diagonal ones, for a pass in that direction
  void placeValues(bool diagonals, int direction = 1);

  std::vector<Slice>        slices_;
  std::vector<std::int32_t> indices_;

private:
  void appendGathered(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index first, Slice &slice);

  std::vector<std::int32_t> work_;
  Index                     slots_ = 0;
};

class SlicedMatrix : public Slices {
public:
  // For a vector that is padded to whole slices
  void build(const Csr &matrix, const Ordering &rows = {}, const Ordering &columns = {});

  // The same in two parts, for a sweep in that direction. The second copies in values, for whole slices of a matrix with that pattern.
  void layOut(const Csr &matrix, const Ordering &ordering, int direction);
  void fill(const Csr &matrix, const Ordering &rows, Index begin, Index end);
  template <class Value>
  void fill(const Csr &matrix, const Ordering &rows, Index begin, Index end, const Value &value)
  {
    forEachValue(matrix, rows, begin, end,
                 [value, to = values_.data()](Index place, Index row, Index k) { to[place] = k < 0 ? Scalar(0) : value(row, k); });
  }

  // Zeros a row's entry, by its number in the row, in a slice that is not diagonal
  void clear(Index row, Index entry) { values_[(slices_[row / kSliceRows].values + entry) * kSliceRows + row % kSliceRows] = 0; }

  // As build(), but the diagonal slices share a band if the matrix is symmetric, and too large for the cache
  void buildSymmetric(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index cacheBytes);

  // Copies in new values after either. It fails if they lack the symmetry that the old ones had.
  bool refill(const Csr &matrix, const Ordering &rows);

  // As Values does. New values need the second first.
  void narrow();
  void widen();

  bool        upperHalfOnly() const { return band_.bytes(); }
  std::size_t bytes() const { return patternBytes() + values_.bytes() + band_.bytes() + places_.size() * sizeof(std::int32_t); }
  SlicedView  view(bool soonAgain = false) const; // for a pass that is the last for a while, or is not

private:
  bool keepUpperHalf(const Csr &matrix);

  Values                    values_;
  Band                      band_;
  std::vector<std::int32_t> places_;
};

template <class Place>
void Slices::forEachValue(const Csr &matrix, const Ordering &rows, Index firstRow, Index endRow, const Place &place) const
{
  for (Index first = firstRow; first < endRow; first += kSliceRows) {
    const Slice slice = slices_[first / kSliceRows];
    if (matrix.value) fetchAhead(matrix, matrix.value, rows, first, kSliceRows);
    const std::int32_t *offsets = indices_.data() + slice.indices;
    for (Index lane = 0; slice.slots && lane < kSliceRows; ++lane) {
      const bool  real = first + lane < matrix.rows;
      const Index row = real ? rows.originalOf(first + lane) : 0, to = Index{slice.values} * kSliceRows + lane;
      const Index begin = matrix.start[row], end = real ? matrix.end[row] : begin;
      if (end - begin == slice.slots || slice.kind != Slice::kDiagonal) {
        for (Index slot = 0; slot < end - begin; ++slot) place(to + slot * kSliceRows, row, begin + slot);
        for (Index slot = end - begin; slot < slice.slots; ++slot) place(to + slot * kSliceRows, row, -1);
        continue;
      }
      for (Index slot = 0, k = begin; slot < slice.slots; ++slot) {
        const bool present = k < end && matrix.column[k] - row == offsets[slot];
        place(to + slot * kSliceRows, row, present ? k++ : -1);
      }
    }
  }
}

template <class Visit>
void Slices::forEachColumn(Index index, const Visit &visit) const
{
  const Slice        &slice   = slices_[index];
  const std::int32_t *offsets = indices_.data() + slice.indices;
  const Index         base    = slice.base;
  for (Index slot = 0; slot < slice.slots; ++slot) {
    if (slice.kind == Slice::kDiagonal) {
      visit(base + offsets[slot]);
      visit(base + offsets[slot] + kSliceRows - 1);
    } else if (slice.kind == Slice::kNear) {
      std::uint16_t near[kSliceRows];
      std::memcpy(near, offsets + slot * kSliceRows / 2, sizeof near);
      for (const Index offset : near) visit(base + offset);
    } else
      for (Index lane = 0; lane < kSliceRows; ++lane) visit(base + offsets[slot * kSliceRows + lane]);
  }
}

} // namespace sstepcg
