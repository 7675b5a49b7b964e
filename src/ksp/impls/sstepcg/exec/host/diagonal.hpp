// A diagonal or block diagonal matrix, which can act on a few rows at a time.
#pragma once

#include "core/memory.hpp"

namespace sstepcg {

struct BlockDiagonal {
  static constexpr int kLargestBlock = 16;

  int                  size = 1; // of the blocks
  Index                rows = 0;
  AlignedArray<Scalar> values; // `size` for each row, padded to whole slices; none for the identity

  // A row of the product, given the vector's entries in that row's block
  Scalar rowTimes(Index row, const Scalar *block) const
  {
    if (!values.data()) return *block;
    Scalar sum = 0;
    for (int c = 0; c < size; ++c) sum += values[row * size + c] * block[c];
    return sum;
  }

  // Adds a multiple of a column to a vector
  void addColumn(Index column, Scalar factor, Scalar *vector) const
  {
    if (size == 1) vector[column] += rowTimes(column, &factor);
    else
      for (Index place = column % size, row = column - place, end = row + size; row < end; ++row)
        vector[row] += values[row * size + place] * factor;
  }

  // On whole blocks and slices. With blocks, `out` is not `in`.
  void multiply(const SparseKernels &kernels, Index begin, Index end, const Scalar *in, Scalar *out) const
  {
    if (size == 1) kernels.combine(begin, end, {in, nullptr, out, 1, {}, values.data()});
    else {
      kernels.scaleBlocks(begin, std::min(end, rows), size, values.data(), in, out);
      std::fill(out + std::clamp(rows, begin, end), out + end, Scalar(0));
    }
  }
};

} // namespace sstepcg
