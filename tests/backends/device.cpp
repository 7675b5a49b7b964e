// The kernels and the cuBLAS form, in real and complex arithmetic, against plain loops.
#include "blas.hpp"

#include <gtest/gtest.h>

#include <numeric>
#include <random>
#include <utility>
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
  static constexpr Rows kRows = 301, kStride = 320, kS = kMaxWidth;
  // Columns: Z, AZ, Q, AQ, then r, x, z, a scaling, two null vectors, and several for coefficients, results and parts
  static constexpr Rows kResidual = 4 * kS, kSolution = kResidual + 1, kZ = kResidual + 2, kScaling = kResidual + 3, kNull = kResidual + 4,
                        kCoefficients = kResidual + 6, kResult = kCoefficients + 3, kParts = kResult + 4, kColumns = kParts + 16;
  using Coefficients = UpdateCoefficients<T, kMaxWidth>;

  void SetUp() override
  {
    int count = 0;
    if (cudaGetDeviceCount(&count) != cudaSuccess || !count) GTEST_SKIP() << "no CUDA device";
    ASSERT_EQ(cudaMalloc(reinterpret_cast<void **>(&memory), host.size() * sizeof(T)), cudaSuccess);
    ASSERT_EQ(cublasCreate(&handle), CUBLAS_STATUS_SUCCESS);
    parts.entries = column(kParts);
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
      for (int i = j + 1; i < kS; ++i) coefficients().conjugator[j][i] = 0;
    EXPECT_EQ(cudaMemcpy(memory, host.data(), host.size() * sizeof(T), cudaMemcpyHostToDevice), cudaSuccess);
    return {column(0), column(kS), column(2 * kS), column(3 * kS), column(kResidual), column(0), column(kResidual),
            kRows,     kStride,    history,        width};
  }

  void fetch() { ASSERT_EQ(cudaMemcpy(result.data(), memory, result.size() * sizeof(T), cudaMemcpyDeviceToHost), cudaSuccess); }

  T            *column(Rows j) const { return memory + j * kStride; }
  T            &at(Rows j, Rows row) { return host[j * kStride + row]; }
  T             got(Rows j, Rows row) const { return result[j * kStride + row]; }
  Coefficients &coefficients() { return *reinterpret_cast<Coefficients *>(&at(kCoefficients, 0)); }
  Coefficients *onDevice() const { return reinterpret_cast<Coefficients *>(column(kCoefficients)); }

  T dot(Rows left, Rows right)
  {
    T sum = 0;
    for (int row = 0; row < kRows; ++row) sum += conjugate(at(left, row)) * at(right, row);
    return sum;
  }

  // Does to `host` what an update does, with the new directions in the place of Z and AZ
  void updateByHand(int history, int width, int nullCount)
  {
    const Coefficients &c = coefficients();
    for (Rows k = 0; k < 2 * kRows; ++k) {
      const Rows side = k % 2, row = k / 2, Z = side * kS, Q = Z + 2 * kS;
      T          y[kS];
      for (int i = 0; !side && i < history; ++i) at(kSolution, row) += c.behind[i] * at(Q + i, row);
      for (int j = 0; j < width; ++j) {
        y[j] = std::exchange(at(Z + j, row), 0);
        for (int i = 0; !side && i < nullCount; ++i) y[j] -= c.components[i][j] * at(kNull + i, row);
        for (int i = 0; i < history; ++i) y[j] += c.beta[j][i] * at(Q + i, row);
        for (int i = 0; i <= j; ++i) at(Z + j, row) += c.conjugator[j][i] * y[i];
        if (side) at(kResidual, row) -= c.alpha[j] * y[j];
      }
    }
  }

  void expectColumn(Rows actual, Rows expected)
  {
    double error = 0;
    for (Rows row = 0; row < kRows; ++row) error += std::abs(got(actual, row) - at(expected, row));
    EXPECT_LT(error, 1e-10) << "column " << actual;
  }

  std::mt19937   random{1};
  std::vector<T> host = std::vector<T>(kColumns * kStride), result = host;
  T             *memory = nullptr;
  cublasHandle_t handle = nullptr;
  const Queue    queue{nullptr, 1}; // one processor, so that thread blocks take several tiles
  Parts<T>       parts;
};

using Scalars = testing::Types<double, Complex>;
TYPED_TEST_SUITE(Device, Scalars, );

constexpr std::pair<int, int> kShapes[] = {{0, 1}, {1, 2}, {3, 4}, {4, 3}, {5, 5}, {8, 8}, {12, 9}, {16, 16}};

