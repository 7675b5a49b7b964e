// The products with dense blocks, for kernels.cpp. A lane beyond a block's size holds whatever lies there, and is never used.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

#if defined(PETSC_USE_COMPLEX)
template <class R>
constexpr BlockKernels kBlockKernels{};
#else
static_assert(sizeof(Quad) == kBlockLanes * sizeof(Scalar));

template <int N, class R>
INLINED Few<R, N> loadBlock(const R *from)
{
  if constexpr (std::is_same_v<R, Scalar>) return loadQuad(from);
  else return Few<R, N>::made([&](int k) __attribute__((always_inline)) { return from[k]; });
}

template <int N, class R>
INLINED void storeBlock(R *to, const Few<R, N> &rows)
{
  if constexpr (std::is_same_v<R, Scalar>) *reinterpret_cast<UnalignedQuad *>(to) = rows;
  else
    UNROLLED (int k = 0; k < N; ++k) to[k] = rows[k];
}

// The sums at the band's far edge are met in no order. So they are fetched this many blocks ahead, which stays within the line after an array.
constexpr Index kBlocksAhead = 15;

// The sums of one row of blocks with x, and of its transpose with the entries that it is given
template <class R, int N, class Value>
struct BlockSums { // NOLINT(clang-analyzer-optin.performance.Padding): it lives in registers
  const Value *entries;
  Few<R, N>    along[N] = {};
  R            own[N]   = {};

  // From block `first` up to `last`; either product may be left out
  template <bool Along, bool Across>
  INLINED void add(const BlockView &matrix, Index first, Index last, const R *x, R *sums, Index direction = 1)
  {
    const Index ahead = direction * 4096;
    for (const Value *values = entries + first * N * N; first < last; ++first, values += Index{N} * N) {
      const Index column = matrix.column[first];
      Few<R, N>   across = {};
      __builtin_prefetch(reinterpret_cast<const char *>(values) + ahead);
      if (sizeof(Value) * N * N > 64) __builtin_prefetch(reinterpret_cast<const char *>(values) + ahead + 64);
      if (Across && kBreadthOf<R> == 1)
        __builtin_prefetch(sums + Index{matrix.column[first + kBlocksAhead]} * sumsApart(N, kBreadthOf<R>), 1);
      if (Across) fetchRows<N, 3>(sums + Index{matrix.column[first + kBlocksAhead]} * N);
      if (Along) fetchRows<N, 3>(x + Index{matrix.column[first + kBlocksAhead]} * N);
      UNROLLED (Index r = 0; r < N; ++r) {
        const auto row = loadFewFactors<R>(values + r * N);
        if (Along) along[r] += row * loadBlock<N>(x + column * N);
        if (Across) across = r ? across + row * repeated<N>(own[r]) : row * repeated<N>(own[r]);
      }
      if (Across)
        storeBlock<N>(sums + column * sumsApart(N, kBreadthOf<R>), loadBlock<N>(sums + column * sumsApart(N, kBreadthOf<R>)) + across);
    }
  }

  INLINED R total(int r) const
  {
    R sum = along[r][0];
    UNROLLED (int c = 1; c < N; ++c) sum += along[r][c];
    return sum;
  }
};

// Calls body(node, sums) for the blocks of rows that meet a range
template <class R, class Body>
INLINED void forNodes(Index begin, Index end, const BlockView &matrix, const Body &body)
{
  withValues(matrix.values, [&](const auto *entries) {
    specialise<kBlockLanes - 1>(matrix.size - 1, [&](auto less) {
      constexpr int N = less() + 1;
      for (Index node = begin / N; node * N < end && node < matrix.nodes; ++node)
        body(node, BlockSums<R, N, std::decay_t<decltype(*entries)>>{entries}, std::integral_constant<int, N>{});
    });
  });
}

