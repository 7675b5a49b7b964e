// Compiled once for each instruction set, with SSTEPCG_KERNELS naming the table. The linker keeps one
// copy of an inline function, which might be the AVX-512 one: so everything here has internal linkage,
// and the build always optimises this file, which inlines the accessors of the headers.
#include "kernels.hpp"

#include <utility>

namespace sstepcg {
namespace {

#if defined(__AVX512F__)
constexpr int            kRegisterBytes = 64, kRegisters = 32;
constexpr KSPSStepCGSIMD kSIMD = KSP_SSTEPCG_SIMD_AVX512;
#elif defined(__AVX2__)
constexpr int            kRegisterBytes = 32, kRegisters = 16;
constexpr KSPSStepCGSIMD kSIMD = KSP_SSTEPCG_SIMD_AVX2;
#else
constexpr int            kRegisterBytes = 16, kRegisters = 16;
constexpr KSPSStepCGSIMD kSIMD = KSP_SSTEPCG_SIMD_BASELINE;
#endif

// A register of consecutive rows. Each kernel runs on Pack, and on Scalar for the rows left over.
#if defined(PETSC_USE_REAL_DOUBLE) && !defined(PETSC_USE_COMPLEX)
using Pack = double __attribute__((vector_size(kRegisterBytes)));
typedef Pack UnalignedPack __attribute__((aligned(sizeof(double))));
#else
using Pack          = Scalar;
using UnalignedPack = Scalar;
#endif
template <class T>
constexpr int kLanes = sizeof(T) == sizeof(Scalar) ? 1 : kRegisterBytes / sizeof(Scalar);

template <class T>
inline T load(const Scalar *from)
{
  if constexpr (kLanes<T> == 1) return *from;
  else return *reinterpret_cast<const UnalignedPack *>(from);
}

template <class T>
inline void store(Scalar *to, const T &value)
{
  if constexpr (kLanes<T> == 1) *to = value;
  else *reinterpret_cast<UnalignedPack *>(to) = value;
}

// A loop of a fixed length, unrolled early enough for the arrays that it indexes to live in registers
#define UNROLLED _Pragma("GCC unroll 16") for

// Entries at the offsets of type Offset that `bytes` holds. Plain loads match the gather instructions
// at their best, and beat them by far on the many processors whose microcode slows those.
template <class Offset, int... Lane>
inline Pack gather(const Scalar *from, const char *bytes, std::integer_sequence<int, Lane...>)
{
  const auto entry = [&](int lane) {
    Offset offset;
    __builtin_memcpy(&offset, bytes + lane * sizeof offset, sizeof offset);
    return from[offset];
  };
  return Pack{entry(Lane)...};
}

// The end of the whole groups of `packs` packs among the rows
inline Index packedEnd(Index begin, Index end, Index packs = 1)
{
  return end - (end - begin) % (packs * kLanes<Pack>);
}

template <class T>
inline T recurrence(const Recurrence &step, const T &image, const Scalar *current, const Scalar *previous)
{
  const T next = step.scale * image - step.shift * load<T>(current);
  return step.back == 0 ? next : next - step.back * load<T>(previous);
}

template <class T>
void recurRows(Index begin, Index end, Recurrence step, const Scalar *image, const Scalar *current, const Scalar *previous, Scalar *next)
{
  for (Index i = begin; i < end; i += kLanes<T>) store(next + i, recurrence(step, load<T>(image + i), current + i, previous + i));
}

void recur(Index rows, const Recurrence &step, const Scalar *image, const Scalar *current, const Scalar *previous, Scalar *next)
{
  recurRows<Pack>(0, packedEnd(0, rows), step, image, current, previous, next);
  recurRows<Scalar>(packedEnd(0, rows), rows, step, image, current, previous, next);
}

// The products are summed in tiles whose accumulators fit the registers, over runs of rows that stay in the first-level cache.
constexpr int   kTileColumns = 4;
constexpr int   kTileRows    = kRegisters >= 32 ? 4 : 2;
constexpr Index kRunRows     = 64;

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
      const T image = load<T>(group.image + j * columns.stride + row);
      v[j]          = PetscConj(load<T>(group.vector + j * columns.stride + row));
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
    UNROLLED (int i = 0; i < M; ++i) v[i] = PetscConj(load<T>(left.vector + i * stride + row));
    UNROLLED (int j = 0; j < N; ++j) {
      const T image = load<T>(right.image + j * stride + row);
      UNROLLED (int i = 0; i < M; ++i) gram[j][i] += v[i] * image;
    }
  }
  UNROLLED (int j = 0; j < N; ++j)
    UNROLLED (int i = 0; i < M; ++i) accumulate(sums, Shape::gram(left.first + i, right.first + j), gram[j][i]);
}

