#include "block_kernels.hpp"
#include "interleave_kernels.hpp"
#include "list_kernels.hpp"
#include "pack.hpp"
#include "row_kernels.hpp"

namespace sstepcg {
namespace {

// In all that follows, R is the type of a row of the vectors, and U that of a unit.
template <class U>
using Sums = U[kSliceUnits<U>];

// "= {}" can become a slow string instruction.
template <class U, int P>
INLINED void clear(U (&sums)[P])
{
  UNROLLED (int p = 0; p < P; ++p) sums[p] = U{};
}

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
template <class U, class Offset, class R, int... Lane>
INLINED U gather(const R *from, const char *bytes, std::integer_sequence<int, Lane...>)
{
  constexpr int kInWord = std::is_same_v<Offset, std::uint16_t> ? 2 : 1; // loads are scarcer than shifts, so one serves several offsets
  const auto    entry   = [&](int lane) __attribute__((always_inline)) {
    std::conditional_t<(kUnitRows<U> > 1), std::uint32_t, Offset> word;
    __builtin_memcpy(&word, bytes + lane / kInWord * sizeof word, sizeof word);
    const int half = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ || kUnitRows<U> == 1 ? lane % kInWord : kInWord - 1 - lane % kInWord;
    return from[static_cast<Offset>(word >> (16 * half))];
  };
  return U{entry(Lane)...};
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
template <class Offset, int Direction, class Value, class R, class U, int P>
INLINED void multiplyGathered(int slots, const Value *values, const std::int32_t *indices, const R *x, bool passing, U (&sum)[P])
{
  const char *bytes = reinterpret_cast<const char *>(indices);
  for (int slot = 0; slot < slots; ++slot) {
    fetch(values, kAhead, passing);
    fetch(bytes, Direction * kAhead, passing);
    UNROLLED (int p = 0; p < P; ++p, values += kUnitRows<U>, bytes += kUnitRows<U> * sizeof(Offset))
      sum[p] += loadFactors<U>(values) * gather<U, Offset>(x, bytes, std::make_integer_sequence<int, kUnitRows<U>>{});
  }
}

// Adds a slot whose entries lie in consecutive columns
template <class Value, class R, class U, int P>
INLINED void addSlot(const Value *values, const R *x, U (&sum)[P])
{
  UNROLLED (Index p = 0; p < P; ++p) sum[p] += loadFactors<U>(values + p * kUnitRows<U>) * loadUnit<U>(x + p * kUnitRows<U>);
}

template <int Direction = 1, class Value, class R>
INLINED void multiplySlice(const Sliced<Value> &matrix, Index row, const R *x, Sums<UnitOf<R>> &sum)
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const Value        *values  = matrix.entries + Index{slice.values} * kSliceRows;
  const std::int32_t *indices = matrix.indices + slice.indices;
  if (slice.kind == Slice::kNear)
    multiplyGathered<std::uint16_t, Direction>(slice.slots, values, indices, x + slice.base, matrix.passing, sum);
  else if (slice.kind == Slice::kFar)
    multiplyGathered<std::uint32_t, Direction>(slice.slots, values, indices, x + slice.base, matrix.passing, sum);
  else
    for (int slot = 0; slot < slice.slots; ++slot, values += kSliceRows) {
      fetch(values, kAhead, matrix.passing);
      addSlot(values, x + (row + indices[slot]), sum);
    }
}

// Slices with the same diagonals go this many at a time, which shares the indices and hides the latency of the sums.
template <class U>
constexpr int kGroupSlices = kSliceUnits<U> > 4   ? 1
                             : kSliceUnits<U> > 2 ? 2
                                                  : 4;

template <int N>
INLINED bool sameDiagonals(const Slice *slices)
{
  bool same = slices[0].kind == Slice::kDiagonal;
  for (int k = 1; k < N; ++k)
    same &= (slices[k].indices == slices[0].indices) & (slices[k].slots == slices[0].slots) & (slices[k].kind == Slice::kDiagonal);
  return same;
}

template <class Value, class R, class U, int N, int P>
INLINED void multiplyGroup(const Sliced<Value> &matrix, Index row, const R *x, U (&sum)[N][P])
{
  const Slice        *slices  = matrix.slices + row / kSliceRows;
  const std::int32_t *indices = matrix.indices + slices->indices;
  const Value        *values[N];
  UNROLLED (Index k = 0; k < N; ++k) values[k] = matrix.entries + Index{slices[k].values} * kSliceRows;
  for (Index slot = 0, slots = slices->slots; slot < slots; ++slot) {
    const R *from = x + (row + indices[slot]);
    UNROLLED (Index k = 0; k < N; ++k) {
      fetch(values[k] + slot * kSliceRows, kAhead, matrix.passing);
      addSlot(values[k] + slot * kSliceRows, from + k * kSliceRows, sum[k]);
    }
  }
}

// For N slices with the same diagonals. One after another is faster than side by side, which asks for each stream in bursts.
template <class Value, class R, class U, int N, int P>
INLINED void multiplyBand(const Sliced<Value> &matrix, Index row, const R *x, U (&sum)[N][P])
{
  const Slice        &slice   = matrix.slices[row / kSliceRows];
  const std::int32_t *indices = matrix.indices + slice.indices, *places = matrix.places + slice.indices;
  const Index         slots = slice.slots;
  UNROLLED (Index k = 0; k < N; ++k) {
    const Value *const band = matrix.banded + row + k * kSliceRows;
    const R *const     from = x + row + k * kSliceRows;
    const auto         add  = [&](Index slot, Sums<U> &to) __attribute__((always_inline)) {
      __builtin_prefetch(band + places[slot] + kBandAhead);
      addSlot(band + places[slot], from + indices[slot], to);
    };
    Sums<U> odd;
    clear(odd);
    if (slots % 2) add(0, odd);
    for (Index slot = slots % 2; slot < slots; slot += 2) {
      add(slot, sum[k]);
      add(slot + 1, odd);
    }
    UNROLLED (Index p = 0; p < P; ++p) sum[k][p] += odd[p];
  }
}

// Stores the outputs of a product, from N by P units of its image
template <class U, int N, int P>
INLINED void finish(const FusedSpmv &product, Index row, U (&sums)[N][P])
{
  using R         = typename UnitTraits<U>::Row;
  const auto each = [&](const auto &body) __attribute__((always_inline)) {
    UNROLLED (int k = 0; k < N; ++k)
      UNROLLED (int p = 0; p < P; ++p) body(row + (Index{k} * P + p) * kUnitRows<U>, sums[k][p]);
  };
  if (product.image) each([&](Index i, U &sum) { storeUnit(asRows<R>(product.image) + i, sum); });
  if (!product.next) return;
  if (product.scaling) each([&](Index i, U &sum) { sum = loadFactors<U>(product.scaling + i) * sum; });
  each([&](Index, U &sum) { sum = product.scale * sum; });
  UNROLLED (int t = 0; t < FusedSpmv::kTerms; ++t)
    if (const Term &term = product.terms[t]; term.vector)
      each([&](Index i, U &sum) { sum += term.factor * loadUnit<U>(asRows<R>(term.vector) + i); });
  each([&](Index i, U &sum) { storeUnit(asRows<R>(product.next) + i, sum); });
}

// Takes whole groups of P units, and returns where they end
template <class U, int P, class R>
INLINED Index combineRows(Index row, Index end, const R *input, const FusedSpmv &product)
{
  for (; row + P * kUnitRows<U> <= end; row += P * kUnitRows<U>) {
    U values[1][P];
    UNROLLED (Index p = 0; p < P; ++p) values[0][p] = loadUnit<U>(input + row + p * kUnitRows<U>);
    finish(product, row, values);
  }
  return row;
}

template <class R>
void combine(Index begin, Index end, const FusedSpmv &arguments)
{
  constexpr int   kUnits  = 4;
  const FusedSpmv product = arguments; // a copy, which the stores cannot alias
  const R *const  input   = asRows<R>(product.input);
  combineRows<R, 1>(combineRows<UnitOf<R>, kUnits>(begin, end, input, product), end, input, product);
}

// In a band, a slice reads its own rows and those a *reach* before and after them. Its first column shows the reach, or falls short of it.
template <class R>
INLINED void fetchBand(const R *own, Index back, Index &reach)
{
  constexpr Index kRowsAhead = 384;

  reach = back > reach ? back : reach - 1;
  for (const Index front : {-reach, Index{0}, reach}) fetchRows<kSliceRows>(own + front + kRowsAhead);
}

template <class R, class Value>
INLINED void multiplyRows(Index begin, Index end, const Sliced<Value> &matrix, const FusedSpmv &arguments)
{
  using U                    = UnitOf<R>;
  constexpr int   kGroup     = kGroupSlices<U>;
  constexpr Index kGroupRows = Index{kGroup} * kSliceRows;
  const FusedSpmv product    = arguments;
  const R *const  x          = asRows<R>(product.input);
  Index           reach      = 0;
  for (Index row = begin; row < end;) {
    fetchBand(x + row, row - matrix.slices[row / kSliceRows].base, reach);
    if (kGroup > 1 && row + kGroupRows <= end && sameDiagonals<kGroup>(matrix.slices + row / kSliceRows)) {
      Sums<U> sum[kGroup];
      UNROLLED (int k = 0; k < kGroup; ++k) clear(sum[k]);
      if (matrix.banded) multiplyBand(matrix, row, x, sum);
      else multiplyGroup(matrix, row, x, sum);
      finish(product, row, sum);
      row += kGroupRows;
    } else {
      Sums<U> sum[1];
      clear(sum[0]);
      if (matrix.banded && matrix.slices[row / kSliceRows].kind == Slice::kDiagonal) multiplyBand(matrix, row, x, sum);
      else multiplySlice(matrix, row, x, sum[0]);
      finish(product, row, sum);
      row += kSliceRows;
    }
  }
}

template <class R>
void multiply(Index begin, Index end, const SlicedView &operand, const FusedSpmv &product)
{
  withType(operand, [&](const auto &matrix) __attribute__((always_inline)) { multiplyRows<R>(begin, end, matrix, product); });
}

template <class R>
void multiplyDescending(Index rows, const SlicedView &operand, const FusedSpmv &arguments)
{
  withType(operand, [rows, product = arguments](const auto &matrix) __attribute__((always_inline)) {
    for (Index row = rows - kSliceRows; row >= 0; row -= kSliceRows) {
      Sums<UnitOf<R>> sum[1];
      clear(sum[0]);
      multiplySlice<-1>(matrix, row, asRows<R>(product.input), sum[0]);
      finish(product, row, sum);
    }
  });
}

// Solves for one slice, given its t. Only a chain is serial, and the next slice's sums overlap it.
template <int Direction, class Value, class R, class U, int P>
INLINED void solveSlice(const Triangle &triangle, const Sliced<Value> &far, Index row, U (&sum)[P], R *y, R &neighbour)
{
  constexpr Index kLast = Direction > 0 ? kSliceRows - 1 : 0, kRows = kUnitRows<U>;
  const Coupling  coupling = triangle.couplings[row / kSliceRows];
  const Scalar   *values   = triangle.values + Index{coupling.values} * kSliceRows;
  R               t[kSliceRows];

  multiplySlice<Direction>(far, row, y, sum);
  UNROLLED (Index p = 0; p < P; ++p) storeUnit(t + p * kRows, sum[p]);
  if (coupling.kind == Coupling::kChain) {
    prefetch(values, kAhead / 2);
    UNROLLED (Index k = 0; k < kSliceRows; ++k) {
      const Index lane = Direction > 0 ? k : kSliceRows - 1 - k;
      y[row + lane] = neighbour = t[lane] + values[lane] * neighbour;
    }
    return;
  }
  if (coupling.kind == Coupling::kInverse)
    UNROLLED (Index p = 0; p < P; ++p) {
      U halves[2];
      clear(halves);
      UNROLLED (Index column = 0; column < kSliceRows; ++column)
        if (Direction > 0 ? column < (p + 1) * kRows : column >= p * kRows)
          halves[column % 2] += loadFactors<U>(values + column * kSliceRows + p * kRows) * t[column];
      sum[p] = halves[0] + halves[1];
    }
  UNROLLED (Index p = 0; p < P; ++p) storeUnit(y + row + p * kRows, sum[p]);
  neighbour = y[row + kLast];
}

template <class R>
void forward(Index rows, const Triangle &arguments, const Scalar *in, Scalar *out)
{
  using U                  = UnitOf<R>;
  const Triangle lower     = arguments;
  const R *const t         = asRows<R>(in);
  R *const       y         = asRows<R>(out);
  R              neighbour = {};
  withType(lower.far, [&](const auto &far) __attribute__((always_inline)) {
    for (Index row = 0; row < rows; row += kSliceRows) {
      Sums<U> sum;
      prefetch(t + row, kAhead / 2);
      prefetch(y + row, kAhead / 2);
      UNROLLED (Index p = 0; p < kSliceUnits<U>; ++p) sum[p] = loadUnit<U>(t + row + p * kUnitRows<U>);
      solveSlice<1>(lower, far, row, sum, y, neighbour);
    }
  });
}

template <class R>
void backward(Index rows, const Triangle &arguments, const Scalar *scaling, const Scalar *in, Scalar *out)
{
  using U                  = UnitOf<R>;
  const Triangle upper     = arguments;
  const R *const t         = asRows<R>(in);
  R              neighbour = {};
  withType(upper.far, [&](const auto &far) __attribute__((always_inline)) {
    for (Index row = rows - kSliceRows; row >= 0; row -= kSliceRows) {
      Sums<U> sum;
      prefetch(scaling + row, -kAhead / 2);
      prefetch(t + row, -kAhead / 2);
      UNROLLED (Index p = 0; p < kSliceUnits<U>; ++p)
        sum[p] = loadFactors<U>(scaling + row + p * kUnitRows<U>) * loadUnit<U>(t + row + p * kUnitRows<U>);
      solveSlice<-1>(upper, far, row, sum, asRows<R>(out), neighbour);
    }
  });
}

template <int Breadth, class R = Row<Breadth>>
constexpr SparseKernels kKernels = {Breadth,           combine<R>,       multiply<R>,          multiplyDescending<R>, forward<R>,
                                    backward<R>,       addList<R>,       addListTransposed<R>, scaleBlocks<R>,        interleave<Breadth>,
                                    separate<Breadth>, kBlockKernels<R>, kRowKernels<R>};

} // namespace

const SparseKernelSet SSTEPCG_JOIN(SSTEPCG_SIMD, SparseKernels) = {kKernels<1>, kKernels<2>, kKernels<4>, kKernels<kMaxBreadth>};

} // namespace sstepcg
