// The fused kernels and the cuBLAS form, in real and complex arithmetic, against plain loops.
#include "device.hpp"

#include <gtest/gtest.h>

#include <random>
#include <vector>

namespace {

using namespace sstepcg::device;
using Complex = std::complex<double>;

double conjugate(double a)
{
  return a;
}
Complex conjugate(Complex a)
{
  return std::conj(a);
}

template <class T>
class Device : public testing::Test {
protected:
  static constexpr std::ptrdiff_t kRows = 301, kStride = 320, kS = kMaxFusedWidth;
  // Columns: Z, AZ, Q, AQ, then r, x, and three that hold coefficients and results
  static constexpr std::ptrdiff_t kResidual = 4 * kS, kSolution = kResidual + 1, kCoefficients = kResidual + 2, kResult = kResidual + 3,
                                  kColumns = kResidual + 5;

  void SetUp() override
  {
    int count = 0;
    if (cudaGetDeviceCount(&count) != cudaSuccess || !count) GTEST_SKIP() << "no CUDA device";
    ASSERT_EQ(cudaMalloc(reinterpret_cast<void **>(&memory), (host.size() + productsWorkSize()) * sizeof(T)), cudaSuccess);
    ASSERT_EQ(cublasCreate(&handle), CUBLAS_STATUS_SUCCESS);
  }
  void TearDown() override
  {
    if (handle) cublasDestroy(handle);
    if (memory) cudaFree(memory);
  }

  Block<T> fresh(int history, int width)
  {
    std::uniform_real_distribution<double> uniform(-1, 1);
    for (T &entry : host) {
      entry = uniform(random);
      if constexpr (std::is_same_v<T, Complex>) entry.imag(uniform(random));
    }
    for (int j = 0; j < kS; ++j)
      for (int i = j + 1; i < kS; ++i) at(kCoefficients, (kS + 1 + j) * kS + i) = 0;
    EXPECT_EQ(cudaMemcpy(memory, host.data(), host.size() * sizeof(T), cudaMemcpyHostToDevice), cudaSuccess);
    return {column(0), column(kS), column(2 * kS), column(3 * kS), column(kResidual), column(0), column(kResidual),
            kRows,     kStride,    history,        width};
  }

  std::vector<T> fetch() const
  {
    std::vector<T> copy(host.size());
    EXPECT_EQ(cudaMemcpy(copy.data(), memory, copy.size() * sizeof(T), cudaMemcpyDeviceToHost), cudaSuccess);
    return copy;
  }

  T *column(std::ptrdiff_t j) const { return memory + j * kStride; }
  T &at(std::ptrdiff_t j, std::ptrdiff_t row) { return host[j * kStride + row]; }

  T dot(std::ptrdiff_t left, std::ptrdiff_t right)
  {
    T sum = 0;
    for (int row = 0; row < kRows; ++row) sum += conjugate(at(left, row)) * at(right, row);
    return sum;
  }

  std::mt19937   random{1};
  std::vector<T> host   = std::vector<T>(kColumns * kStride);
  T             *memory = nullptr;
  cublasHandle_t handle = nullptr;
};

using Scalars = testing::Types<double, Complex>;
TYPED_TEST_SUITE(Device, Scalars, );

constexpr std::pair<int, int> kShapes[] = {{0, 1}, {1, 2}, {3, 4}, {4, 3}, {5, 5}, {8, 6}, {7, 7}, {8, 8}};

TYPED_TEST(Device, Recurrence)
{
  this->fresh(0, 1);
  ASSERT_EQ(recur<TypeParam>(nullptr, this->kRows, 2, 3, 1, this->column(0), this->column(1), this->column(2), this->column(2)),
            cudaSuccess);
  const auto result = this->fetch();
  for (int row = 0; row < this->kStride; ++row) {
    const TypeParam expected = row < this->kRows ? 2.0 * this->at(0, row) - 3.0 * this->at(1, row) - this->at(2, row) : this->at(2, row);
    EXPECT_LT(std::abs(result[2 * this->kStride + row] - expected), 1e-14);
  }
}

TYPED_TEST(Device, Products)
{
  for (const bool blas : {false, true}) {
    for (const auto &shape : kShapes) {
      const int  history = shape.first, columns = history + shape.second;
      const auto block = this->fresh(history, shape.second);
      if (blas) ASSERT_EQ(blasProducts(this->handle, block, this->column(this->kResult)), CUBLAS_STATUS_SUCCESS);
      else ASSERT_EQ(products(nullptr, block, this->column(this->kColumns), this->column(this->kResult)), cudaSuccess);
      const auto       all    = this->fetch();
      const TypeParam *result = all.data() + this->kResult * this->kStride;
      const auto       vector = [&](int j) { return j < history ? 2 * this->kS + j : j - history; };
      for (int j = 0, packed = 0; j <= columns; ++j) {
        for (int i = 0; i <= std::min(j, columns - 1); ++i, ++packed)
          EXPECT_LT(std::abs(result[blas ? j * columns + i : packed] -
                             this->dot(vector(i), j < columns ? vector(j) + this->kS : this->kResidual)),
                    1e-11);
      }
      EXPECT_LT(std::abs(result[blas ? (columns + 1) * columns : columns * (columns + 3) / 2] - this->dot(0, this->kResidual)), 1e-11);
    }
  }
}

TYPED_TEST(Device, Update)
{
  constexpr int kS = kMaxFusedWidth;
  for (const bool blas : {false, true}) {
    for (const auto &[history, width] : kShapes) {
      const auto                    block = this->fresh(history, width);
      const int                     keep  = std::min(history, kS - width);
      const TypeParam              *first = blas ? this->column(this->kCoefficients) : &this->at(this->kCoefficients, 0);
      const Coefficients<TypeParam> coefficients{first, first + kS * this->kS, first + (kS + 1) * this->kS, kS, keep};
      if (blas) ASSERT_EQ(blasUpdate(this->handle, block, coefficients, this->column(this->kSolution)), CUBLAS_STATUS_SUCCESS);
      else ASSERT_EQ(update(nullptr, block, coefficients, this->column(this->kSolution)), cudaSuccess);

      const auto result = this->fetch();
      const auto factor = [&](int j, int i) { return this->at(this->kCoefficients, j * kS + i); };
      double     error  = 0;
      for (int k = 0; k < 2 * this->kRows; ++k) {
        const int  side = k % 2, row = k / 2, Z = side * kS, Q = Z + 2 * kS;
        const auto target = side ? this->kResidual : this->kSolution;
        const auto check  = [&](std::ptrdiff_t j, TypeParam expected) { error += std::abs(result[j * this->kStride + row] - expected); };
        TypeParam  y[kS], change = 0;
        for (int j = 0; j < keep; ++j) check(Q + j, this->at(Q + history - keep + j, row));
        for (int j = 0; j < width; ++j) {
          TypeParam q = 0;
          y[j]        = this->at(Z + j, row);
          for (int i = 0; i < history; ++i) y[j] += factor(j, i) * this->at(Q + i, row);
          for (int i = 0; i <= j; ++i) q += factor(kS + 1 + j, i) * y[i];
          change += factor(kS, j) * y[j];
          check(Q + keep + j, q);
        }
        check(target, this->at(target, row) + (side ? -change : change));
      }
      EXPECT_LT(error, 1e-10) << history << " and " << width << " columns, cuBLAS " << blas;
    }
  }
}

} // namespace
