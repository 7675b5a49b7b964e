#include "tile.cuh"

namespace sstepcg::device {
namespace {

template <class T>
constexpr int kTileRows = 512 / sizeof(T);

// For up to `Columns` columns. A thread has all its loads of the next tile in flight while it sums over the present one.
template <class T, int Columns>
__global__ void __launch_bounds__(kThreads) productsKernel(Rows rows, const ProductList<T> list, T *parts)
{
  constexpr int kRows = kTileRows<T>, kGroups = kThreads / kRows, kLoads = Columns / kGroups;
  using Sums = TileSums<T, kThreads, kRows, ProductList<T>::kProducts>;
  __shared__ typename Sums::Column tile[Columns];

  const int  lane = static_cast<int>(threadIdx.x) % kRows, group = static_cast<int>(threadIdx.x) / kRows;
  const Rows stride = static_cast<Rows>(gridDim.x) * kRows;
  Sums       sums(list.count, [&](int product, int &left, int &right) {
    left  = list.left[product];
    right = list.right[product];
  });
  T          values[kLoads];
  const auto load = [&](Rows row) {
#pragma unroll
    for (int k = 0; k < kLoads; ++k)
      values[k] = row < rows && group + k * kGroups < list.columnCount ? list.columns[group + k * kGroups][row] : T{};
  };

  Rows first = static_cast<Rows>(blockIdx.x) * kRows;
  for (load(first + lane); first < rows;) {
#pragma unroll
    for (int k = 0; k < kLoads; ++k) tile[group + k * kGroups][lane] = values[k];
    __syncthreads();
    load((first += stride) + lane);
    sums.add(tile);
    __syncthreads();
  }
  sums.store(tile[0], parts);
}

template <class T, int Columns>
cudaError_t launchProducts(const Queue &queue, Rows rows, const ProductList<T> &list, T *entries, int *blocks)
{
  if constexpr (Columns > 16)
    if (list.columnCount <= Columns / 2) return launchProducts<T, Columns / 2>(queue, rows, list, entries, blocks);
  const cudaError_t error = blocksOfOneWave(queue, productsKernel<T, Columns>, kThreads, blocksFor(rows, kTileRows<T>), blocks);
  if (error == cudaSuccess) productsKernel<T, Columns><<<*blocks, kThreads, 0, queue.stream>>>(rows, list, entries);
  return cudaGetLastError();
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
cudaError_t products(const Queue &queue, Rows rows, const ProductList<T> &list, Parts<T> &parts)
{
  parts.count  = list.count;
  parts.blocks = 0;
  if (!rows || !list.count) return cudaSuccess;
  return launchProducts<Native<T>, ProductList<T>::kColumns>(queue, rows, nativeCopy(list), native(parts.entries), &parts.blocks);
}

template <class T>
cudaError_t sum(const Queue &queue, const Parts<T> &first, const Parts<T> &second, T *result)
{
  if (const int count = first.count + second.count)
    sumKernel<Native<T>><<<count, kWarp, 0, queue.stream>>>(nativeCopy(first), nativeCopy(second), native(result));
  return cudaGetLastError();
}

using Z = std::complex<double>;
template cudaError_t products(const Queue &, Rows, const ProductList<double> &, Parts<double> &);
template cudaError_t products(const Queue &, Rows, const ProductList<Z> &, Parts<Z> &);
template cudaError_t sum(const Queue &, const Parts<double> &, const Parts<double> &, double *);
template cudaError_t sum(const Queue &, const Parts<Z> &, const Parts<Z> &, Z *);

} // namespace sstepcg::device
