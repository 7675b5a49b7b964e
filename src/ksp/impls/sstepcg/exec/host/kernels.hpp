// The SIMD kernels on sliced matrices. kernels.cpp is compiled once for each instruction set.
#pragma once

#include "core/interleaved.hpp"
#include "exec/spmv.hpp"

#include <algorithm>
#include <array>
#include <type_traits>

namespace sstepcg {

// Calls body(std::integral_constant<int, n>) for an n from Min to Max
template <int Max, int Min = 1, class Body>
inline void specialise(int n, const Body &body)
{
  if (n == Max) body(std::integral_constant<int, Max>{});
  else if constexpr (Max > Min) specialise<Max - 1, Min>(n, body);
}

// A matrix's entries, in one of the two types. Arithmetic is always that of scalars.
struct ValuesView {
  const Scalar *scalars = nullptr;
  const float  *floats  = nullptr;
};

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
  const Slice        *slices = nullptr; // null for no matrix
  ValuesView          values;
  const std::int32_t *indices = nullptr;

  // If there is a band, the values of a diagonal slice's slot start at band[row + place]. `places` runs beside `indices`.
  ValuesView          band;
  const std::int32_t *places = nullptr;

  // It will have left the cache before it is read again, so it should displace nothing there.
  bool passing = false;
};

// Rows of dense blocks, each of which is stored by its rows. A block's row is read as one register of this many lanes.
constexpr int kBlockLanes = 4;

// The rows from one block's sums to the next. Those of one vector are added as a whole register.
constexpr Index sumsApart(Index size, Index breadth)
{
  return breadth > 1 ? size : kBlockLanes;
}

struct BlockView {
  int                 size;
  Index               nodes;
  const std::int32_t *start, *column;
  ValuesView          values;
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

// Rows that are padded with zeros to whole groups of entries
constexpr int kGroupEntries = 4;
struct GroupedView {
  Index                rows;
  const std::uint32_t *start; // of each row, in groups
  const std::uint16_t *near;  // the columns
  const std::uint32_t *far;   // the same in their place, or null
  ValuesView           values;
};

// A strict upper triangle U. Its columns count from the diagonal, where the padding lies, and each row has a group at least.
struct UpperView : GroupedView {
  const std::uint8_t *last; // 1 for a group that ends its row, and else 0
};

// These take real scalars, and leave the padding of the vectors alone.
struct RowKernels {
  // product = a row times x, in a sweep in that direction; and sums += a row times a factor, by its columns
  void (*dot)(const GroupedView &matrix, Index row, int direction, const Scalar *x, Scalar *product);
  void (*addRow)(const GroupedView &matrix, Index row, const Scalar *factor, Scalar *sums);

  // y += scale U'x, in ascending order: if x is y, this is a forward sweep
  void (*scatter)(const UpperView &triangle, Real scale, const Scalar *x, Scalar *y);

  // y = scaling * t + scale Ux, in descending order: if x is y, this is a backward sweep. The scaling may be null, and t may be y.
  void (*gather)(const UpperView &triangle, Real scale, const Scalar *scaling, const Scalar *t, const Scalar *x, Scalar *y);

  // image = (U' + diagonal + U) x, on some rows. It takes what earlier rows left in `mirrored`, and leaves zeros.
  void (*multiply)(Index begin, Index end, const UpperView &matrix, const Scalar *diagonal, const Scalar *x, Scalar *mirrored,
                   Scalar *image);

  // A backward sweep in place, and its result's image under a symmetric matrix whose `values` lie where the factor's do
  void (*sweepAndMultiply)(const UpperView &factor, const Scalar *scaling, const Scalar *values, const Scalar *diagonal, Scalar *y,
                           Scalar *image);
};

// These take whole blocks of real scalars, and may read an entry beyond them. `sums` has sumsApart() rows for each block of columns.
struct BlockKernels {
  // The first has the upper half of a symmetric matrix: it takes what earlier rows left in the sums, and leaves zeros.
  void (*multiplyUpper)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *sums, Scalar *image);
  void (*add)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *y);
  void (*addTransposed)(Index begin, Index end, const BlockView &matrix, const Scalar *x, Scalar *sums);

  // Sweeps in that direction: each block of y = its inverse times (scaling * t + the triangle times y). The scaling may be null.
  void (*solve)(int direction, const BlockView &triangle, const Scalar *inverses, const Scalar *scaling, const Scalar *t, Scalar *y);
};

// Entries with no padding, slice by slice. A byte tells the rows of a run apart.
struct ListView {
  static constexpr Index kRunRows = 256;

  const PetscInt      *start; // of each slice; null if there are no entries
  const std::uint8_t  *row;   // its last bits
  const std::uint32_t *column;
  ValuesView           values;
};

// For vectors of one breadth. A diagonal, such as a scaling, has one entry a row in any.
struct SparseKernels {
  int breadth;

  // The product with A = I, on any rows
  void (*combine)(Index begin, Index end, const FusedSpmv &product);

  // These take whole slices.
  void (*multiply)(Index begin, Index end, const SlicedView &matrix, const FusedSpmv &product);
  void (*multiplyDescending)(Index rows, const SlicedView &matrix, const FusedSpmv &product); // for one laid out for a backward sweep
  void (*forward)(Index rows, const Triangle &lower, const Scalar *t, Scalar *y);
  void (*backward)(Index rows, const Triangle &upper, const Scalar *scaling, const Scalar *t, Scalar *y); // for scaling * t, which may be y

  // y += A x, and sums += its transpose times x, on whole slices
  void (*addList)(Index begin, Index end, const ListView &matrix, const Scalar *x, Scalar *y);
  void (*addListTransposed)(Index begin, Index end, const ListView &matrix, const Scalar *x, Scalar *sums);

  // The product with a block diagonal, on whole blocks of any scalars
  void (*scaleBlocks)(Index begin, Index end, int size, const Scalar *values, const Scalar *x, Scalar *y);

  // Copy whole slices of `breadth` separate vectors to interleaved rows, and back. A null vector is zero, or is left out.
  void (*interleave)(Index begin, Index end, const Scalar *const *vectors, Scalar *rows);
  void (*separate)(Index begin, Index end, const Scalar *rows, Scalar *const *vectors);

  BlockKernels blocks;
  RowKernels   rows;
};

inline void clearRows(const SparseKernels &kernels, Scalar *vector, Index begin, Index end)
{
  std::fill(vector + begin * kernels.breadth, vector + end * kernels.breadth, Scalar(0));
}

// Those of an instruction set, by the bits of their breadth
using SparseKernelSet = std::array<SparseKernels, kBreadthBits + 1>;

extern const SparseKernelSet baselineSparseKernels, avx2SparseKernels, avx512SparseKernels;

} // namespace sstepcg
