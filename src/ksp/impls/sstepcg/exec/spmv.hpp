// The one operation that every executor's kernels offer: a sparse matrix times a vector (SpMV), fused with the vector work after it.
#pragma once

#include "core/scalar.hpp"

namespace sstepcg {

// The host takes rows in slices of this many, which fill 512 bits with doubles. Its vectors are padded to whole slices.
constexpr int kSliceRows = 8;

constexpr Index roundUpToSlices(Index rows)
{
  return roundUp(rows, kSliceRows);
}

// A multiple of a vector, or nothing if `vector` is null
struct Term {
  Real          factor = 0;
  const Scalar *vector = nullptr;
};

// image = A input, and next = scale * scaling * image + the terms. Either output may be null, and `next` may be a term.
struct FusedSpmv {
  static constexpr int kTerms = 3;

  const Scalar *input = nullptr;
  Scalar       *image = nullptr, *next = nullptr;
  Real          scale         = 1;
  Term          terms[kTerms] = {Term{}, Term{}, Term{}};
  const Scalar *scaling       = nullptr; // a diagonal, or null for the identity
};

} // namespace sstepcg
