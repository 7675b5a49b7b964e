// The work on the device, for double and std::complex<double>. It knows nothing of PETSc, and only
// queues work on the stream that it is given: it never waits, allocates or copies to the host.
#pragma once

#include <cublas_v2.h>
#include <cuda_runtime_api.h>

#include <complex>
#include <cstddef>

namespace sstepcg::device {

// The widest block of the fused kernels: that many columns of a row fit the registers.
constexpr int kMaxFusedWidth = 8;

// The work vectors: in each group, column j starts `stride` entries after column j - 1
template <class T>
struct Block {
  T             *basis, *image, *direction, *directionImage, *residual;
  const T       *normLeft, *normRight;
  std::ptrdiff_t rows, stride;
  int            history, width;
};

// The coefficients of an update, in matrices whose columns are `stride` entries apart
template <class T>
struct Coefficients {
  const T *beta, *alpha, *conjugator;
  int      stride, keep;
};

// kernels.cu

// next = scale * image - shift * current - back * previous, which is not read if `back` is 0
template <class T>
cudaError_t recur(cudaStream_t stream, std::ptrdiff_t rows, double scale, double shift, double back, const T *image, const T *current,
                  const T *previous, T *next);

// Entries of work space that products() needs
std::size_t productsWorkSize();

// The packed products of a block, summed in an order that depends on its sizes alone
template <class T>
cudaError_t products(cudaStream_t stream, const Block<T> &block, T *work, T *result);

// The coefficients are on the host, and travel with the launch.
template <class T>
cudaError_t update(cudaStream_t stream, const Block<T> &block, const Coefficients<T> &coefficients, T *x);

// blas.cpp: the same with GEMM and GEMV, for any width. The handle must be in host pointer mode.

// With V = [Q Z] of c columns: V'AV (its upper part), V'r and the norm, as columns 0 to c + 1 of a matrix with c rows
template <class T>
cublasStatus_t blasProducts(cublasHandle_t handle, const Block<T> &block, T *result);

// The coefficients are on the device. Z and AZ are overwritten.
template <class T>
cublasStatus_t blasUpdate(cublasHandle_t handle, const Block<T> &block, const Coefficients<T> &coefficients, T *x);

} // namespace sstepcg::device
