#include "block_triangle.hpp"

namespace sstepcg {

// In a whole diagonal block, a row's place says how many of its entries the triangle has.
bool BlockTriangle::layOut(const Csr &entries, int direction)
{
  *this      = {};
  direction_ = direction;
  for (int size = kBlockLanes; size > 1 && !PetscDefined(USE_COMPLEX); --size) {
    bool fits = entries.rows && entries.rows % size == 0;
    border_.clear();
    for (PetscInt row = 0; fits && row < entries.rows; ++row) {
      const PetscInt place = row % size, own = direction > 0 ? place : size - 1 - place;
      border_.push_back(direction > 0 ? entries.end[row] - own : entries.start[row] + own);
      fits = own <= entries.length(row) && (!own || entries.column[border_.back() - (direction < 0)] == row - direction * own);
    }
    if (!fits || !far_.layOut(farPart(entries, direction, border_), size, false, {}, {})) continue;
    inverses_.allocate(Index{entries.rows} * size);
    return true;
  }
  border_ = {};
  return false;
}

void BlockTriangle::fill(const ScaledTriangle &triangle)
{
  const Csr  &entries = triangle.entries;
  const Index size    = far_.size();

  std::fill_n(inverses_.data(), entries.rows * size, Scalar(0));
  triangle.withValues([&](const auto &value) {
    far_.fill(farPart(entries, direction_, border_), {}, 0, entries.rows / size, value);
    for (Index step = 0; step < entries.rows; ++step) { // each row of X = I + T X
      const Index row                    = direction_ > 0 ? step : entries.rows - 1 - step;
      inverses_[row * size + row % size] = 1;
      for (Index k = direction_ > 0 ? border_[row] : entries.start[row]; k < (direction_ > 0 ? entries.end[row] : border_[row]); ++k)
        for (Index c = 0; c < size; ++c) inverses_[row * size + c] += value(row, k) * inverses_[entries.column[k] * size + c];
    }
  });
}

void BlockTriangle::solve(const SparseKernels &kernels, const Scalar *scaling, const Scalar *t, Scalar *y) const
{
  const auto rows = static_cast<Index>(border_.size());

  kernels.blocks.solve(direction_, far_.view(), inverses_.data(), scaling, t, y);
  clearRows(kernels, y, rows, roundUpToSlices(rows));
}

} // namespace sstepcg
