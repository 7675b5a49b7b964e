// The SIMD kernels of the host back end. kernels.cpp is compiled once for each instruction set.
#pragma once

#include "dense/small.hpp"

#include <cstddef>
#include <cstdint>

namespace sstepcg {

using Index = std::ptrdiff_t;

// Rows in a slice of the fused kernel's matrix, and room for the lanes of a sum: 512 bits of doubles
constexpr int kSliceRows = 8;

// The work vectors: in each group, column j starts `stride` entries after column j - 1
struct Columns {
  Scalar       *basis, *image, *direction, *directionImage, *residual;
  const Scalar *normLeft, *normRight;
  Index         stride;
};

// Eight rows of a sparse matrix, as `slots` vectors of values. Columns count from the slice's first row.
struct Slice {
  enum Kind : std::uint8_t {
    kDiagonal, // a slot's entries lie in consecutive columns, and share one index
    kNear,     // an index of 16 bits for each entry
    kFar       // an index of 32 bits for each entry
  };

  Index         values;  // where they start, in slots
  std::uint32_t indices; // where they start
  std::uint16_t slots;
  Kind          kind;
};

struct SlicedView {
  const Slice        *slices; // null for no matrix
  const Scalar       *values;
  const std::int32_t *indices;
};

constexpr int kFetchRatio = 4;

// One level of the fused kernel: image = A current, and unless `next` is null,
// next = step.scale * scaling * image - step.shift * current - step.back * previous
struct Level {
  SlicedView    local, halo;
  const Scalar *ghosts;
  const Scalar *scaling; // inv(M), or null for the identity
  const Scalar *previous, *current;
  Scalar       *image, *next;
  Recurrence    step;
  const Scalar *upcoming; // values to bring into cache meanwhile, one for every kFetchRatio that are read; or null
};

struct Kernels {
  KSPSStepCGSIMD simd;

  void (*recur)(Index rows, const Recurrence &step, const Scalar *image, const Scalar *current, const Scalar *previous, Scalar *next);

  // Adds the rows' share of product i to sums[kSliceRows * i + lane], for the columns of V from `first` up to `last`
  void (*products)(Index begin, Index end, const Columns &columns, Shape shape, int first, int last, Scalar *sums);

  void (*update)(Index begin, Index end, const Columns &columns, const Update &update, Scalar *x);

  // These two take whole slices.
  void (*scale)(Index begin, Index end, const Scalar *scaling, const Scalar *in, Scalar *out);
  void (*level)(Index begin, Index end, const Level &level);
};

extern const Kernels baselineKernels, avx2Kernels, avx512Kernels;

} // namespace sstepcg
