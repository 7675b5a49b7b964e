// The kernels on sparse matrices, in real and complex arithmetic, against plain loops on seeded random matrices.
#include "sparse.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <map>
#include <random>
#include <set>
#include <vector>

namespace {

using namespace sstepcg::device;
using Complex = std::complex<double>;

template <class T>
class Sparse : public testing::Test {
protected:
  using Entries = std::vector<std::map<int, T>>; // by rows
  using Vector  = std::vector<T>;

  void SetUp() override
  {
    int count = 0;
    if (cudaGetDeviceCount(&count) != cudaSuccess || !count) GTEST_SKIP() << "no CUDA device";
  }
  void TearDown() override
  {
    for (void *array : arrays) cudaFree(array);
  }

  // Each array has an allocation of its own, so that a checker of bounds sees any overrun.
  template <class U>
  U *room(std::size_t count)
  {
    EXPECT_EQ(cudaMalloc(&arrays.emplace_back(), count * sizeof(U)), cudaSuccess);
    return static_cast<U *>(arrays.back());
  }
  template <class U>
  U *send(const std::vector<U> &host)
  {
    U *const array = room<U>(host.size());
    EXPECT_EQ(cudaMemcpy(array, host.data(), host.size() * sizeof(U), cudaMemcpyHostToDevice), cudaSuccess);
    return array;
  }
  template <class U>
  std::vector<U> fetch(const U *array, std::size_t count = 1)
  {
    std::vector<U> host(count);
    EXPECT_EQ(cudaMemcpy(host.data(), array, count * sizeof(U), cudaMemcpyDeviceToHost), cudaSuccess);
    return host;
  }

  static T conjugate(T a)
  {
    if constexpr (std::is_same_v<T, Complex>) return std::conj(a);
    else return a;
  }
  T number()
  {
    std::uniform_real_distribution<double> uniform(-1, 1);
    T                                      value = uniform(random);
    if constexpr (std::is_same_v<T, Complex>) value.imag(uniform(random));
    return value;
  }
  Vector numbers(std::size_t count)
  {
    Vector result(count);
    for (T &entry : result) entry = number();
    return result;
  }

  // Rows of up to that length, some of them empty
  Entries scattered(int rows, int columns, int longest)
  {
    Entries A(rows);
    for (auto &row : A)
      for (int k = random() % (longest + 1); k; --k) row[random() % columns] = number();
    return A;
  }

  // A Hermitian matrix on those diagonals and their images, which lacks a tenth of their entries
  Entries banded(int rows, const std::vector<int> &offsets)
  {
    Entries A(rows);
    for (int row = 0; row < rows; ++row)
      for (const int offset : offsets)
        if (row + offset < rows && random() % 10) A[row + offset][row] = conjugate(A[row][row + offset] = number());
    return A;
  }

  template <class Integer>
  Matrix<T> byRows(const Entries &A)
  {
    std::vector<Integer> start{0}, columns;
    Vector               values;
    for (const auto &row : A) {
      for (const auto &[column, value] : row) {
        columns.push_back(column);
        values.push_back(value);
      }
      start.push_back(columns.size());
    }
    const auto rows = static_cast<std::int32_t>(A.size());
    return {Layout::kRows, {send(start), send(columns), rows, laneBitsFor(rows, start.back()), sizeof(Integer) == 8}, send(values), {}, {}};
  }

  // None if the survey gives up
  std::vector<std::int32_t> offsetsOf(const Pattern &pattern)
  {
    Survey *const table = room<Survey>(1);
    EXPECT_EQ(survey(queue, pattern, table), cudaSuccess);
    const Survey found = fetch(table)[0];
    if (found.count > Diagonals::kMost) return {};
    std::set<std::int32_t> offsets(std::begin(found.offsets), std::end(found.offsets));
    offsets.erase(Survey::kEmpty);
    EXPECT_EQ(offsets.size(), found.count);
    return {offsets.begin(), offsets.end()};
  }

