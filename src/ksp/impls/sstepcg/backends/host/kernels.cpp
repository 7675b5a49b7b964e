#include "kernels.hpp"

#include "update.hpp"

namespace sstepcg {
namespace {

// The products are summed in tiles whose accumulators fit the registers, over runs of rows that stay in the first-level cache.
constexpr int   kTileColumns = 4;
constexpr int   kTileRows    = kRegisters >= 32 ? 4 : 2;
constexpr Index kRunRows     = 256;

// A run is too short for the processor to find its many streams by itself.
INLINED void fetchRun(const Scalar *entry)
{
  __builtin_prefetch(entry + 64, 0, 3);
}

// Consecutive columns of V = [Q Z] from column `first`, and their images
struct Group {
  const Scalar *vector, *image;
  int           first, count;
};

template <class T>
inline void accumulate(Scalar *sums, int product, const T &value)
{
  Scalar *lanes = sums + static_cast<Index>(kSliceRows) * product;
  store(lanes, load<T>(lanes) + value);
}

// The upper triangle of V'AV and V'r within one group
template <class T, int N>
void diagonalTile(Index begin, Index end, const Group &group, const Columns &columns, Shape shape, Scalar *sums)
{
  constexpr bool kRoom      = N * (N + 5) / 2 + 2 <= kRegisters; // for V'r in the same pass, without spills
  T              gram[N][N] = {}, rhs[N] = {};
  for (Index row = begin; row < end; row += kLanes<T>) {
    T v[N];
    UNROLLED (int j = 0; j < N; ++j) {
      fetchRun(group.image + j * columns.stride + row);
      fetchRun(group.vector + j * columns.stride + row);
      if (!j) fetchRun(columns.residual + row);
      const T image = loadOnce<T>(group.image + j * columns.stride + row);
      v[j]          = PetscConj(loadOnce<T>(group.vector + j * columns.stride + row));
      if (kRoom) rhs[j] += v[j] * load<T>(columns.residual + row);
      UNROLLED (int i = 0; i < N; ++i)
        if (i <= j) gram[j][i] += v[i] * image;
    }
  }
  for (Index row = begin; !kRoom && row < end; row += kLanes<T>)
    UNROLLED (int j = 0; j < N; ++j)
      rhs[j] += PetscConj(load<T>(group.vector + j * columns.stride + row)) * load<T>(columns.residual + row);
  UNROLLED (int j = 0; j < N; ++j) {
    accumulate(sums, shape.rhs(group.first + j), rhs[j]);
    UNROLLED (int i = 0; i < N; ++i)
      if (i <= j) accumulate(sums, Shape::gram(group.first + i, group.first + j), gram[j][i]);
  }
}

// The part of V'AV between two groups
template <class T, int M, int N>
void fullTile(Index begin, Index end, const Group &left, const Group &right, Index stride, Scalar *sums)
{
  T gram[N][M] = {};
  for (Index row = begin; row < end; row += kLanes<T>) {
    T v[M];
    UNROLLED (int i = 0; i < M; ++i) fetchRun(left.vector + i * stride + row);
    UNROLLED (int i = 0; i < M; ++i) v[i] = PetscConj(loadOnce<T>(left.vector + i * stride + row));
    UNROLLED (int j = 0; j < N; ++j) {
      const T image = loadOnce<T>(right.image + j * stride + row);
      UNROLLED (int i = 0; i < M; ++i) gram[j][i] += v[i] * image;
    }
  }
  UNROLLED (int j = 0; j < N; ++j)
    UNROLLED (int i = 0; i < M; ++i) accumulate(sums, Shape::gram(left.first + i, right.first + j), gram[j][i]);
}

inline Group groupAt(const Columns &columns, Shape shape, int first, int most)
{
  const bool  old    = first < shape.history;
  const int   left   = (old ? shape.history : shape.columns()) - first;
  const Index offset = (old ? first : first - shape.history) * columns.stride;
  return {(old ? columns.direction : columns.basis) + offset, (old ? columns.directionImage : columns.image) + offset, first,
          left < most ? left : most};
}

template <class T>
void productRows(Index begin, Index end, const Columns &columns, Shape shape, int first, int last, Scalar *sums)
{
  for (int j = first; j < last;) {
    const Group right = groupAt(columns, shape, j, kTileColumns);
    specialise<kTileColumns>(right.count, [&](auto n) {
      diagonalTile<T, n()>(begin, end, right, columns, shape, sums);
      for (int i = 0; i < j;) {
        const Group left = groupAt(columns, shape, i, kTileRows);
        specialise<kTileRows>(left.count,
                              [&](auto m) { fullTile<T, m(), decltype(n)::value>(begin, end, left, right, columns.stride, sums); });
        i += left.count;
      }
    });
    j += right.count;
  }
  if (last < shape.columns()) return;
  T norm{};
  for (Index row = begin; row < end; row += kLanes<T>)
    norm += PetscConj(load<T>(columns.normLeft + row)) * load<T>(columns.normRight + row);
  accumulate(sums, shape.norm(), norm);
}

void products(Index begin, Index end, const Columns &columns, Shape shape, int first, int last, Scalar *sums)
{
  const Index packed = packedEnd(begin, end);
  for (Index row = begin; row < packed; row += kRunRows)
    productRows<Pack>(row, row + kRunRows < packed ? row + kRunRows : packed, columns, shape, first, last, sums);
  if (packed < end) productRows<Scalar>(packed, end, columns, shape, first, last, sums);
}

void update(Index begin, Index end, const Columns &columns, const Update &update, const NullShare &share)
{
  constexpr int kNarrow = 6; // the columns for which two registers of rows fit any processor
  const Side sides[] = {{columns.basis, columns.direction, nullptr, share}, {columns.image, columns.directionImage, columns.residual, {}}};
  for (const Side &side : sides) {
    Index last = packedEnd(begin, end, update.shape.width > kNarrow ? 4 : 2);
    if (update.shape.width > kNarrow) {
      WideUpdate<Pack, 4>(side, columns.stride, update).run(begin, last);
      WideUpdate<Pack, 1>(side, columns.stride, update).run(last, packedEnd(begin, end));
      last = packedEnd(begin, end);
    } else
      specialise<kNarrow>(update.shape.width, [&](auto n) {
        if (update.shape.history == n() && !update.keep) updateRows<Pack, n(), 2, true>(begin, last, side, columns.stride, update);
        else updateRows<Pack, n(), 2, false>(begin, last, side, columns.stride, update);
      });
    WideUpdate<Scalar, 1>(side, columns.stride, update).run(last, end);
  }
}

// Covers the rows with calls of body(first, last, a value of the type to work in, how many of those to take at a time)
template <int Packs, class Body>
INLINED void forPacks(Index begin, Index end, const Body &body)
{
  const Index last = packedEnd(begin, end, Packs);
  body(begin, last, Pack{}, std::integral_constant<int, Packs>{});
  if (last < end) body(last, end, Scalar{}, std::integral_constant<int, 1>{});
}

// For N norms
template <class T, int N>
void intermediateRows(Index begin, Index end, const Columns &columns, const Update &update, Scalar *sums)
{
  const Index             stride = columns.stride;
  const Scalar           *q = columns.direction + update.keep * stride, *image = columns.directionImage + update.keep * stride;
  const IntermediateNorms intermediate = update.intermediate;
  const auto              length       = update.pendingX.length;
  T                       squares[N]   = {};
  for (Index row = begin; intermediate.kind == IntermediateNorms::kPreconditioned && row < end; row += kLanes<T>)
    UNROLLED (int j = 1; j <= N; ++j) {
      const T z = intermediate.own[j] * load<T>(q + j * stride + row) + intermediate.before[j] * load<T>(q + (j - 1) * stride + row);
      squares[j - 1] += PetscConj(z) * z;
    }
  for (Index row = begin; intermediate.kind == IntermediateNorms::kResidual && row < end; row += kLanes<T>) {
    T r = load<T>(columns.residual + row);
    UNROLLED (int j = N; j >= 1; --j) {
      r += length[j] * load<T>(image + j * stride + row);
      squares[j - 1] += PetscConj(r) * r;
    }
  }
  UNROLLED (int j = 0; j < N; ++j) accumulate(sums, j, squares[j]);
}

void intermediate(Index begin, Index end, const Columns &columns, const Update &update, Scalar *sums)
{
  specialise<kMaxS - 1>(update.shape.width - 1, [&](auto n) {
    intermediateRows<Pack, n()>(begin, packedEnd(begin, end), columns, update, sums);
    if (packedEnd(begin, end) < end) intermediateRows<Scalar, n()>(packedEnd(begin, end), end, columns, update, sums);
  });
}

void advance(Index begin, Index end, const Scalar *directions, Index stride, const PendingUpdate &given, const Scalar *from, Scalar *to)
{
  const PendingUpdate pendingX = given;
  forPacks<4>(begin, end, [&](Index first, Index last, auto zero, auto packs) {
    using T         = decltype(zero);
    constexpr int P = packs();
    for (Index row = first; row < last; row += packs() * kLanes<T>) {
      T x[P];
      UNROLLED (Index p = 0; p < P; ++p) x[p] = load<T>(from + row + p * kLanes<T>);
      for (int j = pendingX.done; j < pendingX.steps; ++j) {
        const Scalar *direction = directions + (pendingX.first + j) * stride + row;
        UNROLLED (Index k = 0; k < P * kLanes<T>; k += kSliceRows) __builtin_prefetch(direction + k + 4 * kUpdateAhead);
        UNROLLED (Index p = 0; p < P; ++p) x[p] += pendingX.length[j] * load<T>(direction + p * kLanes<T>);
      }
      UNROLLED (Index p = 0; p < P; ++p) store(to + row + p * kLanes<T>, x[p]);
    }
  });
}

void dot(Index begin, Index end, const Scalar *left, const Scalar *right, Scalar *sum)
{
  forPacks<4>(begin, end, [&](Index first, Index last, auto zero, auto packs) {
    using T                = decltype(zero);
    constexpr int P        = packs();
    T             parts[P] = {};
    for (Index row = first; row < last; row += packs() * kLanes<T>)
      UNROLLED (Index p = 0; p < P; ++p) parts[p] += PetscConj(load<T>(left + row + p * kLanes<T>)) * load<T>(right + row + p * kLanes<T>);
    UNROLLED (Index p = 1; p < P; ++p) parts[0] += parts[p];
    accumulate(sum, 0, parts[0]);
  });
}

} // namespace

const Kernels SSTEPCG_JOIN(SSTEPCG_SIMD, Kernels) = {products, update, intermediate, advance, dot};

} // namespace sstepcg
