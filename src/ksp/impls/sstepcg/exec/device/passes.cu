// Products with a sparse matrix, each joined to the vector work after it.
//
// A thread loads a batch of entries into registers before it uses any, so that their loads are in flight together. The launch bounds
// leave it the registers for that: without them the compiler aims at full occupancy, and waits for each load before the next.
#include "sparse.cuh"

#include <type_traits>

namespace sstepcg::device {
namespace {

constexpr int kBlocksEach = 4, kListThreads = 512;

// A complex number takes twice the registers.
template <class T>
constexpr int kBlocksOf = sizeof(T) > sizeof(double) ? kBlocksEach / 2 : kBlocksEach;

// One of some interleaved vectors
template <class T>
struct Input {
  const T *entries;
  int      bits;

  __device__ T     operator[](Rows row) const { return entries[row << bits]; }
  __device__ Input operator+(Rows rows) const { return {entries + (rows << bits), bits}; }
};

// The products of a row's entries from `next` to `end`, in steps of `lanes`
template <class Value, class T, class Column>
__device__ T addEntries(const Value *values, Input<T> input, int next, int end, int lanes, const Column &columnAt)
{
  T sum{};
#pragma unroll 1
  for (; next < end; next += kTurnEntries * lanes) {
    T   value[kTurnEntries], factor[kTurnEntries];
    int column[kTurnEntries];
#pragma unroll
    for (int k = 0; k < kTurnEntries; ++k) {
      const int entry = next + k * lanes;
      column[k]       = entry < end ? columnAt(entry) : -1;
      value[k]        = entry < end ? T{values[entry]} : T{};
    }
#pragma unroll
    for (int k = 0; k < kTurnEntries; ++k) factor[k] = column[k] < 0 ? T{} : input[column[k]];
#pragma unroll
    for (int k = 0; k < kTurnEntries; ++k) sum = multiplyAdd(value[k], factor[k], sum);
  }
  return sum;
}

template <class T, class Value>
__device__ T shareOfRow(const Matrix<T> &A, const Value *values, Input<T> input, Rows row, int lane)
{
  const Rows         start  = startOf(A.pattern, row);
  const int          length = static_cast<int>(startOf(A.pattern, row + 1) - start), lanes = 1 << A.pattern.laneBits;
  const std::int32_t base = A.shortColumns.bases ? A.shortColumns.bases[row / kWarp] : -1;
  if (base < 0) return addEntries(values + start, input, lane, length, lanes, [&](int k) { return columnOf(A.pattern, start + k); });
  const std::uint16_t *near = A.shortColumns.near + start;
  return addEntries(values + start, input + base, lane, length, lanes, [&](int k) { return static_cast<int>(near[k]); });
}

// With `Mirrored`, the row's entry on the main diagonal is given, and each diagonal above that also stands for its mirror image. The
// threads of earlier rows have just read that part of it, so it comes from the cache.
template <bool Mirrored, class T, class Value>
__device__ T addDiagonals(const Matrix<T> &A, const Value *values, Input<T> input, unsigned row, T main)
{
  constexpr int  kBatch = Mirrored ? 4 : 8;
  const unsigned rows   = A.pattern.rows;
  const Rows     stride = diagonalStride(rows);
  const T        own    = Mirrored ? input[row] : T{};
  T              sum{};
#pragma unroll 1
  for (int first = Mirrored; first < A.diagonals.count; first += kBatch) {
    T        value[kBatch][1 + Mirrored], factor[kBatch][1 + Mirrored];
    unsigned offset[kBatch];
#pragma unroll
    for (int k = 0; k < kBatch; ++k) offset[k] = first + k < A.diagonals.count ? A.diagonals.offsets[first + k] : rows;
#pragma unroll
    for (int k = 0; k < kBatch; ++k) {
      const Value *diagonal = values + (first + k) * stride;
#pragma unroll
      for (int side = 0; side <= Mirrored; ++side) {
        const unsigned column = side ? row - offset[k] : row + offset[k]; // which wraps round if it is negative
        value[k][side]        = column < rows ? T{diagonal[side ? column : row]} : T{};
        factor[k][side]       = column < rows ? input[column] : T{};
      }
    }
#pragma unroll
    for (int k = 0; k < kBatch; ++k)
#pragma unroll
      for (int side = 0; side <= Mirrored; ++side)
        sum = multiplyAdd(side ? conjugate(value[k][side]) : value[k][side], factor[k][side], sum);
  }
  return Mirrored ? multiplyAdd(main, own, sum) : sum;
}

// A row of a pass's vectors. They are loaded first, so that they arrive while the product is formed.
template <class T>
struct Operands {
  T inverse{}, terms[Pass<T>::kTerms]{};

  __device__ void load(const Pass<T> &pass, Rows row, Rows entry)
  {
    if (pass.inverse) inverse = pass.inverse[row];
#pragma unroll
    for (int k = 0; k < Pass<T>::kTerms; ++k)
      if (pass.terms[k]) terms[k] = pass.terms[k][entry];
  }