// Calls body(std::integral_constant<int, n>) for an n from 1 to Max
template <int Max, class Body>
inline void specialise(int n, const Body &body)
{
  if (n == Max) body(std::integral_constant<int, Max>{});
  else if constexpr (Max > 1) specialise<Max - 1>(n, body);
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

// The update acts alike on Z, Q and x, and on AZ, AQ and r.
struct Side {
  const Scalar *block;
  Scalar       *directions, *target;
  Real          sign;
};

// How many rows ahead the update asks for its many streams
constexpr Index kUpdateAhead = 32;

// Updates one in place, for a block of N columns, P registers of rows at a time, which share the loads of the
// coefficients. If `Steady`, the block replaces as many directions as it has columns.
template <class T, int N, int P, bool Steady>
void updateRows(Index begin, Index end, const Side side, Index stride, const Update &__restrict update)
{
  const int history = Steady ? N : update.shape.history, keep = Steady ? 0 : update.keep, dropped = history - keep;

  for (Index row = begin; row < end; row += P * kLanes<T>) {
    const auto at = [&](auto *columns, int j, int k) { return columns + j * stride + row + Index{k} * kLanes<T>; };
    T          y[P][N], q[P], change[P];
    UNROLLED (int j = 0; j < N; ++j) {
      __builtin_prefetch(at(side.block, j, 0) + kUpdateAhead);
      __builtin_prefetch(at(side.directions, j, 0) + kUpdateAhead);
    }
    __builtin_prefetch(at(side.target, 0, 0) + kUpdateAhead);
    UNROLLED (int j = 0; j < N; ++j)
      UNROLLED (int k = 0; k < P; ++k) y[k][j] = load<T>(at(side.block, j, k));
    for (int i = 0; i < history; ++i) {
      UNROLLED (int k = 0; k < P; ++k) q[k] = load<T>(at(side.directions, i, k));
      UNROLLED (int j = 0; j < N; ++j)
        UNROLLED (int k = 0; k < P; ++k) y[k][j] += update.beta(i, j) * q[k];
      if (i < dropped || !dropped) continue;
      UNROLLED (int k = 0; k < P; ++k) store(at(side.directions, i - dropped, k), q[k]);
    }
    UNROLLED (int j = 0; j < N; ++j) {
      UNROLLED (int k = 0; k < P; ++k) q[k] = update.conjugator(0, j) * y[k][0];
      UNROLLED (int i = 1; i <= j; ++i)
        UNROLLED (int k = 0; k < P; ++k) q[k] += update.conjugator(i, j) * y[k][i];
      UNROLLED (int k = 0; k < P; ++k) {
        store(at(side.directions, keep + j, k), q[k]);
        change[k] = j ? change[k] + update.alpha[j] * y[k][j] : update.alpha[0] * y[k][0];
      }
    }
    UNROLLED (int k = 0; k < P; ++k) store(at(side.target, 0, k), load<T>(at(side.target, 0, k)) + side.sign * change[k]);
    __asm__ volatile("" ::: "memory"); // or the compiler broadcasts every coefficient before the loop, and spills them
  }
}

void update(Index begin, Index end, const Columns &columns, const Update &update, Scalar *x)
{
  const Side sides[] = {{columns.basis, columns.direction, x, 1}, {columns.image, columns.directionImage, columns.residual, -1}};
  specialise<kMaxS>(update.shape.width, [&](auto n) {
    constexpr int kPacks = 2 * n() + 4 <= kRegisters ? 2 : 1;
    const Index   last   = packedEnd(begin, end, kPacks);
    for (const Side &side : sides) {
      if (update.shape.history == n() && !update.keep) updateRows<Pack, n(), kPacks, true>(begin, last, side, columns.stride, update);
      else updateRows<Pack, n(), kPacks, false>(begin, last, side, columns.stride, update);
      updateRows<Scalar, n(), 1, false>(last, end, side, columns.stride, update);
    }
  });
}

void scale(Index begin, Index end, const Scalar *scaling, const Scalar *in, Scalar *out)
{
  for (Index row = begin; row < end; row += kLanes<Pack>)
    store(out + row, scaling ? load<Pack>(scaling + row) * load<Pack>(in + row) : load<Pack>(in + row));
}

constexpr int kSlicePacks = kSliceRows / kLanes<Pack>;

// The matrix is one stream, and the hardware's prefetcher keeps too few lines of one stream in flight.
constexpr Index kPrefetchBytes = 4096;

inline void prefetch(const void *address, Index ahead = 0)
{
  __builtin_prefetch(static_cast<const char *>(address) + ahead, 0, 2);
}

template <class Offset>
inline __attribute__((always_inline)) void multiplyGathered(int slots, const Scalar *values, const std::int32_t *indices, const Scalar *x,
                                                            Pack (&sum)[kSlicePacks])
{
  const char *bytes = reinterpret_cast<const char *>(indices);
  for (int slot = 0; slot < slots; ++slot) {
    prefetch(values, kPrefetchBytes);
    prefetch(bytes, kPrefetchBytes / 2);
    UNROLLED (int p = 0; p < kSlicePacks; ++p, values += kLanes<Pack>, bytes += kLanes<Pack> * sizeof(Offset))
      sum[p] += load<Pack>(values) * gather<Offset>(x, bytes, std::make_integer_sequence<int, kLanes<Pack>>{});
  }
}

inline __attribute__((always_inline)) void multiplySlice(const SlicedView &matrix, Index row, const Scalar *x, Pack (&sum)[kSlicePacks])
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const Scalar       *values  = matrix.values + slice.values * kSliceRows;
  const std::int32_t *indices = matrix.indices + slice.indices;
  if (slice.kind == Slice::kNear) multiplyGathered<std::int16_t>(slice.slots, values, indices, x + row, sum);
  else if (slice.kind == Slice::kFar) multiplyGathered<std::int32_t>(slice.slots, values, indices, x + row, sum);
  else
    for (int slot = 0; slot < slice.slots; ++slot)
      UNROLLED (Index p = 0; p < kSlicePacks; ++p, values += kLanes<Pack>)
        sum[p] += load<Pack>(values) * load<Pack>(x + (row + indices[slot] + p * kLanes<Pack>));
}

