// What the kernels on sparse matrices share.
#pragma once

#include "scalar.cuh"
#include "sparse.hpp"

namespace sstepcg::device {

constexpr unsigned kWholeWarp = 0xffffffff;

__device__ inline Rows startOf(const Pattern &pattern, Rows row)
{
  return pattern.wide ? static_cast<const std::int64_t *>(pattern.start)[row] : static_cast<const std::int32_t *>(pattern.start)[row];
}

// A device is little-endian, so the first word of a wide column is all of it.
__device__ inline std::int32_t columnOf(const Pattern &pattern, Rows entry)
{
  return static_cast<const std::int32_t *>(pattern.columns)[entry << pattern.wide];
}

// The value in a column, among the entries from `begin` to `end`, whose columns rise; or zero
template <class T>
__device__ T findEntry(const Pattern &pattern, const T *values, Rows begin, Rows end, Rows column)
{
  while (begin < end) {
    const Rows middle = (begin + end) / 2, found = columnOf(pattern, middle);
    if (found == column) return values[middle];
    if (found < column) begin = middle + 1;
    else end = middle;
  }
  return {};
}

__device__ inline double magnitude(double a)
{
  return fabs(a);
}
__device__ inline double magnitude(Complex a)
{
  return hypot(a.real, a.imaginary);
}

__device__ inline double inverseOfRealPart(double a)
{
  return 1 / a;
}
__device__ inline Complex inverseOfRealPart(Complex a)
{
  return {1 / a.real, 0};
}

// The sum over a group of that many consecutive threads, a power of two, in its first thread. The whole warp must call it.
__device__ inline double sumOfLanes(double share, int lanes)
{
  for (int step = lanes / 2; step; step /= 2) share += __shfl_down_sync(kWholeWarp, share, step);
  return share;
}
__device__ inline Complex sumOfLanes(Complex share, int lanes)
{
  return {sumOfLanes(share.real, lanes), sumOfLanes(share.imaginary, lanes)};
}

} // namespace sstepcg::device
