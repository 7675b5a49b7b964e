// The device's work on sparse matrices. Like that of device.hpp, it knows nothing of PETSc, and only queues work.
#pragma once

#include "device.hpp"

namespace sstepcg::device {

constexpr int kWarp = 32;

// The pattern of a matrix in compressed sparse rows (CSR). It has fewer than 2^31 rows and columns, and any number of entries.
struct Pattern {
  const void  *start = nullptr, *columns = nullptr;
  std::int32_t rows     = 0;
  std::uint8_t laneBits = 0;     // a row is shared among 2^laneBits consecutive threads, its lanes
  bool         wide     = false; // the integers of both arrays have 64 bits, and not 32

  Rows threads() const { return Rows{rows} << laneBits; }
};

// A lane loads this many entries of its row at once, in what is called a turn.
constexpr int kTurnEntries = 4;

// Enough lanes to take a row of the average length in one turn, up to a warp
inline std::uint8_t laneBitsFor(Rows rows, Rows entries)
{
  std::uint8_t bits = 0;
  while (1 << bits < kWarp && (rows * kTurnEntries << bits) < entries) ++bits;
  return bits;
}

// Columns in 16 bits. Each group of kWarp rows has a base, and its column k is base + near[k]. A group whose columns lie too far apart
// for that has a negative base, and keeps those of the pattern.
struct ShortColumns {
  std::int32_t  *bases = nullptr;
  std::uint16_t *near  = nullptr;
};

// A square matrix by diagonals. Diagonal k holds A(i, i + offsets[k]) at k * diagonalStride(rows) + i, or zero where there is no entry.
struct Diagonals {
  static constexpr int kMost = 128;

  const std::int32_t *offsets = nullptr; // rising
  int                 count   = 0;
};

__host__ __device__ inline Rows diagonalStride(Rows rows)
{
  return (rows + kWarp - 1) / kWarp * kWarp;
}

enum class Layout : std::uint8_t {
  kNone,
  kRows,          // CSR, with short columns if it has bases
  kDiagonals,     // all of them
  kUpperDiagonals // the main one and those above it, of a Hermitian matrix
};

template <class T>
struct Matrix {
  Layout              layout = Layout::kNone;
  Pattern             pattern; // every layout has its number of rows here, and only kRows has lanes
  const T            *values = nullptr;
  ShortColumns        shortColumns;
  Diagonals           diagonals;
  const float        *floats = nullptr; // null, or a rounded copy of real values, which a pass then reads
  const std::int32_t *list   = nullptr; // for kRows: null, or the row of the result that each of its rows belongs to
};

// layouts.cu

// The set of a pattern's offsets, column - row, as a hash table
struct Survey {
  static constexpr int          kRoom  = 2 * Diagonals::kMost;
  static constexpr std::int32_t kEmpty = INT32_MIN;

  std::int32_t offsets[kRoom];
  std::int32_t count; // above Diagonals::kMost if the survey has given up, as it also does on a row whose columns do not rise
};

Error survey(const Queue &queue, const Pattern &pattern, Survey *result);

// Also finds the length of the longest row. With null arrays it does only that.
Error shorten(const Queue &queue, const Pattern &pattern, const ShortColumns &result, std::int32_t *longest);

// Copies a matrix in CSR to its diagonals, of which `all` must list every one that has an entry. With an `unlike` that is not null it copies
// the later half only, from the main diagonal on, and the offsets must be symmetric about 0. It then sets *unlike to whether any entry
// differs from the conjugate of its mirror image by more than rounding.
template <class T>
Error fillDiagonals(const Queue &queue, const Pattern &pattern, const T *values, const Diagonals &all, T *result, std::int32_t *unlike);

// Sets *unlike to whether any entry of `inverse` differs by more than rounding from the inverse of the real part of `diagonal`'s
template <class T>
Error compareInverse(const Queue &queue, Rows rows, const T *diagonal, const T *inverse, std::int32_t *unlike);

// Rounds that many values
Error narrow(const Queue &queue, Rows count, const double *values, float *result);

// passes.cu

// A product, joined to the vector work after it:   image = A input;   out = scale inverse image + the terms times their factors.
// Any array may be null, which leaves it out. A matrix with no layout is the identity; with any other, the input must not be a result.
template <class T>
struct Pass {
  static constexpr int kTerms = 3;

  Matrix<T> A;
  const T  *input = nullptr;
  T        *image = nullptr, *out = nullptr;
  const T  *inverse = nullptr, *terms[kTerms] = {};
  double    scale = 1, factors[kTerms] = {};
  bool      addsToImage = false;
  bool      divides = false; // by the real part of the main diagonal, in place of an `inverse`; for kUpperDiagonals, which read that anyway

  // Each row of the input has 2^inputBits entries, of which the pass takes the first 2^bits. The other vectors have only those, and the
  // inverse has one.
  std::uint8_t bits = 0, inputBits = 0;

  __host__ __device__ Rows threads() const { return Rows{A.pattern.rows} << (A.pattern.laneBits + bits); }
};

// As many as a launch's arguments have room for
template <class T>
struct PassList {
  static constexpr int kRoom = 4000 / sizeof(Pass<T>);

  Pass<T> passes[kRoom];
  int     count = 0;
};

template <class T>
Error run(const Queue &queue, const Pass<T> &pass);

// One after another, in a single thread block
template <class T>
Error run(const Queue &queue, const PassList<T> &list);

// All at once, for passes of one matrix on vectors that have nothing in common. The thread blocks that take the same rows for each are
// neighbours, so that all but the first find the matrix in cache.
template <class T>
Error runSideBySide(const Queue &queue, const PassList<T> &list);

// probes.cu

// Noise for a comparison of two operators, as cache/verify.cpp describes it
struct Noise {
  std::uint64_t key;     // of the first row; those of the others count on from it
  double        factor;  // of all its entries
  bool          divides; // a row's weight is the inverse of the root of its diagonal entry, and not that root
};

// A matrix with no layout has its diagonal for its values, or none, and then the weights are 1. They are not kept if their array is null.
template <class T>
Error makeProbe(const Queue &queue, const Matrix<T> &A, const Noise &noise, T *probe, double *weights);

// Sets *unlike to whether the weighted error exceeds the tolerance in any run of kWarp rows. The last run takes the rest of the rows too.
template <class T>
Error compare(const Queue &queue, Rows rows, const double *weights, const T *actual, const T *expected, double tolerance,
              std::int32_t *unlike);

// Sets that entry of each block of a vector to 1, and the others to 0
template <class T>
Error makeUnitColumn(const Queue &queue, Rows rows, int blockSize, int column, T *result);

} // namespace sstepcg::device
