#include "block_kernels.hpp"
#include "pack.hpp"
#include "row_kernels.hpp"

namespace sstepcg {
namespace {

using Sums = Pack[kSlicePacks];

// A view whose entries have a known type
template <class Value>
struct Sliced : SlicedView {
  const Value *entries, *banded;
};

// Calls body(a copy of the view, which no store can alias)
template <class Body>
INLINED void withType(const SlicedView &matrix, const Body &body)
{
  if constexpr (!PetscDefined(USE_COMPLEX))
    if (matrix.values.floats) return body(Sliced<float>{matrix, matrix.values.floats, matrix.band.floats});
  body(Sliced<Scalar>{matrix, matrix.values.scalars, matrix.band.scalars});
}

// Entries at the offsets of type Offset that `bytes` holds. Plain loads match the gather instructions
// at their best, and beat them by far on the many processors whose microcode slows those.
template <class Offset, int... Lane>
INLINED Pack gather(const Scalar *from, const char *bytes, std::integer_sequence<int, Lane...>)
{
  constexpr int kInWord = std::is_same_v<Offset, std::uint16_t> ? 2 : 1; // loads are scarcer than shifts, so one serves several offsets
  const auto    entry   = [&](int lane) {
    std::conditional_t<(kLanes<Pack> > 1), std::uint32_t, Offset> word;
    __builtin_memcpy(&word, bytes + lane / kInWord * sizeof word, sizeof word);
    const int half = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ || kLanes<Pack> == 1 ? lane % kInWord : kInWord - 1 - lane % kInWord;
    return from[static_cast<Offset>(word >> (16 * half))];
  };
  return Pack{entry(Lane)...};
}

// How many bytes ahead the matrix is fetched
constexpr Index kAhead = 2048;
// A band is many streams, each of which is fetched a few lines ahead, straight into the first-level cache.
constexpr Index kBandAhead = Index{4} * kSliceRows;

// What only passes goes straight to the first-level cache, which has room for less of it.
INLINED void fetch(const void *address, Index bytesAhead, bool passing)
{
  if (passing) __builtin_prefetch(static_cast<const char *>(address) + bytesAhead / 2, 0, 0);
  else prefetch(address, bytesAhead);
}

// The values are stored in the order of a pass, and the indices in that of the rows.
template <class Offset, int Direction, class Value>
INLINED void multiplyGathered(int slots, const Value *values, const std::int32_t *indices, const Scalar *x, bool passing, Sums &sum)
{
  const char *bytes = reinterpret_cast<const char *>(indices);
  for (int slot = 0; slot < slots; ++slot) {
    fetch(values, kAhead, passing);
    fetch(bytes, Direction * kAhead, passing);
    UNROLLED (int p = 0; p < kSlicePacks; ++p, values += kLanes<Pack>, bytes += kLanes<Pack> * sizeof(Offset))
      sum[p] += load<Pack>(values) * gather<Offset>(x, bytes, std::make_integer_sequence<int, kLanes<Pack>>{});
  }
}

template <int Direction = 1, class Value>
INLINED void multiplySlice(const Sliced<Value> &matrix, Index row, const Scalar *x, Sums &sum)
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const Value        *values  = matrix.entries + Index{slice.values} * kSliceRows;
  const std::int32_t *indices = matrix.indices + slice.indices;
  if (slice.kind == Slice::kNear)
    multiplyGathered<std::uint16_t, Direction>(slice.slots, values, indices, x + slice.base, matrix.passing, sum);
  else if (slice.kind == Slice::kFar)
    multiplyGathered<std::uint32_t, Direction>(slice.slots, values, indices, x + slice.base, matrix.passing, sum);
  else
    for (int slot = 0; slot < slice.slots; ++slot) {
      fetch(values, kAhead, matrix.passing);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p, values += kLanes<Pack>)
        sum[p] += load<Pack>(values) * load<Pack>(x + (row + indices[slot] + p * kLanes<Pack>));
    }
}

// Slices with the same diagonals go this many at a time, which shares the indices and hides the latency of the sums.
constexpr int kGroupSlices = kSlicePacks > 4 ? 1 : kSlicePacks > 2 ? 2 : 4;

INLINED bool sameDiagonals(const Slice *slices)
{
  bool same = slices[0].kind == Slice::kDiagonal;
  for (int k = 1; k < kGroupSlices; ++k)
    same &= (slices[k].indices == slices[0].indices) & (slices[k].slots == slices[0].slots) & (slices[k].kind == Slice::kDiagonal);
  return same;
}