template <class R>
void multiplyUpper(Index begin, Index end, const BlockView &given, const Scalar *in, Scalar *work, Scalar *out)
{
  const R *const x = asRows<R>(in);
  R *const sums = asRows<R>(work), *const image = asRows<R>(out);
  const BlockView matrix = given;
  forNodes<R>(begin, end, matrix, [&](Index node, auto row, auto n) __attribute__((always_inline)) {
    constexpr int N = n();
    UNROLLED (int r = 0; r < N; ++r) row.own[r] = x[node * N + r];
    row.template add<true, false>(matrix, matrix.start[node], matrix.start[node] + 1, x, sums);
    row.template add<true, true>(matrix, matrix.start[node] + 1, matrix.start[node + 1], x, sums);
    UNROLLED (int r = 0; r < N; ++r) image[node * N + r] = row.total(r) + sums[node * sumsApart(N, kBreadthOf<R>) + r];
    storeBlock<N>(sums + node * sumsApart(N, kBreadthOf<R>), Few<R, N>{});
  });
}

template <class R>
void addBlocks(Index begin, Index end, const BlockView &given, const Scalar *x, Scalar *y)
{
  const BlockView matrix = given;
  forNodes<R>(begin, end, matrix, [&](Index node, auto row, auto n) __attribute__((always_inline)) {
    constexpr int N = n();
    row.template add<true, false>(matrix, matrix.start[node], matrix.start[node + 1], asRows<R>(x), nullptr);
    UNROLLED (int r = 0; r < N; ++r)
      if (const Index i = node * N + r; begin <= i && i < end) asRows<R>(y)[i] += row.total(r);
  });
}

template <class R>
void addBlocksTransposed(Index begin, Index end, const BlockView &given, const Scalar *x, Scalar *sums)
{
  const BlockView matrix = given;
  forNodes<R>(begin, end, matrix, [&](Index node, auto row, auto n) __attribute__((always_inline)) {
    constexpr int N = n();
    UNROLLED (int r = 0; r < N; ++r)
      if (const Index i = node * N + r; begin <= i && i < end) row.own[r] = asRows<R>(x)[i];
    row.template add<false, true>(matrix, matrix.start[node], matrix.start[node + 1], nullptr, asRows<R>(sums));
  });
}

template <class R>
void solveBlocks(int direction, const BlockView &given, const Scalar *inverses, const Scalar *scaling, const Scalar *in, Scalar *out)
{
  const R *const  t        = asRows<R>(in);
  R *const        y        = asRows<R>(out);
  const BlockView triangle = given;
  forNodes<R>(0, triangle.nodes * triangle.size, triangle, [&](Index step, auto row, auto n) __attribute__((always_inline)) {
    constexpr int N    = n();
    const Index   node = direction > 0 ? step : triangle.nodes - 1 - step, first = node * N;
    row.template add<true, false>(triangle, triangle.start[node], triangle.start[node + 1], y, nullptr, direction);
    UNROLLED (int r = 0; r < N; ++r) row.own[r] = row.total(r) + (scaling ? scaling[first + r] * t[first + r] : t[first + r]);
    UNROLLED (int r = 0; r < N; ++r) {
      R sum{};
      UNROLLED (int c = 0; c < N; ++c) sum += inverses[(first + r) * N + c] * row.own[c];
      y[first + r] = sum;
    }
  });
}

template <class R>
constexpr BlockKernels kBlockKernels{multiplyUpper<R>, addBlocks<R>, addBlocksTransposed<R>, solveBlocks<R>};
#endif

template <class R>
void scaleBlocks(Index begin, Index end, int size, const Scalar *values, const Scalar *x, Scalar *y)
{
  constexpr int kUnrolled = 4;
  const auto    run       = [&](auto n) __attribute__((always_inline)) {
    for (Index first = begin; first < end; first += n)
      for (Index row = first; row < first + n; ++row) {
        R sum{};
        for (Index c = 0; c < n; ++c) sum += values[row * n + c] * asRows<R>(x)[first + c];
        asRows<R>(y)[row] = sum;
      }
  };
  if (size > kUnrolled) run(size);
  else specialise<kUnrolled>(size, run);
}

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