  // Has no layout if the upper diagonals do not stand for the lower
  Matrix<T> byDiagonals(const Matrix<T> &A, bool upper)
  {
    const auto          offsets = offsetsOf(A.pattern);
    const Diagonals     all{send(offsets), static_cast<int>(offsets.size())};
    const int           first  = upper ? all.count / 2 : 0;
    T *const            values = room<T>((all.count - first) * diagonalStride(A.pattern.rows));
    std::int32_t *const unlike = upper ? room<std::int32_t>(1) : nullptr;
    EXPECT_EQ(fillDiagonals(queue, A.pattern, A.values, all, values, unlike), cudaSuccess);
    if (upper && fetch(unlike)[0]) return {};
    return {upper ? Layout::kUpperDiagonals : Layout::kDiagonals,
            {nullptr, nullptr, A.pattern.rows},
            values,
            {},
            {all.offsets + first, all.count - first}};
  }

  // A pass with every operand, alone and in a list
  void expectPass(const Matrix<T> &matrix, const Entries &A, int columns)
  {
    const std::size_t rows = A.size();
    const Vector      x = numbers(columns), b = numbers(rows), inverse = numbers(rows), u = numbers(rows), v = numbers(rows);
    for (const bool listed : {false, true}) {
      T *const    out = send(v);
      PassList<T> list{{{matrix, send(x), room<T>(rows), out, send(inverse), {send(u), send(b), out}, -2, {3, 1, 5}}}, 1};
      ASSERT_EQ(listed ? run(queue, list) : run(queue, list.passes[0]), cudaSuccess);
      const Vector image = fetch(list.passes[0].image, rows), result = fetch(out, rows);
      for (std::size_t row = 0; row < rows; ++row) {
        T sum = 0;
        for (const auto &[column, value] : A[row]) sum += value * x[column];
        ASSERT_LT(std::abs(image[row] - sum), 1e-13) << row;
        ASSERT_LT(std::abs(result[row] - (b[row] - 2.0 * inverse[row] * sum + 3.0 * u[row] + 5.0 * v[row])), 1e-12) << row;
      }
    }
  }

