// A block as the paper has it, with GEMM and GEMV. The handle must be in host pointer mode.
#pragma once

#include "device.hpp"

#include <cublas_v2.h>

namespace sstepcg::device {

// The work vectors: in each group, column j starts `stride` entries after column j - 1
template <class T>
struct Block {
  T       *basis, *image, *direction, *directionImage, *residual;
  const T *normLeft, *normRight;
  Rows     rows, stride;
  int      history, width;
};

// With V = [Q Z] of c columns: V'AV (its upper part), V'r and the norm, as columns 0 to c + 1 of a matrix with c rows
template <class T>
cublasStatus_t blasProducts(cublasHandle_t handle, const Block<T> &block, T *result);

// Updates Q, AQ and r, with coefficients on the device. Z and AZ are overwritten.
template <class T>
cublasStatus_t blasUpdate(cublasHandle_t handle, const Block<T> &block, const UpdateCoefficients<T, kMaxWidth> *coefficients, int keep);

} // namespace sstepcg::device