TYPED_TEST(Device, Recurrence)
{
  for (const int size : {0, 1, 7}) {
    this->fresh(0, 1);
    const Recurrence<TypeParam> step{this->column(2), this->column(1), this->column(2), 2, 3, 1, size ? this->column(8) : nullptr, size};
    ASSERT_EQ(chebyshevStep<TypeParam>(this->queue, this->kRows, this->column(0), step), cudaSuccess);
    this->fetch();
    for (int row = 0; row < this->kRows; ++row) {
      TypeParam image = size ? 0 : this->at(0, row);
      for (int c = 0; c < size; ++c) image += this->at(8, c * this->kRows + row) * this->at(0, row - row % size + c);
      this->at(2, row) = 2.0 * image - 3.0 * this->at(1, row) - this->at(2, row);
    }
    this->expectColumn(2, 2);
    EXPECT_EQ(this->got(2, this->kRows), this->at(2, this->kRows));
  }
}

TYPED_TEST(Device, Products)
{
  for (const auto &[columns, count] : {std::pair(1, 1), {2, 9}, {3, 20}, {4, 300}, {5, 7}, {13, 31}, {30, 200}, {64, 512}}) {
    ProductList<TypeParam> list{{}, {}, {}, columns, count};
    this->fresh(0, 1);
    for (int j = 0; j < columns; ++j) list.columns[j] = this->column(j);
    for (int k = 0; k < count; ++k) {
      list.left[k]  = this->random() % columns;
      list.right[k] = this->random() % columns;
    }
    ASSERT_EQ(products(this->queue, this->kRows, list, this->parts), cudaSuccess);
    ASSERT_EQ(sum(this->queue, {}, this->parts, this->column(this->kResult)), cudaSuccess);
    this->fetch();
    for (int k = 0; k < count; ++k) EXPECT_LT(std::abs(this->got(this->kResult, k) - this->dot(list.left[k], list.right[k])), 1e-11);
  }
}

// The columns here are long, and overlap, so that several thread blocks each take several turns, of which the last is not whole.
TYPED_TEST(Device, ProductsOfLongColumns)
{
  constexpr Rows kLong = 18 * 1024 + 77, kApart = 100;
  const Queue    queue{nullptr, 2};
  for (const int columns : {1, 2, 3, 4, 5}) {
    ProductList<TypeParam> list{{}, {}, {}, columns, columns * columns};
    this->fresh(0, 1);
    for (int j = 0; j < columns; ++j) list.columns[j] = this->column(0) + j * kApart;
    for (int k = 0; k < list.count; ++k) {
      list.left[k]  = k % columns;
      list.right[k] = k / columns;
    }
    ASSERT_EQ(products(queue, kLong, list, this->parts), cudaSuccess);
    ASSERT_EQ(sum(queue, {}, this->parts, this->column(this->kResult)), cudaSuccess);
    this->fetch();
    EXPECT_GT(this->parts.blocks, 1);
    for (int k = 0; k < list.count; ++k) {
      TypeParam expected = 0;
      for (Rows row = 0; row < kLong; ++row)
        expected += conjugate(this->at(0, list.left[k] * kApart + row)) * this->at(0, list.right[k] * kApart + row);
      EXPECT_LT(std::abs(this->got(this->kResult, k) - expected), 1e-8) << "product " << k << " of " << columns << " columns";
    }
  }
}

// An H100 leaves up to 1056 parts of each sum, where a warp has 32 threads.
TYPED_TEST(Device, SumsOfManyParts)
{
  for (const auto &[early, late] : {std::pair(33, 1056), {528, 31}, {32, 396}, {0, 65}}) {
    const Parts<TypeParam> first{this->column(0), 3, early}, second{this->column(16), 2, late};
    this->fresh(0, 1);
    ASSERT_EQ(sum(this->queue, first, second, this->column(this->kResult)), cudaSuccess);
    this->fetch();
    for (Rows k = 0; k < 5; ++k) {
      const TypeParam *const parts = k < 3 ? &this->at(0, k * early) : &this->at(16, (k - 3) * late);
      EXPECT_LT(std::abs(this->got(this->kResult, k) - std::accumulate(parts, parts + (k < 3 ? early : late), TypeParam{})), 1e-11)
          << "sum " << k << " of " << early << " and " << late << " parts";
    }
    EXPECT_EQ(this->got(this->kResult, 5), this->at(this->kResult, 5));
  }
}

