// Makes the layouts of sparse.hpp from a matrix in CSR. Each kernel reads the matrix at most once.
#include "sparse.cuh"

#include <algorithm>
#include <cfloat>

namespace sstepcg::device {
namespace {

static_assert(Survey::kRoom == kThreads, "a thread clears one place of a table");

// Two entries count as equal within this share of their size, as when they are one product taken in two orders. Using one for the other
// changes A x by no more than the rounding of its sum may.
constexpr double kTolerance = 2 * DBL_EPSILON;

template <class T>
__device__ void noteIfUnlike(T one, T other, std::int32_t *unlike)
{
  const double difference = magnitude(one + -1.0 * other);
  if (difference <= kTolerance * magnitude(other) && difference <= DBL_MAX) return;
  if (!*static_cast<volatile std::int32_t *>(unlike)) atomicExch(unlike, 1);
}

__device__ bool givenUp(const volatile Survey &table)
{
  return table.count > Diagonals::kMost;
}

__device__ void giveUp(Survey &table)
{
  atomicMax(&table.count, Diagonals::kMost + 1);
}

__device__ void insert(Survey &table, std::int32_t offset)
{
  unsigned place = static_cast<unsigned>(offset) * 0x9e3779b1 >> 24;
  for (int tries = 0; tries < Survey::kRoom; ++tries, place = (place + 1) % Survey::kRoom) {
    std::int32_t found = static_cast<volatile std::int32_t &>(table.offsets[place]);
    if (found == Survey::kEmpty) found = atomicCAS(&table.offsets[place], Survey::kEmpty, offset);
    if (found == Survey::kEmpty) atomicAdd(&table.count, 1);
    if (found == Survey::kEmpty || found == offset) return;
  }
}

__device__ void clearTable(Survey &table)
{
  table.offsets[threadIdx.x] = Survey::kEmpty;
  if (!threadIdx.x) table.count = 0;
}

__global__ void clearKernel(Survey *table)
{
  clearTable(*table);
}

// A thread block gathers its offsets in shared memory, as all threads would otherwise meet at a few addresses.
__global__ void surveyKernel(const Pattern pattern, Survey *result)
{
  __shared__ Survey own;
  const int         lanes = 1 << pattern.laneBits;

  clearTable(own);
  __syncthreads();
  for (Rows thread = threadRow(); thread >> pattern.laneBits < pattern.rows && !givenUp(own); thread += Rows{gridDim.x} * kThreads) {
    const Rows row = thread >> pattern.laneBits, begin = startOf(pattern, row), end = startOf(pattern, row + 1);
    if (end - begin > Diagonals::kMost) giveUp(own);
    else
      for (Rows k = begin + (thread & (lanes - 1)); k < end; k += lanes) {
        const std::int32_t column = columnOf(pattern, k);
        if (k > begin && columnOf(pattern, k - 1) >= column) giveUp(own);
        insert(own, column - static_cast<std::int32_t>(row));
      }
  }
  __syncthreads();
  if (givenUp(own)) giveUp(*result);
  else if (own.offsets[threadIdx.x] != Survey::kEmpty) insert(*result, own.offsets[threadIdx.x]);
}

__device__ int largestInWarp(int value)
{
  for (int step = kWarp / 2; step; step /= 2) value = max(value, __shfl_xor_sync(kWholeWarp, value, step));
  return value;
}

// A warp takes a group of rows.
__global__ void shortenKernel(const Pattern pattern, const ShortColumns result, std::int32_t *longest)
{
  const Rows row = threadRow(), lane = row % kWarp, first = row - lane, rows = pattern.rows;
  if (first >= rows) return;

  const int length = largestInWarp(row < rows ? static_cast<int>(startOf(pattern, row + 1) - startOf(pattern, row)) : 0);
  if (!lane && length > *static_cast<volatile std::int32_t *>(longest)) atomicMax(longest, length);
  if (!result.bases) return;

  const Rows begin = startOf(pattern, first) + lane, end = startOf(pattern, first + kWarp < rows ? first + kWarp : rows);
  int        least = INT32_MAX, most = 0;
  for (Rows k = begin; k < end; k += kWarp) {
    least = min(least, columnOf(pattern, k));
    most  = max(most, columnOf(pattern, k));
  }
  most            = largestInWarp(most);
  least           = min(most, -largestInWarp(-least));
  const bool fits = most - least <= UINT16_MAX;
  if (!lane) result.bases[first / kWarp] = fits ? least : -1;
  for (Rows k = begin; fits && k < end; k += kWarp) result.near[k] = static_cast<std::uint16_t>(columnOf(pattern, k) - least);
}

// A row's entry on diagonal k of `count`. If the row lacks m of the diagonals, that is among its entries k - m to k.
template <class T>
__device__ T entryOnDiagonal(const Pattern &pattern, const T *values, Rows row, Rows column, int k, int count)
{
  const Rows begin  = startOf(pattern, row);
  const int  length = static_cast<int>(startOf(pattern, row + 1) - begin);
  if (length == count) return values[begin + k];
  return findEntry(pattern, values, begin + max(0, k - (count - length)), begin + min(k + 1, length), column);
}

// A thread block takes kWarp rows, whose entries stay in its cache, and each of its warps takes some of the diagonals.
template <class T>
__global__ void fillKernel(const Pattern pattern, const T *values, const Diagonals all, T *result, std::int32_t *unlike)
{
  const Rows row   = Rows{blockIdx.x} * kWarp + threadIdx.x % kWarp;
  const int  first = unlike ? all.count / 2 : 0;
  if (row >= pattern.rows) return;

  for (int k = first + static_cast<int>(threadIdx.x) / kWarp; k < all.count; k += kThreads / kWarp) {
    const Rows column = row + all.offsets[k];
    if (column < 0 || column >= pattern.rows) continue; // no product reads that place
    const T value = result[(k - first) * diagonalStride(pattern.rows) + row] = entryOnDiagonal(pattern, values, row, column, k, all.count);
    if (unlike && column != row)
      noteIfUnlike(value, conjugate(entryOnDiagonal(pattern, values, column, row, all.count - 1 - k, all.count)), unlike);
  }
}

template <class T>
__global__ void inverseKernel(Rows rows, const T *diagonal, const T *inverse, std::int32_t *unlike)
{
  if (const Rows row = threadRow(); row < rows) noteIfUnlike(inverseOfRealPart(diagonal[row]), inverse[row], unlike);
}

__global__ void narrowKernel(Rows count, const double *values, float *result)
{
  if (const Rows k = threadRow(); k < count) result[k] = static_cast<float>(values[k]);
}

} // namespace

Error narrow(const Queue &queue, Rows count, const double *values, float *result)
{
  return launchThreads(queue, count, narrowKernel, count, values, result);
}

Error survey(const Queue &queue, const Pattern &pattern, Survey *result)
{
  const unsigned blocks = std::min<unsigned>(blocksFor(pattern.threads(), kThreads), queue.mostBlocks());
  clearKernel<<<1, kThreads, 0, queue.stream>>>(result);
  if (blocks) surveyKernel<<<blocks, kThreads, 0, queue.stream>>>(pattern, result);
  return lastError();
}

Error shorten(const Queue &queue, const Pattern &pattern, const ShortColumns &result, std::int32_t *longest)
{
  if (const Error error = clear(queue.stream, longest, sizeof *longest)) return error;
  return launchThreads(queue, pattern.rows, shortenKernel, pattern, result, longest);
}

template <class T>
Error fillDiagonals(const Queue &queue, const Pattern &pattern, const T *values, const Diagonals &all, T *result, std::int32_t *unlike)
{
  if (const Error error = unlike ? clear(queue.stream, unlike, sizeof *unlike) : kSuccess) return error;
  if (pattern.rows)
    fillKernel<Native<T>>
        <<<blocksFor(pattern.rows, kWarp), kThreads, 0, queue.stream>>>(pattern, native(values), all, native(result), unlike);
  return lastError();
}

template <class T>
Error compareInverse(const Queue &queue, Rows rows, const T *diagonal, const T *inverse, std::int32_t *unlike)
{
  if (const Error error = clear(queue.stream, unlike, sizeof *unlike)) return error;
  return launchThreads(queue, rows, inverseKernel<Native<T>>, rows, native(diagonal), native(inverse), unlike);
}

using Z = std::complex<double>;
template Error compareInverse(const Queue &, Rows, const double *, const double *, std::int32_t *);
template Error compareInverse(const Queue &, Rows, const Z *, const Z *, std::int32_t *);
template Error fillDiagonals(const Queue &, const Pattern &, const double *, const Diagonals &, double *, std::int32_t *);
template Error fillDiagonals(const Queue &, const Pattern &, const Z *, const Diagonals &, Z *, std::int32_t *);

} // namespace sstepcg::device