  __device__ void store(const Pass<T> &pass, Rows entry, T product) const
  {
    if (pass.image) pass.image[entry] = pass.addsToImage ? pass.image[entry] + product : product;
    if (!pass.out) return;
    T sum = pass.scale * product;
    if (pass.inverse || pass.divides) sum = multiplyAdd(inverse, sum, T{});
#pragma unroll
    for (int k = 0; k < Pass<T>::kTerms; ++k) sum = sum + pass.factors[k] * terms[k];
    pass.out[entry] = sum;
  }
};

// All threads of a warp must call it.
template <Layout Kind, class T, class Value>
__device__ void runThreadOn(const Pass<T> &pass, const Value *values, Rows thread)
{
  const Matrix<T> &A    = pass.A;
  const int        bits = Kind == Layout::kRows ? A.pattern.laneBits : 0, lane = static_cast<int>(thread) & ((1 << bits) - 1);
  const int        vector = static_cast<int>(thread >> bits) & ((1 << pass.bits) - 1);
  const Rows       row    = thread >> (bits + pass.bits);
  const bool       inside = row < A.pattern.rows, writes = inside && !lane;
  const Rows       target = Kind == Layout::kRows && A.list && writes ? A.list[row] : row, entry = (target << pass.bits) + vector;
  const Input<T>   input{pass.input + vector, pass.inputBits};
  Operands<T>      operands;
  T                product{};

  if (writes) operands.load(pass, target, entry);
  if constexpr (Kind == Layout::kRows) product = sumOfLanes(inside ? shareOfRow(A, values, input, row, lane) : T{}, 1 << bits);
  else if constexpr (Kind == Layout::kNone) product = inside && pass.input ? input[row] : T{};
  else if (inside) {
    constexpr bool kMirrored = Kind == Layout::kUpperDiagonals;
    const T        main      = kMirrored ? T{values[row]} : T{};
    product                  = addDiagonals<kMirrored>(A, values, input, static_cast<unsigned>(row), main);
    if (kMirrored && pass.divides) operands.inverse = inverseOfRealPart(main);
  }
  if (writes) operands.store(pass, entry, product);
}

template <Layout Kind, class T>
__device__ void runThread(const Pass<T> &pass, Rows thread)
{
  if constexpr (Kind != Layout::kNone && std::is_same_v<T, double>)
    if (pass.A.floats) return runThreadOn<Kind>(pass, pass.A.floats, thread);
  runThreadOn<Kind>(pass, pass.A.values, thread);
}

// A thread of a row has few loads in flight, and so needs few registers and many neighbours.
template <Layout Kind, class T>
__global__ void __launch_bounds__(kThreads, Kind == Layout::kRows ? 3 * kBlocksOf<T> / 2 : kBlocksOf<T>) passKernel(const Pass<T> pass)
{
  runThread<Kind>(pass, threadRow());
}

template <Layout Kind, class T>
__global__ void __launch_bounds__(kThreads, kBlocksOf<T>) sideBySideKernel(const PassList<T> list)
{
  runThread<Kind>(list.passes[blockIdx.x % list.count], Rows{blockIdx.x / list.count} * kThreads + threadIdx.x);
}

// Returns body(the layout as a constant)
template <class Body>
Error withLayout(Layout layout, const Body &body)
{
  if (layout == Layout::kRows) return body(std::integral_constant<Layout, Layout::kRows>{});
  if (layout == Layout::kDiagonals) return body(std::integral_constant<Layout, Layout::kDiagonals>{});
  if (layout == Layout::kUpperDiagonals) return body(std::integral_constant<Layout, Layout::kUpperDiagonals>{});
  return body(std::integral_constant<Layout, Layout::kNone>{});
}

// A pass reads what earlier ones wrote, so no vector may be declared __restrict__ or go through __ldg().
template <class T>
__global__ void __launch_bounds__(kListThreads *kBlocksOf<T> / kBlocksEach, 1) passListKernel(const PassList<T> list)
{
  for (int k = 0; k < list.count; ++k) {
    const Pass<T> pass    = list.passes[k];
    const Rows    threads = diagonalStride(pass.threads()); // in whole warps
    for (Rows thread = threadIdx.x; thread < threads; thread += blockDim.x) {
      if (pass.A.layout == Layout::kRows) runThread<Layout::kRows>(pass, thread);
      else if (pass.A.layout == Layout::kDiagonals) runThread<Layout::kDiagonals>(pass, thread);
      else if (pass.A.layout == Layout::kUpperDiagonals) runThread<Layout::kUpperDiagonals>(pass, thread);
      else runThread<Layout::kNone>(pass, thread);
    }
    __syncthreads();
  }
}

} // namespace

template <class T>
Error run(const Queue &queue, const Pass<T> &pass)
{
  return withLayout(pass.A.layout, [&](auto kind) {
    return launchThreads(queue, pass.threads(), passKernel<decltype(kind)::value, Native<T>>, nativeCopy(pass));
  });
}

template <class T>
Error runSideBySide(const Queue &queue, const PassList<T> &list)
{
  const Rows threads = Rows{blocksFor(list.passes[0].threads(), kThreads)} * kThreads * list.count;
  return withLayout(list.passes[0].A.layout, [&](auto kind) {
    return launchThreads(queue, threads, sideBySideKernel<decltype(kind)::value, Native<T>>, nativeCopy(list));
  });
}

template <class T>
Error run(const Queue &queue, const PassList<T> &list)
{
  passListKernel<Native<T>><<<1, kListThreads * kBlocksOf<T> / kBlocksEach, 0, queue.stream>>>(nativeCopy(list));
  return lastError();
}

using Z = std::complex<double>;
template Error run(const Queue &, const Pass<double> &);
template Error run(const Queue &, const Pass<Z> &);
template Error run(const Queue &, const PassList<double> &);
template Error run(const Queue &, const PassList<Z> &);
template Error runSideBySide(const Queue &, const PassList<double> &);
template Error runSideBySide(const Queue &, const PassList<Z> &);

} // namespace sstepcg::device
