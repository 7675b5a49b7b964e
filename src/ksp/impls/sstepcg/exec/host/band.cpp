#include "band.hpp"

#include <cstring>
#include <limits>

namespace sstepcg {
namespace {

// An odd number of cache lines, so that the diagonals fall into different sets
Index strideOf(Index rows)
{
  return (roundUpToSlices(rows) / kSliceRows | 1) * kSliceRows;
}

} // namespace

bool Band::canHold(Index rows, Index diagonals)
{
  return strideOf(rows) * diagonals <= std::numeric_limits<std::int32_t>::max();
}

void Band::layOut(Index rows, std::vector<std::int32_t> distances)
{
  distances_ = std::move(distances);
  stride_    = strideOf(rows);
  values_.allocate(stride_ * distances_.size());
}

std::int32_t Band::placeOf(std::int32_t offset) const
{
  const Index diagonal = std::lower_bound(distances_.begin(), distances_.end(), std::abs(offset)) - distances_.begin();
  return static_cast<std::int32_t>(diagonal * stride_ + std::min(offset, 0));
}

void Band::clear(Index first)
{
  for (Index k = 0; k < static_cast<Index>(distances_.size()); ++k)
    std::fill_n(values_.data() + k * stride_ + first, kSliceRows, Scalar(0));
}

bool Band::writeSlots(Index first, Index slots, const std::int32_t *offsets, const std::int32_t *places, const Scalar *values)
{
  const Index   lower = std::lower_bound(offsets, offsets + slots, 0) - offsets;
  Scalar *const rows  = values_.data() + first;

  if (slots - lower < static_cast<Index>(distances_.size())) clear(first);
  for (Index slot = lower; slot < slots; ++slot) std::memcpy(rows + places[slot], values + slot * kSliceRows, kSliceRows * sizeof(Scalar));
  for (Index slot = 0; slot < lower; ++slot) {
    const Scalar *own = values + slot * kSliceRows, *mirror = rows + places[slot];
    // NOLINTNEXTLINE(bugprone-suspicious-memory-comparison): equal bits are a shortcut past the test below
    if (!std::memcmp(own, mirror, kSliceRows * sizeof(Scalar))) continue;
    for (Index lane = 0; lane < kSliceRows; ++lane)
      if (!mirrors(own[lane], mirror[lane], PetscAbsScalar(rows[lane]), PetscAbsScalar(rows[lane + offsets[slot]]), kAsymmetry))
        return false;
  }
  return true;
}

void Band::writeRows(Index first, const Csr &matrix)
{
  clear(first);
  for (Index row = first; row < std::min<Index>(first + kSliceRows, matrix.rows); ++row)
    forEachEntry(matrix, row, [&](PetscInt column, const Scalar &value) {
      const auto offset = static_cast<std::int32_t>(column - row);
      if (std::binary_search(distances_.begin(), distances_.end(), offset)) values_[row + placeOf(offset)] += value;
    });
}

} // namespace sstepcg
