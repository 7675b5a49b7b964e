// Arithmetic on the device. In every kernel, consecutive threads take consecutive rows of a column, so that all
// accesses to the vectors are coalesced.
#pragma once

#include "device.hpp"

#include <cstring>

namespace sstepcg::device {

// std::complex<double> on the device, where it is read in one 16-byte load
struct alignas(16) Complex {
  double real, imaginary;
};

__device__ inline Complex operator*(double a, Complex b)
{
  return {a * b.real, a * b.imaginary};
}
__device__ inline Complex operator+(Complex a, Complex b)
{
  return {a.real + b.real, a.imaginary + b.imaginary};
}

// sum + a b, rounded alike wherever it stands
__device__ inline double multiplyAdd(double a, double b, double sum)
{
  return fma(a, b, sum);
}
__device__ inline Complex multiplyAdd(Complex a, Complex b, Complex sum)
{
  return {fma(a.real, b.real, fma(-a.imaginary, b.imaginary, sum.real)), fma(a.real, b.imaginary, fma(a.imaginary, b.real, sum.imaginary))};
}

__device__ inline Complex conjugate(Complex a)
{
  return {a.real, -a.imaginary};
}
__device__ inline double conjugate(double a)
{
  return a;
}

template <class T>
using Native = std::conditional_t<std::is_same_v<T, double>, double, Complex>;

template <class T>
Native<T> *native(const T *pointer)
{
  return reinterpret_cast<Native<T> *>(const_cast<T *>(pointer));
}

// An argument of pointers and doubles, with the device's scalar type
template <template <class> class Argument, class T>
Argument<Native<T>> nativeCopy(const Argument<T> &argument)
{
  Argument<Native<T>> copy;
  static_assert(sizeof copy == sizeof argument);
  std::memcpy(static_cast<void *>(&copy), &argument, sizeof copy);
  return copy;
}

constexpr int kThreads = 256;

inline unsigned blocksFor(Rows rows, int rowsEach)
{
  return static_cast<unsigned>((rows + rowsEach - 1) / rowsEach);
}

__device__ inline Rows threadRow()
{
  return static_cast<Rows>(blockIdx.x) * kThreads + threadIdx.x;
}

// Launches a kernel with at least that many threads, which threadRow() numbers
template <class Kernel, class... Arguments>
Error launchThreads(const Queue &queue, Rows threads, Kernel kernel, const Arguments &...arguments)
{
  if (threads) kernel<<<blocksFor(threads, kThreads), kThreads, 0, queue.stream>>>(arguments...);
  return lastError();
}

} // namespace sstepcg::device
