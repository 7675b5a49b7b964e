// A sparse matrix in slices of eight rows, for SIMD products.
#pragma once

#include "aligned.hpp"
#include "ordering.hpp"

#include <cstring>

namespace sstepcg {

inline Index roundUpToSlices(Index rows)
{
  return (rows + kSliceRows - 1) / kSliceRows * kSliceRows;
}

class SlicedMatrix {
public:
  // Whether, by a sample, most slices of the matrix in its own order are diagonal ones
  static bool mostlyDiagonal(const Csr &matrix);

  // Lays out the pattern, for a vector that can be read up to `readable` entries
  PetscErrorCode analyse(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index readable);

  // Copies in the values of a matrix with that pattern
  void fill(const Csr &matrix, const Ordering &rows);

  SlicedView    view() const { return {slices_.data(), values_.data(), indices_.data()}; }
  Index         slices() const { return static_cast<Index>(slices_.size()); }
  const Slice  &slice(Index index) const { return slices_[index]; }
  const Scalar *valuesAt(Index row) const { return values_.data() + slices_[row / kSliceRows].values * kSliceRows; }
  std::size_t   bytes() const
  {
    return slices_.size() * sizeof(Slice) + indices_.size() * sizeof(std::int32_t) + slots_ * kSliceRows * sizeof(Scalar);
  }

  // The distance at which the rows of a banded matrix repeat, such as the plane of a grid; or 0
  Index period() const;

  // Calls visit(column) for the columns that a slice reads; of a run of eight, for the first and the last
  template <class Visit>
  void forEachColumn(Index index, const Visit &visit) const
  {
    const Slice        &slice   = slices_[index];
    const std::int32_t *offsets = indices_.data() + slice.indices;
    const Index         row     = index * kSliceRows;
    for (Index slot = 0; slot < slice.slots; ++slot) {
      if (slice.kind == Slice::kDiagonal) {
        visit(row + offsets[slot]);
        visit(row + offsets[slot] + kSliceRows - 1);
      } else if (slice.kind == Slice::kNear) {
        std::int16_t near[kSliceRows];
        std::memcpy(near, offsets + slot * kSliceRows / 2, sizeof near);
        for (const Index offset : near) visit(row + offset);
      } else
        for (Index lane = 0; lane < kSliceRows; ++lane) visit(row + offsets[slot * kSliceRows + lane]);
    }
  }

private:
  void appendGathered(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index first, Slice &slice);

  std::vector<Slice>        slices_;
  std::vector<std::int32_t> indices_;
  AlignedArray<Scalar>      values_;
  Index                     slots_ = 0;
};

} // namespace sstepcg
