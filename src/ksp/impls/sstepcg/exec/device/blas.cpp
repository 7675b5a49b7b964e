// The block operations as the paper has them, in cuBLAS.
#include "blas.hpp"

#include <type_traits>

namespace sstepcg::device {
namespace {

// Calls on matrices of `rows` rows whose columns are `stride` apart. After a failure it does nothing.
template <class T>
class Blas {
public:
  Blas(cublasHandle_t handle, const Block<T> &block)
      : handle_(handle), rows_(static_cast<int>(block.rows)), stride_(static_cast<int>(block.stride))
  {
  }

  // C = A'B, where A has m columns and B has n
  void inner(int m, int n, const T *A, const T *B, T *C, int strideC)
  {
    multiply(CUBLAS_OP_C, m, n, rows_, 1, A, B, stride_, 0, C, strideC);
  }

  // C = alpha A B + beta C, where A has k columns and C has n
  void combine(int k, int n, T alpha, const T *A, const T *B, int strideB, T beta, T *C)
  {
    multiply(CUBLAS_OP_N, rows_, n, k, alpha, A, B, strideB, beta, C, stride_);
  }

  void copy(const T *from, T *to)
  {
    if (status_ != CUBLAS_STATUS_SUCCESS) return;
    if constexpr (kReal) status_ = cublasDcopy(handle_, rows_, from, 1, to, 1);
    else status_ = cublasZcopy(handle_, rows_, cast(from), 1, cast(to), 1);
  }

  cublasStatus_t status() const { return status_; }

private:
  static constexpr bool kReal = std::is_same_v<T, double>;
  using Native                = std::conditional_t<kReal, double, cuDoubleComplex>;

  static Native *cast(const T *pointer) { return reinterpret_cast<Native *>(const_cast<T *>(pointer)); }

  void multiply(cublasOperation_t op, int m, int n, int k, T alpha, const T *A, const T *B, int strideB, T beta, T *C, int strideC)
  {
    if (status_ != CUBLAS_STATUS_SUCCESS || !m || !n || !k) return;
    alignas(Native) const T factors[] = {alpha, beta};
    const Native           *a = cast(factors), *b = cast(factors + 1);
    const int               columns = op == CUBLAS_OP_N ? k : m;
    if constexpr (kReal) {
      status_ = n == 1 ? cublasDgemv(handle_, op, rows_, columns, a, A, stride_, B, 1, b, C, 1)
                       : cublasDgemm(handle_, op, CUBLAS_OP_N, m, n, k, a, A, stride_, B, strideB, b, C, strideC);
    } else {
      status_ = n == 1 ? cublasZgemv(handle_, op, rows_, columns, a, cast(A), stride_, cast(B), 1, b, cast(C), 1)
                       : cublasZgemm(handle_, op, CUBLAS_OP_N, m, n, k, a, cast(A), stride_, cast(B), strideB, b, cast(C), strideC);
    }
  }

  cublasHandle_t handle_;
  int            rows_, stride_;
  cublasStatus_t status_ = CUBLAS_STATUS_SUCCESS;
};

} // namespace

template <class T>
cublasStatus_t blasProducts(cublasHandle_t handle, const Block<T> &block, T *result)
{
  const int  m = block.history, width = block.width, columns = m + width;
  const auto at = [&](int i, int j) { return result + (j * columns + i); };
  Blas<T>    blas(handle, block);

  blas.inner(m, m, block.direction, block.directionImage, at(0, 0), columns);
  blas.inner(m, width, block.direction, block.image, at(0, m), columns);
  blas.inner(width, width, block.basis, block.image, at(m, m), columns);
  blas.inner(m, 1, block.direction, block.residual, at(0, columns), columns);
  blas.inner(width, 1, block.basis, block.residual, at(m, columns), columns);
  blas.inner(1, 1, block.normLeft, block.normRight, at(0, columns + 1), columns);
  return blas.status();
}

template <class T>
cublasStatus_t blasUpdate(cublasHandle_t handle, const Block<T> &block, const UpdateCoefficients<T, kMaxWidth> *coefficients, int keep)
{
  const int  width = block.width, dropped = block.history - keep;
  Blas<T>    blas(handle, block);
  const auto side = [&](T *Y, T *Q, T *residual) {
    blas.combine(block.history, width, 1, Q, coefficients->beta[0], kMaxWidth, 1, Y);
    if (residual) blas.combine(width, 1, -1, Y, coefficients->alpha, kMaxWidth, 1, residual);
    for (int j = 0; dropped && j < keep; ++j) blas.copy(Q + (dropped + j) * block.stride, Q + j * block.stride);
    blas.combine(width, width, 1, Y, coefficients->conjugator[0], kMaxWidth, 0, Q + keep * block.stride);
  };

  side(block.basis, block.direction, nullptr);
  side(block.image, block.directionImage, block.residual);
  return blas.status();
}

using Z = std::complex<double>;
template cublasStatus_t blasProducts(cublasHandle_t, const Block<double> &, double *);
template cublasStatus_t blasProducts(cublasHandle_t, const Block<Z> &, Z *);
template cublasStatus_t blasUpdate(cublasHandle_t, const Block<double> &, const UpdateCoefficients<double, kMaxWidth> *, int);
template cublasStatus_t blasUpdate(cublasHandle_t, const Block<Z> &, const UpdateCoefficients<Z, kMaxWidth> *, int);

} // namespace sstepcg::device
