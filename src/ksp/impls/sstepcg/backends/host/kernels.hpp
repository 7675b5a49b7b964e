// The SIMD kernels on the work vectors. kernels.cpp is compiled once for each instruction set.
#pragma once

#include "dense/small.hpp"
#include "exec/host/kernels.hpp"

namespace sstepcg {

// The work vectors: in each group, column j starts `stride` entries after column j - 1
struct Columns {
  Scalar       *basis, *image, *direction, *directionImage, *residual;
  const Scalar *normLeft, *normRight;
  Index         stride;
};

// What the update subtracts from Z first: components[j * count + k] times vector k, from column j
struct NullShare {
  int                  count      = 0;
  const Scalar *const *vectors    = nullptr;
  const Scalar        *components = nullptr;
};

// Sums are kept in lanes: the rows' share of sum i is added to sums[kSliceRows * i + lane].
struct Kernels {
  // The products that Shape lists, for the columns of V from `first` up to `last`
  void (*products)(Index begin, Index end, const Columns &columns, Shape shape, int first, int last, Scalar *sums);

  void (*update)(Index begin, Index end, const Columns &columns, const Update &update, const NullShare &share);

  // The squares of the intermediate norms, after the update
  void (*intermediate)(Index begin, Index end, const Columns &columns, const Update &update, Scalar *sums);

  // to = from + the pending steps along these columns, one step after another. They may be the same.
  void (*advance)(Index begin, Index end, const Scalar *directions, Index stride, const PendingUpdate &pendingX, const Scalar *from,
                  Scalar *to);

  void (*dot)(Index begin, Index end, const Scalar *left, const Scalar *right, Scalar *sum);
};

extern const Kernels baselineKernels, avx2Kernels, avx512Kernels;

} // namespace sstepcg