template <class Value>
INLINED void multiplyGroup(const Sliced<Value> &matrix, Index row, const Scalar *x, Sums (&sum)[kGroupSlices])
{
  const Slice        *slices  = matrix.slices + row / kSliceRows;
  const std::int32_t *indices = matrix.indices + slices->indices;
  const Value        *values[kGroupSlices];
  UNROLLED (Index k = 0; k < kGroupSlices; ++k) values[k] = matrix.entries + Index{slices[k].values} * kSliceRows;
  for (Index slot = 0, slots = slices->slots; slot < slots; ++slot) {
    const Scalar *from = x + (row + indices[slot]);
    UNROLLED (Index k = 0; k < kGroupSlices; ++k) {
      fetch(values[k] + slot * kSliceRows, kAhead, matrix.passing);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p)
        sum[k][p] += load<Pack>(values[k] + slot * kSliceRows + p * kLanes<Pack>) * load<Pack>(from + k * kSliceRows + p * kLanes<Pack>);
    }
  }
}

// For N slices with the same diagonals. One after another is faster than side by side, which asks for each stream in bursts.
template <int N, class Value>
INLINED void multiplyBand(const Sliced<Value> &matrix, Index row, const Scalar *x, Sums (&sum)[N])
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const std::int32_t *indices = matrix.indices + slice.indices, *places = matrix.places + slice.indices;
  const Index         slots = slice.slots;
  UNROLLED (Index k = 0; k < N; ++k) {
    const Value *const  band = matrix.banded + row + k * kSliceRows;
    const Scalar *const from = x + row + k * kSliceRows;
    const auto          add  = [&](Index slot, Sums &to) __attribute__((always_inline)) {
      __builtin_prefetch(band + places[slot] + kBandAhead);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p)
        to[p] += load<Pack>(band + places[slot] + p * kLanes<Pack>) * load<Pack>(from + indices[slot] + p * kLanes<Pack>);
    };
    Sums odd = {};
    if (slots % 2) add(0, odd);
    for (Index slot = slots % 2; slot < slots; slot += 2) {
      add(slot, sum[k]);
      add(slot + 1, odd);
    }
    UNROLLED (Index p = 0; p < kSlicePacks; ++p) sum[k][p] += odd[p];
  }
}

// Stores the outputs of a product, from N by P registers of its image
template <class T, int N, int P>
INLINED void finish(const FusedSpmv &product, Index row, T (&sums)[N][P])
{
  const auto each = [&](const auto &body) __attribute__((always_inline)) {
    UNROLLED (int k = 0; k < N; ++k)
      UNROLLED (int p = 0; p < P; ++p) body(row + (Index{k} * P + p) * kLanes<T>, sums[k][p]);
  };
  if (product.image) each([&](Index i, T &sum) { store(product.image + i, sum); });
  if (!product.next) return;
  if (product.scaling) each([&](Index i, T &sum) { sum *= load<T>(product.scaling + i); });
  each([&](Index, T &sum) { sum *= product.scale; });
  UNROLLED (int t = 0; t < FusedSpmv::kTerms; ++t)
    if (const Term &term = product.terms[t]; term.vector) each([&](Index i, T &sum) { sum += term.factor * load<T>(term.vector + i); });
  each([&](Index i, T &sum) { store(product.next + i, sum); });
}

template <class T, int P>
INLINED void combineRows(Index begin, Index end, const FusedSpmv &product)
{
  for (Index row = begin; row < end; row += P * kLanes<T>) {
    T values[1][P];
    UNROLLED (Index p = 0; p < P; ++p) values[0][p] = load<T>(product.input + row + p * kLanes<T>);
    finish(product, row, values);
  }
}

void combine(Index begin, Index end, const FusedSpmv &arguments)
{
  constexpr int   kPacks  = 4;
  const FusedSpmv product = arguments; // a copy, which the stores cannot alias
  combineRows<Pack, kPacks>(begin, packedEnd(begin, end, kPacks), product);
  combineRows<Scalar, 1>(packedEnd(begin, end, kPacks), end, product);
}

template <class Value>
INLINED void multiplyRows(Index begin, Index end, const Sliced<Value> &matrix, const FusedSpmv &arguments)
{
  constexpr Index kGroupRows = Index{kGroupSlices} * kSliceRows;
  const FusedSpmv product    = arguments;
  for (Index row = begin; row < end;) {
    if (row + kGroupRows <= end && sameDiagonals(matrix.slices + row / kSliceRows)) {
      Sums sum[kGroupSlices]; // "= {}" can become a slow string instruction
      UNROLLED (int k = 0; k < kGroupSlices * kSlicePacks; ++k) sum[k / kSlicePacks][k % kSlicePacks] = Pack{};
      if (matrix.banded) multiplyBand(matrix, row, product.input, sum);
      else multiplyGroup(matrix, row, product.input, sum);
      finish(product, row, sum);
      row += kGroupRows;
    } else {
      Sums sum[1] = {};
      if (matrix.banded && matrix.slices[row / kSliceRows].kind == Slice::kDiagonal) multiplyBand(matrix, row, product.input, sum);
      else multiplySlice(matrix, row, product.input, sum[0]);
      finish(product, row, sum);
      row += kSliceRows;
    }
  }
}

