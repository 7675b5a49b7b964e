#include "tile.cuh"

namespace sstepcg::device {
namespace {

// The loads that a thread keeps in flight hold at least this much. An H100 reaches its bandwidth with about 24 kB in flight on each
// processor, which two thread blocks then supply.
constexpr int kBytesInFlight = 64;

// Up to this many columns, a thread has the registers for the products of all pairs, and so needs no tile.
constexpr int kFewColumns = 4;

// The place of a pair of columns, with left <= right, in an upper triangle that is stored by columns
__host__ __device__ constexpr int placeOfPair(int left, int right)
{
  return right * (right + 1) / 2 + left;
}

// The rows that a thread takes in a turn
template <class T, int Columns>
constexpr int kRowsEach = kBytesInFlight / (sizeof(T) * Columns);

// For up to `Columns` columns. Each thread sums over its own rows, and the thread block adds up those sums once, in a fixed order.
template <class T, int Columns>
__global__ void __launch_bounds__(kThreads, 2) fewProductsKernel(Rows rows, const ProductList<T> list, T *parts)
{
  constexpr int kEach = kRowsEach<T, Columns>, kPairs = placeOfPair(0, Columns);
  __shared__ T  shared[kPairs][kThreads];

  const int  thread       = static_cast<int>(threadIdx.x);
  const Rows stride       = static_cast<Rows>(gridDim.x) * kEach * kThreads;
  T          sums[kPairs] = {};
  for (Rows first = static_cast<Rows>(blockIdx.x) * kEach * kThreads + thread; first < rows; first += stride) {
    T values[kEach][Columns];
#pragma unroll
    for (int k = 0; k < kEach * Columns; ++k) {
      const int  j   = k % Columns;
      const Rows row = first + k / Columns * kThreads;

      values[k / Columns][j] = row < rows && j < list.columnCount ? list.columns[j][row] : T{};
    }
#pragma unroll
    for (int k = 0; k < kEach * Columns * Columns; ++k) {
      const int turn = k / (Columns * Columns), right = k / Columns % Columns, left = k % Columns;
      if (left <= right)
        sums[placeOfPair(left, right)] = multiplyAdd(conjugate(values[turn][left]), values[turn][right], sums[placeOfPair(left, right)]);
    }
  }

#pragma unroll
  for (int pair = 0; pair < kPairs; ++pair) shared[pair][thread] = sums[pair];
  __syncthreads();
  for (int half = kThreads / 2; half; half /= 2) {
    for (int pair = 0; thread < half && pair < kPairs; ++pair) shared[pair][thread] = shared[pair][thread] + shared[pair][thread + half];
    __syncthreads();
  }
  for (int product = thread; product < list.count; product += kThreads) {
    const int left = list.left[product], right = list.right[product];
    const T   sum = shared[placeOfPair(min(left, right), max(left, right))][0];

    parts[static_cast<std::size_t>(product) * gridDim.x + blockIdx.x] = left <= right ? sum : conjugate(sum);
  }
}

template <class T, int Columns>
Error launchFewProducts(const Queue &queue, Rows rows, const ProductList<T> &list, T *entries, int *blocks)
{
  if constexpr (Columns > 1)
    if (list.columnCount <= Columns / 2) return launchFewProducts<T, Columns / 2>(queue, rows, list, entries, blocks);
  const unsigned turns = blocksFor(rows, kRowsEach<T, Columns> * kThreads);
  return launchOneWave(queue, fewProductsKernel<T, Columns>, kThreads, turns, blocks, rows, list, entries);
}

// More columns go through a tile in shared memory, of this many rows.
template <class T, int Columns>
constexpr int kTileRows = std::max(512, kThreads *kBytesInFlight / Columns) / sizeof(T);

// The thread blocks that a processor must have the registers for
template <class T, int Columns>
constexpr int kBlocksEach = sizeof(T) == sizeof(double) && Columns <= 32 ? 3 : 1;

// The products are cut into patches of this many left columns by as many right ones. A thread keeps a patch's sums in registers, and so
// makes one load from shared memory for two multiply-adds.
constexpr int kSide = 4, kMostGroups = ProductList<double>::kColumns / kSide;
static_assert(kMostGroups * kMostGroups <= kThreads);

struct Patches {
  std::uint8_t columns[2][kMostGroups * kSide]; // the left ones and the right ones, in groups
  std::uint8_t groups[kThreads][2];             // of each patch
  std::uint8_t patchOf[ProductList<double>::kProducts], placeOf[ProductList<double>::kProducts];
  int          count;
};

template <class T>
Patches cutIntoPatches(const ProductList<T> &list)
{
  Patches patches{};
  int     listed[2] = {};
  for (int product = 0; product < list.count; ++product) {
    int index[2], patch = 0;
    for (const int side : {0, 1}) {
      std::uint8_t *const first = patches.columns[side], column = side ? list.right[product] : list.left[product];
      index[side] = static_cast<int>(std::find(first, first + listed[side], column) - first);
      if (index[side] == listed[side]) first[listed[side]++] = column;
    }
    while (patch < patches.count && (patches.groups[patch][0] != index[0] / kSide || patches.groups[patch][1] != index[1] / kSide)) ++patch;
    patches.count = std::max(patches.count, patch + 1);
    for (const int side : {0, 1}) patches.groups[patch][side] = static_cast<std::uint8_t>(index[side] / kSide);
    patches.patchOf[product] = static_cast<std::uint8_t>(patch);
    patches.placeOf[product] = static_cast<std::uint8_t>(index[0] % kSide * kSide + index[1] % kSide);
  }
  return patches;
}

// For up to `Columns` columns. A thread has all its loads of the next tile in flight while it sums over its share of the present one's rows.
template <class T, int Columns>
__global__ void __launch_bounds__(kThreads, kBlocksEach<T, Columns>)
    productsKernel(Rows rows, const ProductList<T> list, const Patches patches, T *parts)
{
  constexpr int kRows = kTileRows<T, Columns>, kGroups = kThreads / kRows, kLoads = Columns / kGroups;
  __shared__ T  tile[Columns * (kRows + 1)]; // the odd length puts the columns in different banks

  const int  thread = static_cast<int>(threadIdx.x), lane = thread % kRows, group = thread / kRows;
  const int  shares = min(kThreads / patches.count, kRows), patch = thread / shares;
  const Rows stride = static_cast<Rows>(gridDim.x) * kRows;
  int        starts[2][kSide];
  T          sums[kSide * kSide] = {}, values[kLoads];
  const auto load                = [&](Rows row) {
#pragma unroll
    for (int k = 0; k < kLoads; ++k)
      values[k] = row < rows && group + k * kGroups < list.columnCount ? list.columns[group + k * kGroups][row] : T{};
  };
#pragma unroll
  for (int k = 0; k < 2 * kSide; ++k)
    starts[k / kSide][k % kSide] = patches.columns[k / kSide][patches.groups[patch][k / kSide] * kSide + k % kSide] * (kRows + 1);

  Rows first = static_cast<Rows>(blockIdx.x) * kRows;
  for (load(first + lane); first < rows;) {
#pragma unroll
    for (int k = 0; k < kLoads; ++k) tile[(group + k * kGroups) * (kRows + 1) + lane] = values[k];
    __syncthreads();
    load((first += stride) + lane);
    for (int row = thread % shares; patch < patches.count && row < kRows; row += shares) {
      T entries[2][kSide];
#pragma unroll
      for (int k = 0; k < 2 * kSide; ++k) entries[k / kSide][k % kSide] = tile[starts[k / kSide][k % kSide] + row];
#pragma unroll
      for (int k = 0; k < kSide * kSide; ++k) sums[k] = multiplyAdd(conjugate(entries[0][k / kSide]), entries[1][k % kSide], sums[k]);
    }
    __syncthreads();
  }

  constexpr int kAtOnce = Columns * kRows / kThreads; // of a patch's sums, for which the tile has room
#pragma unroll
  for (int done = 0; done < kSide * kSide; done += kAtOnce) {
#pragma unroll
    for (int k = 0; k < kAtOnce; ++k) tile[k * kThreads + thread] = sums[done + k];
    __syncthreads();
    for (int product = thread; product < list.count; product += kThreads) {
      const int k = patches.placeOf[product] - done;
      if (k < 0 || k >= kAtOnce) continue;
      T sum{};
      for (int share = 0; share < shares; ++share) sum = sum + tile[k * kThreads + patches.patchOf[product] * shares + share];
      parts[static_cast<std::size_t>(product) * gridDim.x + blockIdx.x] = sum;
    }
    __syncthreads();
  }
}

template <class T, int Columns>
Error launchProducts(const Queue &queue, Rows rows, const ProductList<T> &list, T *entries, int *blocks)
{
  if constexpr (Columns > 16)
    if (list.columnCount <= Columns / 2) return launchProducts<T, Columns / 2>(queue, rows, list, entries, blocks);
  const unsigned tiles = blocksFor(rows, kTileRows<T, Columns>);
  return launchOneWave(queue, productsKernel<T, Columns>, kThreads, tiles, blocks, rows, list, cutIntoPatches(list), entries);
}

// A warp adds up the parts of each sum, in a fixed order.
constexpr int kWarp = 32;

template <class T>
__global__ void sumKernel(Parts<T> first, Parts<T> second, T *result)
{
  __shared__ T sums[kWarp];

  const int  thread = static_cast<int>(threadIdx.x), product = static_cast<int>(blockIdx.x);
  const bool early  = product < first.count;
  const int  length = early ? first.blocks : second.blocks;
  const T   *parts  = (early ? first.entries : second.entries) + static_cast<std::size_t>(early ? product : product - first.count) * length;
  T          sum{};
  for (int i = thread; i < length; i += kWarp) sum = sum + parts[i];
  sums[thread] = sum;
  __syncthreads();
  if (thread) return;
  for (int i = 1; i < kWarp; ++i) sum = sum + sums[i];
  result[product] = sum;
}

} // namespace

template <class T>
Error products(const Queue &queue, Rows rows, const ProductList<T> &list, Parts<T> &parts)
{
  parts.count  = list.count;
  parts.blocks = 0;
  if (!rows || !list.count) return kSuccess;
  const auto launch =
      list.columnCount <= kFewColumns ? launchFewProducts<Native<T>, kFewColumns> : launchProducts<Native<T>, ProductList<T>::kColumns>;
  return launch(queue, rows, nativeCopy(list), native(parts.entries), &parts.blocks);
}

template <class T>
Error sum(const Queue &queue, const Parts<T> &first, const Parts<T> &second, T *result)
{
  if (const int count = first.count + second.count)
    sumKernel<Native<T>><<<count, kWarp, 0, queue.stream>>>(nativeCopy(first), nativeCopy(second), native(result));
  return lastError();
}

using Z = std::complex<double>;
template Error products(const Queue &, Rows, const ProductList<double> &, Parts<double> &);
template Error products(const Queue &, Rows, const ProductList<Z> &, Parts<Z> &);
template Error sum(const Queue &, const Parts<double> &, const Parts<double> &, double *);
template Error sum(const Queue &, const Parts<Z> &, const Parts<Z> &, Z *);

} // namespace sstepcg::device
