// The SIMD kernels on sliced matrices. kernels.cpp is compiled once for each instruction set.
#pragma once

#include "exec/spmv.hpp"

#include <type_traits>

namespace sstepcg {

// Calls body(std::integral_constant<int, n>) for an n from Min to Max
template <int Max, int Min = 1, class Body>
inline void specialise(int n, const Body &body)
{
  if (n == Max) body(std::integral_constant<int, Max>{});
  else if constexpr (Max > Min) specialise<Max - 1, Min>(n, body);
}

// Some rows of a sparse matrix, as `slots` vectors of values. Their columns count from `base`.
struct Slice {
  enum Kind : std::uint8_t {
    kDiagonal, // a slot's entries lie in consecutive columns, and share one index
    kNear,     // an index of 16 bits for each entry
    kFar       // an index of 32 bits for each entry
  };

  std::uint32_t values;  // where they start, in slots
  std::uint32_t indices; // where they start
  std::int32_t  base;
  std::uint16_t slots;
  Kind          kind;
};

struct SlicedView {
  const Slice        *slices  = nullptr; // null for no matrix
  const Scalar       *values  = nullptr;
  const std::int32_t *indices = nullptr;

  // If there is a band, the values of a diagonal slice's slot start at band[row + place]. `places` runs beside `indices`.
  const Scalar       *band   = nullptr;
  const std::int32_t *places = nullptr;

  // It will have left the cache before it is read again, so it should displace nothing there.
  bool passing = false;
};

// Rows of dense blocks, each of which is stored by its rows. A block's row is read as one register of this many lanes.
constexpr int kBlockLanes = 4;
struct BlockView {
  int                 size;
  Index               nodes;
  const std::int32_t *start, *column;
  const Scalar       *values;
};

// How the rows of one slice of a triangle depend on each other
struct Coupling {
  enum Kind : std::uint8_t {
    kNone,
    kChain,  // each on its neighbour: a value for each row
    kInverse // in any way: the inverse of the slice's own triangle, by columns
  };

  std::uint32_t values; // where they start, in slots
  Kind          kind;
};

// The system y = t + T y, where T is strictly triangular. `far` has the entries that no coupling has.
struct Triangle {
  SlicedView      far;
  const Coupling *couplings;
  const Scalar   *values;
};

// A strict upper triangle U, whose rows are padded with zeros to one whole group of entries or more
constexpr int kGroupEntries = 4;
struct UpperView {
  Index                rows;
  const std::uint32_t *start; // of each row, in groups
  const std::uint8_t *last; // 1 for a group that ends its row, and else 0
  const std::uint16_t *near;  // each entry's distance from the diagonal, which is 0 for the padding
  const std::uint32_t *far;   // the same in its place, or null
  const Scalar        *values;
};

// These take real scalars, and leave the padding of the vectors alone.
struct UpperKernels {
  // y += scale U'x, in ascending order: if x is y, this is a forward sweep
  void (*scatter)(const UpperView &triangle, Real scale, const Scalar *x, Scalar *y);

  // y = scaling * t + scale Ux, in descending order: if x is y, this is a backward sweep. The scaling may be null, and t may be y.
  void (*gather)(const UpperView &triangle, Real scale, const Scalar *scaling, const Scalar *t, const Scalar *x, Scalar *y);

  // image = (U' + diagonal + U) x, on some rows. It takes what earlier rows left in `mirrored`, and leaves zeros.
  void (*multiply)(Index begin, Index end, const UpperView &matrix, const Scalar *diagonal, const Scalar *x, Scalar *mirrored, Scalar *image);

  // A backward sweep in place, and its result's image under a symmetric matrix whose `values` lie where the factor's do
  void (*sweepAndMultiply)(const UpperView &factor, const Scalar *scaling, const Scalar *values, const Scalar *diagonal, Scalar *y, Scalar *image);
};

struct SparseKernels {
  // The product with A = I, on any rows
  void (*combine)(Index begin, Index end, const FusedSpmv &product);

  // These take whole slices.
  void (*multiply)(Index begin, Index end, const SlicedView &matrix, const FusedSpmv &product);
  void (*multiplyDescending)(Index rows, const SlicedView &matrix, const FusedSpmv &product); // for one laid out for a backward sweep
  void (*forward)(Index rows, const Triangle &lower, const Scalar *t, Scalar *y);
  void (*backward)(Index rows, const Triangle &upper, const Scalar *scaling, const Scalar *t, Scalar *y); // for scaling * t, which may be y

  // These take whole blocks of real scalars, and may read an entry beyond them. `sums` has kBlockLanes entries for each block of columns.
  // The first has the upper half of a symmetric matrix: it takes what earlier rows left in the sums, and leaves zeros.
  void (*multiplyUpper)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *sums, Scalar *image);
  void (*addBlocks)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *y);
  void (*addBlocksTransposed)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *sums);

  // Sweeps in that direction: each block of y = its inverse times (scaling * t + the triangle times y). The scaling may be null.
  void (*solveBlocks)(int direction, const BlockView &triangle, const Scalar *inverses, const Scalar *scaling, const Scalar *t, Scalar *y);

  // The product with a block diagonal, on whole blocks of any scalars
  void (*scaleBlocks)(Index begin, Index end, int size, const Scalar *values, const Scalar *x, Scalar *y);

  UpperKernels upper;
};

extern const SparseKernels baselineSparseKernels, avx2SparseKernels, avx512SparseKernels;

} // namespace sstepcg
