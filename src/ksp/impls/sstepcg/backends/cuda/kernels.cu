// In every kernel, consecutive threads take consecutive rows of a column, so all accesses to the
// vectors are coalesced.
#include "device.hpp"

#include <algorithm>

namespace sstepcg::device {
namespace {

constexpr int kThreads = 256;
// Enough blocks to fill the largest devices. It is a constant so that the order of the sums is.
constexpr int kMaxBlocks = 1024;

// std::complex<double> on the device, where it is read in one 16-byte load
struct alignas(16) Complex {
  double real, imaginary;
};

__device__ Complex operator*(double a, Complex b)
{
  return {a * b.real, a * b.imaginary};
}
__device__ Complex operator*(Complex a, Complex b)
{
  return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}
__device__ Complex operator+(Complex a, Complex b)
{
  return {a.real + b.real, a.imaginary + b.imaginary};
}
__device__ Complex conjugate(Complex a)
{
  return {a.real, -a.imaginary};
}
__device__ double conjugate(double a)
{
  return a;
}

double native(double a)
{
  return a;
}
Complex native(std::complex<double> a)
{
  return {a.real(), a.imag()};
}
template <class T>
using Native = decltype(native(T{}));

template <class T>
Native<T> *native(const T *pointer)
{
  return reinterpret_cast<Native<T> *>(const_cast<T *>(pointer));
}

template <class T>
Block<Native<T>> native(const Block<T> &b)
{
  return {native(b.basis),
          native(b.image),
          native(b.direction),
          native(b.directionImage),
          native(b.residual),
          native(b.normLeft),
          native(b.normRight),
          b.rows,
          b.stride,
          b.history,
          b.width};
}

unsigned blocksFor(std::ptrdiff_t rows, int rowsEach)
{
  return static_cast<unsigned>((rows + rowsEach - 1) / rowsEach);
}

__device__ std::ptrdiff_t threadRow()
{
  return static_cast<std::ptrdiff_t>(blockIdx.x) * kThreads + threadIdx.x;
}

template <class T>
__global__ void recurKernel(std::ptrdiff_t rows, double scale, double shift, double back, const T *image, const T *current,
                            const T *previous, T *next)
{
  const std::ptrdiff_t row = threadRow();
  if (row >= rows) return;
  const T value = scale * image[row] + -shift * current[row];
  next[row]     = back == 0 ? value : value + -back * previous[row];
}

// The products of the widest block would not fit one thread's registers. So a thread block stages a
// tile of rows in shared memory, and each thread sums one product over a share of the tile.
constexpr int kTileRows = 64;

__host__ __device__ constexpr int productCount(int columns)
{
  return columns * (columns + 3) / 2 + 1;
}
static_assert(productCount(2 * kMaxFusedWidth) <= kThreads, "each product needs a thread");

template <class T>
__global__ void __launch_bounds__(kThreads) productsKernel(Block<T> block, T *partial)
{
  // V = [Q Z], then AV, then r. The odd length puts the columns in different banks.
  __shared__ T tile[4 * kMaxFusedWidth + 1][kTileRows + 1];

  const int thread = static_cast<int>(threadIdx.x), columns = block.history + block.width, residual = 2 * columns;
  const int count = productCount(columns), shares = kThreads / count, product = thread % count, share = thread / count;

  int left = product, right = columns; // the packed order: the triangle by columns, V'r, the norm
  for (; right < residual && left > right - columns; ++right) left -= right - columns + 1;
  if (product == count - 1) {
    left  = block.normLeft == block.residual ? residual : block.history;
    right = block.normRight == block.residual ? residual : block.history;
  }

  T sum{};
  for (std::ptrdiff_t first = static_cast<std::ptrdiff_t>(blockIdx.x) * kTileRows; first < block.rows;
       first += static_cast<std::ptrdiff_t>(gridDim.x) * kTileRows) {
    const int lane = thread % kTileRows;
    for (int c = thread / kTileRows; c <= residual; c += kThreads / kTileRows) {
      const bool image = c >= columns;
      const int  j     = image ? c - columns : c;
      const T   *from  = block.residual;
      if (j < block.history) from = (image ? block.directionImage : block.direction) + j * block.stride;
      else if (j < columns) from = (image ? block.image : block.basis) + (j - block.history) * block.stride;
      tile[c][lane] = first + lane < block.rows ? from[first + lane] : T{};
    }
    __syncthreads();
    T part{};
    if (share < shares)
      for (int row = share; row < kTileRows; row += shares) part = part + conjugate(tile[left][row]) * tile[right][row];
    sum = sum + part;
    __syncthreads();
  }
  if (share < shares) partial[(static_cast<std::size_t>(product) * gridDim.x + blockIdx.x) * shares + share] = sum;
}

// Thread block p adds up the `length` partial sums of product p, in a fixed tree.
template <class T>
__global__ void sumKernel(const T *partial, int length, T *result)
{
  __shared__ T sums[kThreads];

  const int thread = static_cast<int>(threadIdx.x);
  T         sum{};
  for (int i = thread; i < length; i += kThreads) sum = sum + partial[static_cast<std::size_t>(blockIdx.x) * length + i];
  sums[thread] = sum;
  for (int half = kThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    if (thread < half) sums[thread] = sums[thread] + sums[thread + half];
  }
  if (thread == 0) result[blockIdx.x] = sums[0];
}

template <class T>
struct UpdateArguments {
  T   beta[kMaxFusedWidth][kMaxFusedWidth], conjugator[kMaxFusedWidth][kMaxFusedWidth], alpha[kMaxFusedWidth]; // [column][row]
  int keep;
};

// blockIdx.y = 0 updates Q and x from Z, and 1 updates AQ and r from AZ.
template <class T, int Width>
__global__ void __launch_bounds__(kThreads) updateKernel(Block<T> block, UpdateArguments<T> arguments, T *x)
{
  const std::ptrdiff_t row = threadRow();
  if (row >= block.rows) return;
  const bool images  = blockIdx.y != 0;
  const T   *Z       = (images ? block.image : block.basis) + row;
  T         *Q       = (images ? block.directionImage : block.direction) + row;
  T         *target  = (images ? block.residual : x) + row;
  const int  dropped = block.history - arguments.keep;

  T y[Width];
#pragma unroll
  for (int j = 0; j < Width; ++j) y[j] = Z[j * block.stride];
#pragma unroll
  for (int i = 0; i < kMaxFusedWidth; ++i) {
    if (i >= block.history) continue;
    const T q = Q[i * block.stride];
#pragma unroll
    for (int j = 0; j < Width; ++j) y[j] = y[j] + arguments.beta[j][i] * q;
    if (dropped && i >= dropped) Q[(i - dropped) * block.stride] = q;
  }
  T change{};
#pragma unroll
  for (int j = 0; j < Width; ++j) {
    T q{};
#pragma unroll
    for (int i = 0; i <= j; ++i) q = q + arguments.conjugator[j][i] * y[i];
    Q[(arguments.keep + j) * block.stride] = q;
    change                                 = change + arguments.alpha[j] * y[j];
  }
  *target = *target + (images ? -1.0 : 1.0) * change;
}

template <class T, int Width = kMaxFusedWidth>
void launchUpdate(cudaStream_t stream, const Block<T> &block, const UpdateArguments<T> &arguments, T *x)
{
  if (block.width == Width) updateKernel<T, Width><<<dim3(blocksFor(block.rows, kThreads), 2), kThreads, 0, stream>>>(block, arguments, x);
  else if constexpr (Width > 1) launchUpdate<T, Width - 1>(stream, block, arguments, x);
}

} // namespace

template <class T>
cudaError_t recur(cudaStream_t stream, std::ptrdiff_t rows, double scale, double shift, double back, const T *image, const T *current,
                  const T *previous, T *next)
{
  recurKernel<Native<T>><<<blocksFor(rows, kThreads), kThreads, 0, stream>>>(rows, scale, shift, back, native(image), native(current),
                                                                             native(previous), native(next));
  return cudaGetLastError();
}

std::size_t productsWorkSize()
{
  return std::size_t{kMaxBlocks} * kThreads;
}

template <class T>
cudaError_t products(cudaStream_t stream, const Block<T> &block, T *work, T *result)
{
  const int      count  = productCount(block.history + block.width);
  const unsigned blocks = std::min<unsigned>(kMaxBlocks, blocksFor(block.rows, kTileRows));
  productsKernel<Native<T>><<<blocks, kThreads, 0, stream>>>(native(block), native(work));
  sumKernel<Native<T>><<<count, kThreads, 0, stream>>>(native(work), static_cast<int>(blocks) * (kThreads / count), native(result));
  return cudaGetLastError();
}

template <class T>
cudaError_t update(cudaStream_t stream, const Block<T> &block, const Coefficients<T> &coefficients, T *x)
{
  UpdateArguments<Native<T>> arguments{};
  arguments.keep = coefficients.keep;
  for (int j = 0; j < block.width; ++j) {
    arguments.alpha[j] = native(coefficients.alpha[j]);
    for (int i = 0; i < block.history; ++i) arguments.beta[j][i] = native(coefficients.beta[j * coefficients.stride + i]);
    for (int i = 0; i <= j; ++i) arguments.conjugator[j][i] = native(coefficients.conjugator[j * coefficients.stride + i]);
  }
  launchUpdate(stream, native(block), arguments, native(x));
  return cudaGetLastError();
}

using Z = std::complex<double>;
template cudaError_t recur(cudaStream_t, std::ptrdiff_t, double, double, double, const double *, const double *, const double *, double *);
template cudaError_t recur(cudaStream_t, std::ptrdiff_t, double, double, double, const Z *, const Z *, const Z *, Z *);
template cudaError_t products(cudaStream_t, const Block<double> &, double *, double *);
template cudaError_t products(cudaStream_t, const Block<Z> &, Z *, Z *);
template cudaError_t update(cudaStream_t, const Block<double> &, const Coefficients<double> &, double *);
template cudaError_t update(cudaStream_t, const Block<Z> &, const Coefficients<Z> &, Z *);

} // namespace sstepcg::device