void multiply(Index begin, Index end, const SlicedView &operand, const FusedSpmv &product)
{
  withType(operand, [&](const auto &matrix) __attribute__((always_inline)) { multiplyRows(begin, end, matrix, product); });
}

void multiplyDescending(Index rows, const SlicedView &operand, const FusedSpmv &arguments)
{
  withType(operand, [rows, product = arguments](const auto &matrix) __attribute__((always_inline)) {
    for (Index row = rows - kSliceRows; row >= 0; row -= kSliceRows) {
      Sums sum[1] = {};
      multiplySlice<-1>(matrix, row, product.input, sum[0]);
      finish(product, row, sum);
    }
  });
}

// Solves for one slice, given its t. Only a chain is serial, and the next slice's sums overlap it.
template <int Direction, class Value>
INLINED void solveSlice(const Triangle &triangle, const Sliced<Value> &far, Index row, Sums &sum, Scalar *y, Scalar &neighbour)
{
  constexpr Index kLast    = Direction > 0 ? kSliceRows - 1 : 0;
  const Coupling  coupling = triangle.couplings[row / kSliceRows];
  const Scalar   *values   = triangle.values + Index{coupling.values} * kSliceRows;
  Scalar          t[kSliceRows];

  multiplySlice<Direction>(far, row, y, sum);
  UNROLLED (Index p = 0; p < kSlicePacks; ++p) store(t + p * kLanes<Pack>, sum[p]);
  if (coupling.kind == Coupling::kChain) {
    prefetch(values, kAhead / 2);
    UNROLLED (Index k = 0; k < kSliceRows; ++k) {
      const Index lane = Direction > 0 ? k : kSliceRows - 1 - k;
      y[row + lane] = neighbour = t[lane] + values[lane] * neighbour;
    }
    return;
  }
  if (coupling.kind == Coupling::kInverse)
    UNROLLED (Index p = 0; p < kSlicePacks; ++p) {
      Pack halves[2] = {};
      UNROLLED (Index column = 0; column < kSliceRows; ++column)
        if (Direction > 0 ? column < (p + 1) * kLanes<Pack> : column >= p * kLanes<Pack>)
          halves[column % 2] += load<Pack>(values + column * kSliceRows + p * kLanes<Pack>) * t[column];
      sum[p] = halves[0] + halves[1];
    }
  UNROLLED (Index p = 0; p < kSlicePacks; ++p) store(y + row + p * kLanes<Pack>, sum[p]);
  neighbour = y[row + kLast];
}

void forward(Index rows, const Triangle &arguments, const Scalar *t, Scalar *y)
{
  const Triangle lower     = arguments;
  Scalar         neighbour = 0;
  withType(lower.far, [&](const auto &far) __attribute__((always_inline)) {
    for (Index row = 0; row < rows; row += kSliceRows) {
      Sums sum;
      prefetch(t + row, kAhead / 2);
      prefetch(y + row, kAhead / 2);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p) sum[p] = load<Pack>(t + row + p * kLanes<Pack>);
      solveSlice<1>(lower, far, row, sum, y, neighbour);
    }
  });
}

void backward(Index rows, const Triangle &arguments, const Scalar *scaling, const Scalar *t, Scalar *y)
{
  const Triangle upper     = arguments;
  Scalar         neighbour = 0;
  withType(upper.far, [&](const auto &far) __attribute__((always_inline)) {
    for (Index row = rows - kSliceRows; row >= 0; row -= kSliceRows) {
      Sums sum;
      prefetch(scaling + row, -kAhead / 2);
      prefetch(t + row, -kAhead / 2);
      UNROLLED (Index p = 0; p < kSlicePacks; ++p)
        sum[p] = load<Pack>(scaling + row + p * kLanes<Pack>) * load<Pack>(t + row + p * kLanes<Pack>);
      solveSlice<-1>(upper, far, row, sum, y, neighbour);
    }
  });
}

} // namespace

const SparseKernels SSTEPCG_JOIN(SSTEPCG_SIMD, SparseKernels) = {combine,     multiply,      multiplyDescending, forward,
                                                                 backward,    multiplyUpper, addBlocks,          addBlocksTransposed,
                                                                 solveBlocks, scaleBlocks,   kRowKernels};

} // namespace sstepcg