  std::mt19937        random{1};
  std::vector<void *> arrays;
  const Queue         queue{nullptr, 1};
};

using Scalars = testing::Types<double, Complex>;
TYPED_TEST_SUITE(Sparse, Scalars, );

TYPED_TEST(Sparse, RowsWithAnyLanesAndEitherWidthOfInteger)
{
  std::set<int> lanes;
  for (const auto &[rows, longest] : {std::pair(1, 9), {301, 5}, {70, 12}, {67, 24}, {33, 50}, {31, 110}, {9, 900}}) {
    const auto A = this->scattered(rows, 999, longest);
    for (const auto &matrix : {this->template byRows<std::int32_t>(A), this->template byRows<std::int64_t>(A)}) {
      this->expectPass(matrix, A, 999);
      lanes.insert(1 << matrix.pattern.laneBits);
    }
  }
  EXPECT_EQ(lanes, (std::set{1, 2, 4, 8, 16, 32}));
}

// The groups of rows span the most columns that fit, one more, none, and a few.
TYPED_TEST(Sparse, ShortColumnsServeTheGroupsThatTheyFit)
{
  auto A = this->scattered(4 * kWarp - 5, 100, 9);
  for (int row = 2 * kWarp; row < 3 * kWarp; ++row) A[row].clear();
  for (const int group : {0, 1}) A[group * kWarp][0] = A[group * kWarp + 7][UINT16_MAX + group] = 1;
  for (int row = 3 * kWarp; row < 4 * kWarp - 5; ++row) A[row] = {{70000 + row, 2}};
  std::size_t entries = 0, longest = 0;
  for (const auto &row : A) {
    entries += row.size();
    longest = std::max(longest, row.size());
  }
  for (auto matrix : {this->template byRows<std::int32_t>(A), this->template byRows<std::int64_t>(A)}) {
    auto *const length  = this->template room<std::int32_t>(1);
    matrix.shortColumns = {this->template room<std::int32_t>(4), this->template room<std::uint16_t>(entries)};
    ASSERT_EQ(shorten(this->queue, matrix.pattern, matrix.shortColumns, length), cudaSuccess);
    EXPECT_EQ(this->fetch(length)[0], longest);
    EXPECT_EQ(this->fetch(matrix.shortColumns.bases, 4), (std::vector{0, -1, 0, 70000 + 3 * kWarp}));
    this->expectPass(matrix, A, 71000);
  }
}

TYPED_TEST(Sparse, ListedRowsAddToTheImage)
{
  const auto      A        = this->scattered(3, 20, 30);
  const auto      x        = this->numbers(20);
  auto            expected = this->numbers(50);
  Pass<TypeParam> pass{this->template byRows<std::int32_t>(A), this->send(x), this->send(expected)};
  pass.A.list      = this->send(std::vector{4, 21, 38});
  pass.addsToImage = true;
  ASSERT_EQ(run(this->queue, pass), cudaSuccess);
  const auto image = this->fetch(pass.image, 50);
  for (int row = 0; row < 3; ++row)
    for (const auto &[column, value] : A[row]) expected[4 + 17 * row] += value * x[column];
  for (int row = 0; row < 50; ++row) EXPECT_LT(std::abs(image[row] - expected[row]), 1e-13);
}

TYPED_TEST(Sparse, DiagonalsOfAHermitianMatrixAndOfAnother)
{
  for (const std::vector<int> &offsets : {std::vector{0}, {0, 1, 17}, {0, 1, 2, 5, 31, 32, 33, 90, 91, 290}}) {
    auto A = this->banded(301, offsets);
    for (const bool upper : {false, true}) {
      const auto matrix = this->byDiagonals(this->template byRows<std::int64_t>(A), upper);
      ASSERT_EQ(matrix.diagonals.count, upper ? offsets.size() : 2 * offsets.size() - 1);
      this->expectPass(matrix, A, 301);
    }
    for (int row = 40; row < 301; row += 2) A[row][row - 40] = this->number();
    this->expectPass(this->byDiagonals(this->template byRows<std::int32_t>(A), false), A, 301);
  }
}

TYPED_TEST(Sparse, OneEntryThatIsNotItsImageShowsInAnyUnits)
{
  const auto hermitian = [&](const auto &A) { return this->byDiagonals(this->template byRows<std::int32_t>(A), true).values != nullptr; };
  for (const double unit : {1e-200, 1.0, 1e200})
    for (const auto &[row, column] : {std::pair(50, 57), {57, 50}}) {
      auto            A     = this->banded(99, {0, 1, 7});
      const TypeParam value = unit * this->number();
      A[column][row]        = this->conjugate(value);
      for (const auto &[factor, expected] :
           {std::pair(1.0, true), {1 + 0x1p-52, true}, {1 + 1e-14, false}, {0.0, false}, {NAN, false}, {INFINITY, false}}) {
        A[row][column] = factor * value;
        EXPECT_EQ(hermitian(A), expected) << unit << ' ' << factor;
      }
      A[row].erase(column);
      EXPECT_FALSE(hermitian(A));
      A[column][row] = 0;
      EXPECT_TRUE(hermitian(A));
    }
}

TYPED_TEST(Sparse, APassDividesByTheDiagonalThatAnInverseMatches)
{
  auto A       = this->banded(99, {0, 4});
  auto inverse = this->numbers(99);
  for (int row = 0; row < 99; ++row) inverse[row] = 1.0 / (A[row][row] = row - 20.5);
  auto *const     unlike = this->template room<std::int32_t>(1);
  Pass<TypeParam> pass{this->byDiagonals(this->template byRows<std::int32_t>(A), true), this->send(this->numbers(99)),
                       this->template room<TypeParam>(99), this->template room<TypeParam>(99)};
  pass.divides = true;
  ASSERT_EQ(run(this->queue, pass), cudaSuccess);
  const auto image = this->fetch(pass.image, 99), out = this->fetch(pass.out, 99);
  for (int row = 0; row < 99; ++row) EXPECT_LT(std::abs(out[row] - inverse[row] * image[row]), 1e-14);
  for (const double factor : {1.0, 1 + 1e-14}) {
    inverse[98] *= factor;
    ASSERT_EQ(compareInverse(this->queue, 99, pass.A.values, this->send(inverse), unlike), cudaSuccess);
    EXPECT_EQ(this->fetch(unlike)[0], factor != 1);
  }
}

// Each thread block sees only a few of the offsets.
TYPED_TEST(Sparse, TheSurveyGivesUpBeyondItsLimit)
{
  for (const int count : {Diagonals::kMost, Diagonals::kMost + 1, 3 * Diagonals::kMost}) {
    typename TestFixture::Entries A(8 * count);
    for (int row = 0; row < 8 * count; ++row) A[row][row - row / 8] = 1;
    EXPECT_EQ(this->offsetsOf(this->template byRows<std::int32_t>(A).pattern).size(), count > Diagonals::kMost ? 0 : count);
  }
  EXPECT_TRUE(this->offsetsOf(this->template byRows<std::int32_t>(this->scattered(300, 300, 9)).pattern).empty());
  EXPECT_TRUE(this->offsetsOf({this->send(std::vector{0, 2, 2}), this->send(std::vector{1, 0}), 2}).empty()) << "its columns fall";
}

TYPED_TEST(Sparse, TheProbeIsNoiseInTheDiagonalsScaling)
{
  auto A          = this->banded(99, {0, 3});
  A[5][5]         = 1e-60;
  const auto rows = this->template byRows<std::int32_t>(A);
  for (const auto &matrix : {rows, this->byDiagonals(rows, false), this->byDiagonals(rows, true)})
    for (const bool divides : {false, true}) {
      auto *const probe   = this->template room<TypeParam>(99);
      auto *const weights = this->template room<double>(99);
      ASSERT_EQ(makeProbe(this->queue, matrix, {1, 2, divides}, probe, weights), cudaSuccess);
      const auto noise    = this->fetch(probe, 99);
      const auto weight   = this->fetch(weights, 99);
      int        negative = 0;
      for (int row = 0; row < 99; ++row) {
        EXPECT_NEAR(weight[row] / std::pow(A[row].count(row) ? std::abs(A[row][row]) : 1, divides ? -0.5 : 0.5), 1, 1e-14);
        EXPECT_NEAR(std::abs(noise[row]) / weight[row], 2, 1);
        negative += std::real(noise[row]) < 0;
      }
      EXPECT_NEAR(negative, 50, 20);
    }
}

TYPED_TEST(Sparse, TheComparisonSeesEachRowBesideFarLargerOnes)
{
  for (const int rows : {1, 31, 64, 95, 289}) {
    auto                expected = this->numbers(rows);
    std::vector<double> weights(rows, 1);
    for (int row = 1; row < rows; row += 7) expected[row] /= weights[row] = 1e-30;
    auto *const unlike = this->template room<std::int32_t>(1);
    const auto  agrees = [&](int row, double error) {
      auto actual = expected;
      actual[row] += error / weights[row];
      EXPECT_EQ(compare(this->queue, rows, this->send(weights), this->send(actual), this->send(expected), 1e-10, unlike), cudaSuccess);
      return !this->fetch(unlike)[0];
    };
    for (const int row : {0, rows / 2, rows - 1}) {
      EXPECT_TRUE(agrees(row, 1e-13));
      EXPECT_FALSE(agrees(row, 1e-8));
      EXPECT_FALSE(agrees(row, NAN));
    }
  }
}

} // namespace