// Slices with the same diagonals go this many at a time, which shares the indices and hides the latency of the sums.
constexpr int kGroupSlices = kSlicePacks > 4 ? 1 : kSlicePacks > 2 ? 2 : 4;

inline bool sameDiagonals(const Slice *slices)
{
  bool same = slices[0].kind == Slice::kDiagonal;
  for (int k = 1; k < kGroupSlices; ++k) same &= (slices[k].indices == slices[0].indices) & (slices[k].slots == slices[0].slots);
  return same;
}

inline void multiplyGroup(const SlicedView &matrix, Index row, const Scalar *x, const Scalar *&upcoming,
                          Pack (&sum)[kGroupSlices][kSlicePacks])
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const Scalar       *values  = matrix.values + slice.values * kSliceRows;
  const std::int32_t *indices = matrix.indices + slice.indices;
  const Index         size    = Index{kSliceRows} * slice.slots;
  const Scalar       *next    = values + kGroupSlices * size;
  for (int slot = 0; slot < slice.slots; ++slot, values += kSliceRows) {
    const Scalar *from = x + (row + indices[slot]);
    if (upcoming) prefetch(upcoming += kGroupSlices * kSliceRows / kFetchRatio);
    UNROLLED (Index k = 0; k < kGroupSlices; ++k) {
      prefetch(next + (Index{kGroupSlices} * slot + k) * kSliceRows);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p)
        sum[k][p] += load<Pack>(values + k * size + p * kLanes<Pack>) * load<Pack>(from + k * kSliceRows + p * kLanes<Pack>);
    }
  }
}

// Adds the ghosts' share to the sums of N slices, and stores the results
template <int N>
inline __attribute__((always_inline)) void finishSlices(const Level &level, Index row, Pack (&sums)[N][kSlicePacks])
{
  const auto each = [&](const auto &body) __attribute__((always_inline)) {
    UNROLLED (int k = 0; k < N; ++k)
      UNROLLED (int p = 0; p < kSlicePacks; ++p) body(row + Index{k} * kSliceRows + Index{p} * kLanes<Pack>, sums[k][p]);
  };
  if (level.halo.slices)
    UNROLLED (Index k = 0; k < N; ++k) multiplySlice(level.halo, row + k * kSliceRows, level.ghosts, sums[k]);
  each([&](Index i, Pack &sum) { store(level.image + i, sum); });
  if (!level.next) return;
  if (level.scaling) each([&](Index i, Pack &sum) { sum *= load<Pack>(level.scaling + i); });
  each([&](Index i, Pack &sum) {
    store(level.next + i,
          level.step.scale * sum - level.step.shift * load<Pack>(level.current + i) - level.step.back * load<Pack>(level.previous + i));
  });
}

void level(Index begin, Index end, const Level &arguments)
{
  constexpr Index kGroupRows = Index{kGroupSlices} * kSliceRows;
  Level           level      = arguments; // a copy, which the stores cannot alias
  for (Index row = begin; row < end;) {
    if (row + kGroupRows <= end && sameDiagonals(level.local.slices + row / kSliceRows)) {
      Pack sum[kGroupSlices][kSlicePacks]; // "= {}" can become a slow string instruction
      UNROLLED (int k = 0; k < kGroupSlices * kSlicePacks; ++k) sum[k / kSlicePacks][k % kSlicePacks] = Pack{};
      multiplyGroup(level.local, row, level.current, level.upcoming, sum);
      finishSlices(level, row, sum);
      row += kGroupRows;
    } else {
      Pack sum[1][kSlicePacks] = {};
      multiplySlice(level.local, row, level.current, sum[0]);
      finishSlices(level, row, sum);
      row += kSliceRows;
    }
  }
}

} // namespace

const Kernels SSTEPCG_KERNELS = {kSIMD, recur, products, update, scale, level};

} // namespace sstepcg