TYPED_TEST(Device, Update)
{
  constexpr Rows kS   = kMaxWidth;
  int            turn = 0;
  for (const auto &[history, width] : kShapes) {
    const int                    keep = std::min(history, 12 - std::min(width, 12)) / 2, n = keep + width, intermediate = 1 + ++turn % 2;
    UpdateVectors<TypeParam, kS> vectors{{},
                                         {},
                                         {this->column(this->kNull), this->column(this->kNull + 1)},
                                         this->column(this->kSolution),
                                         this->column(this->kResidual),
                                         this->column(this->kZ),
                                         this->column(this->kScaling),
                                         history,
                                         width,
                                         keep,
                                         2,
                                         intermediate};
    for (Rows k = 0; k < 2 * kS; ++k) {
      vectors.block[k / kS][k % kS]      = this->column(k);
      vectors.directions[k / kS][k % kS] = this->column(2 * kS + k);
    }
    SCOPED_TRACE(std::to_string(history) + " and " + std::to_string(width));
    this->fresh(history, width);
    ASSERT_EQ(update(this->queue, this->kRows, vectors, this->coefficients(), this->onDevice(), this->parts), cudaSuccess);
    ASSERT_EQ(sum(this->queue, this->parts, {}, this->column(this->kResult)), cudaSuccess);
    this->fetch();

    this->updateByHand(history, width, 2);
    for (Rows row = 0; row < this->kRows; ++row) this->at(this->kZ, row) = this->at(this->kScaling, row) * this->at(this->kResidual, row);
    for (Rows j = 0; j <= this->kZ; ++j) this->expectColumn(j, j);

    const auto &c         = this->coefficients();
    const auto  q         = [&, old = history](int j) { return j < keep ? 2 * kS + old - keep + j : Rows{j - keep}; };
    Rows        next      = 0;
    const auto  expectSum = [&](TypeParam value) {
      EXPECT_LT(std::abs(this->got(this->kResult, next++) - value), 1e-9 * (1 + std::abs(value)));
    };
    for (int j = 0; j <= n; ++j)
      for (int i = 0; i <= std::min(j, n - 1); ++i) expectSum(this->dot(q(i), j < n ? q(j) + kS : this->kResidual));
    for (int j = 1; j < width; ++j) {
      for (Rows row = 0; row < this->kRows; ++row) {
        TypeParam &v = this->at(this->kZ, row) =
            intermediate == 1 ? c.own[j] * this->at(j, row) + c.before[j] * this->at(j - 1, row) : this->at(this->kResidual, row);
        for (int i = j; intermediate == 2 && i < width; ++i) v += c.length[i] * this->at(kS + i, row);
      }
      expectSum(this->dot(this->kZ, this->kZ));
    }
    EXPECT_EQ(next, this->parts.count);
  }
}

TYPED_TEST(Device, BlasProducts)
{
  for (const auto &shape : kShapes) {
    const int history = shape.first, columns = history + shape.second;
    ASSERT_EQ(blasProducts(this->handle, this->fresh(history, shape.second), this->column(this->kResult)), CUBLAS_STATUS_SUCCESS);
    this->fetch();
    const auto vector = [&](int j) { return j < history ? 2 * this->kS + j : j - history; };
    for (int j = 0; j <= columns; ++j)
      for (int i = 0; i <= std::min(j, columns - 1); ++i)
        EXPECT_LT(std::abs(this->got(this->kResult, j * columns + i) -
                           this->dot(vector(i), j < columns ? vector(j) + this->kS : this->kResidual)),
                  1e-11);
    EXPECT_LT(std::abs(this->got(this->kResult, (columns + 1) * columns) - this->dot(0, this->kResidual)), 1e-11);
  }
}

TYPED_TEST(Device, BlasUpdate)
{
  constexpr Rows kS = kMaxWidth;
  for (const auto &[history, width] : kShapes) {
    const int keep = std::min(history, kMaxWidth - width);
    ASSERT_EQ(blasUpdate(this->handle, this->fresh(history, width), this->onDevice(), keep), CUBLAS_STATUS_SUCCESS);
    this->fetch();
    this->updateByHand(history, width, 0);
    this->expectColumn(this->kResidual, this->kResidual);
    for (const Rows side : {Rows{0}, kS})
      for (Rows j = 0; j < keep + width; ++j)
        this->expectColumn(2 * kS + side + j, side + (j < keep ? 2 * kS + history - keep + j : j - keep));
  }
}

} // namespace
