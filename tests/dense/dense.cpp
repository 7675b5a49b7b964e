// Seeded properties of the s-by-s mathematics, on spectra small enough to treat by hand.
#include "dense/fit.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <random>

namespace {

using namespace sstepcg;
using Vector = std::vector<Scalar>;
using Basis  = std::vector<Vector>;

Scalar dot(const Vector &u, const Vector &v)
{
  Scalar sum = 0;
  for (std::size_t i = 0; i < u.size(); ++i) sum += PetscConj(u[i]) * v[i];
  return sum;
}

Vector plus(Vector u, Scalar factor, const Vector &v)
{
  for (std::size_t i = 0; i < u.size(); ++i) u[i] += factor * v[i];
  return u;
}

Vector times(const Vector &diagonal, Vector v)
{
  for (std::size_t i = 0; i < v.size(); ++i) v[i] *= diagonal[i];
  return v;
}

Matrix gram(const Basis &left, const Basis &right)
{
  Matrix W{};
  for (std::size_t i = 0; i < left.size(); ++i)
    for (std::size_t j = 0; j < right.size(); ++j) W.entry[j][i] = dot(left[i], right[j]);
  return W;
}

class Dense : public testing::TestWithParam<int> {
protected:
  static constexpr int kRows = 300;

  Dense() : random(GetParam()), s(1 + GetParam() % kMaxS), A(kRows), r(randomVector())
  {
    for (Scalar &eigenvalue : A) eigenvalue = std::uniform_real_distribution<Real>(interval.lower, interval.upper)(random);
  }

  Vector randomVector()
  {
    std::normal_distribution<Real> normal;
    Vector                         v(kRows);
    for (Scalar &entry : v) entry = normal(random) + normal(random) * PetscSqrtScalar(Scalar(PetscDefined(USE_COMPLEX) ? -1 : 0));
    return v;
  }

  // Unit vectors, all close to one another if `spread` is small
  Basis unitVectors(Real spread)
  {
    Basis P;
    for (int j = 0; j < s; ++j) {
      const Vector v = plus(r, spread, randomVector());
      P.push_back(plus(Vector(kRows), 1 / PetscSqrtScalar(dot(v, v)), v));
    }
    return P;
  }

  Basis chebyshev(int width) const
  {
    Basis Z{r};
    for (int j = 0; j + 1 < width; ++j) {
      const Recurrence step = interval.step(j);
      Z.push_back(plus(plus(plus(Vector(kRows), step.scale, times(A, Z[j])), -step.shift, Z[j]), -step.back, Z[std::max(j - 1, 0)]));
    }
    return Z;
  }

  Basis images(Basis V) const
  {
    for (Vector &v : V) v = times(A, v);
    return V;
  }

  // One whole block, on r and the directions Q; by CG's recurrences if it `recurs`
  void takeBlock(Block &block, Basis &Q, int width, bool recurs)
  {
    const Basis Z = chebyshev(width);
    const Shape shape{static_cast<int>(Q.size()), width};
    Basis       V = Q, Y = Z;
    Vector      products(shape.size());
    V.insert(V.end(), Z.begin(), Z.end());
    for (int j = 0; j < shape.columns(); ++j) {
      products[shape.rhs(j)] = dot(V[j], r);
      for (int i = 0; i <= j; ++i) products[Shape::gram(i, j)] = dot(V[i], times(A, V[j]));
    }
    block.analyse({}, shape, width, products.data(), 1, interval);
    if (recurs) block.useCGRecurrences(products.data(), shape, steps.data(), interval);
    ASSERT_EQ(block.rank(), width);
    for (int j = 0; j < width; ++j) ASSERT_LE(block.cancellation(j), 1e6);
    steps.insert(steps.end(), &block.scalars(0), &block.scalars(0) + width);
    const Update &update = block.step({}, width, shape.history, true);
    for (int j = 0; j < width; ++j) {
      for (int i = 0; i < shape.history; ++i) Y[j] = plus(Y[j], update.beta(i, j), V[i]);
      r = plus(r, -update.alpha[j], times(A, Y[j]));
      Q.emplace_back(kRows);
      for (int i = 0; i <= j; ++i) Q.back() = plus(Q.back(), update.conjugator(i, j), Y[i]);
    }
  }

  const Polynomials interval{0.01, 2};
  std::mt19937      random;
  int               s;
  Vector            A, r;
  std::vector<Step> steps; // along Q
};

// Proposition 1: each sweep multiplies the residual by -L' inv(I + L).
TEST_P(Dense, SweepsLeaveThePapersResidual)
{
  const Basis  P = unitVectors(2);
  const Matrix W = gram(P, P), m = gram(P, {randomVector()});
  Vector       expected(m.entry[0], m.entry[0] + s);
  for (PetscInt sweeps = 1; sweeps <= 5; ++sweeps) {
    Vector solved = expected;
    for (int i = 0; i < s; ++i)
      for (int j = 0; j < i; ++j) solved[i] -= W(i, j) * solved[j];
    Matrix alpha;
    EXPECT_EQ(solveGram({KSP_SSTEPCG_GRAM_FGS, sweeps, 0}, s, 1, W, m, alpha), sweeps);
    for (int i = 0; i < s; ++i) {
      Scalar residual = m(i, 0);
      expected[i]     = 0;
      for (int j = 0; j < s; ++j) residual -= W(i, j) * alpha(j, 0);
      for (int j = i + 1; j < s; ++j) expected[i] -= W(i, j) * solved[j];
      EXPECT_LT(PetscAbsScalar(residual - expected[i]), 1e-12);
    }
  }
}

// Theorem 1: the Gram matrix of a Chebyshev block is Toeplitz plus Hankel in the moments.
TEST_P(Dense, ChebyshevGramMatrixIsMadeOfMoments)
{
  const Basis  Z      = chebyshev(s);
  const Matrix W      = gram(Z, images(Z));
  const auto   moment = [&](int p) {
    Scalar sum = 0;
    for (int l = 0; l < kRows; ++l) {
      const Real scaled = (2 * PetscRealPart(A[l]) - interval.upper - interval.lower) / (interval.upper - interval.lower);
      sum += A[l] * PetscConj(r[l]) * r[l] * std::cos(p * std::acos(scaled));
    }
    return sum;
  };
  for (int i = 0; i < s; ++i)
    for (int j = 0; j < s; ++j) EXPECT_LT(PetscAbsScalar(2.0 * W(i, j) - moment(i + j) - moment(std::abs(i - j))), 1e-9);
}

// Theorem 2: one sweep on W alpha = e1 is modified Gram-Schmidt.
TEST_P(Dense, OneSweepIsGramSchmidt)
{
  const Basis P = unitVectors(1);
  Matrix      first{}, alpha;
  first(0, 0) = 1;
  solveGram({KSP_SSTEPCG_GRAM_FGS, 1, 0}, s, 1, gram(P, P), first, alpha);
  Vector v = P[0];
  for (int j = 1; j < s; ++j) v = plus(v, -dot(P[j], v), P[j]);
  for (int j = 0; j < s; ++j) v = plus(v, -alpha(j, 0), P[j]);
  EXPECT_LT(PetscAbsScalar(dot(v, v)), 1e-26);
}

Real valueOf(const Polynomials &basis, int degree, Real x)
{
  Real now = 1, before = 0;
  for (int j = 0; j < degree; ++j)
    before = std::exchange(now, (basis.step(j).scale * x - basis.step(j).shift) * now - basis.step(j).back * before);
  return now;
}

// In any units and of either sign
TEST_P(Dense, FittedPolynomialsAreOrthonormalOnTheRitzValues)
{
  const Real        unit = std::pow(-1e5, s % 7 - 3);
  std::vector<Real> values(64);
  Real              trace = 0;
  for (std::size_t i = 0; i < values.size(); ++i) trace += values[i] = unit * (i ? 1 + std::cos(static_cast<Real>(random())) : 2.5);
  Polynomials basis{0, 3 * unit};
  fitPolynomials(values, basis);
  ASSERT_EQ(basis.fitted, kMaxS);
  for (int degree = 0; degree <= s; ++degree) {
    Real product = 0;
    for (const Real x : values) product += x / trace * valueOf(basis, degree, x) * valueOf(basis, s, x);
    EXPECT_NEAR(product, degree == s, 1e-7);
  }
}

TEST(Fit, GivesChebyshevsStepsOnAFilledIntervalAndStopsAtTheDistinctValues)
{
  std::vector<Real> values(64);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 2 + std::cos((static_cast<Real>(i) + 0.5) * PETSC_PI / 64);
  const Polynomials chebyshev{1, 3};
  Polynomials       basis = chebyshev;
  fitPolynomials(values, basis);
  for (int j = 6; j < kMaxS; ++j) { // the weight of the A-norm fades with the degree
    EXPECT_NEAR(basis.step(j).scale, chebyshev.step(j).scale, 1e-5);
    EXPECT_NEAR(basis.step(j).shift, chebyshev.step(j).shift, 1e-5);
    EXPECT_NEAR(basis.step(j).back, 1, 1e-5);
  }
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = static_cast<Real>(1 + i % 3);
  fitPolynomials(values, basis);
  EXPECT_EQ(basis.fitted, 2);
}

// Rows that are all alike belong to Chebyshev's polynomials, wherever the interval ends.
TEST(Fit, GivesTheBulksPolynomialsWhileAnIsolatedEigenvalueIsAway)
{
  const Polynomials bulk{0, 1};
  Polynomials       basis{0, 5};
  Lanczos           lanczos;
  lanczos.start(false, 0);
  for (int step = 0; step < 40; ++step) lanczos.append({1, step == 10 ? 0.2 : 4.0});
  fitPolynomials(lanczos, basis);
  ASSERT_EQ(basis.fitted, kMaxS);
  for (int j = 2; j < kMaxS - 1; ++j) {
    EXPECT_NEAR(basis.step(j).scale, bulk.step(j).scale, 1e-12);
    EXPECT_NEAR(basis.step(j).shift, bulk.step(j).shift, 1e-12);
    EXPECT_NEAR(basis.step(j).back, 1, 1e-12);
  }
}

TEST_P(Dense, DoublingIsThatManySweeps)
{
  const Basis  P = unitVectors(1);
  const Matrix W = gram(P, P), m = gram(P, {randomVector()});
  Matrix       doubled, swept;
  const double sweeps = solveGram({KSP_SSTEPCG_GRAM_FGS, 0, 1e-2}, s, 1, W, m, doubled);
  solveGram({KSP_SSTEPCG_GRAM_FGS, static_cast<PetscInt>(sweeps), 0}, s, 1, W, m, swept);
  for (int i = 0; i < s; ++i) EXPECT_LT(PetscAbsScalar(doubled(i, 0) - swept(i, 0)), 1e-12);
}

TEST_P(Dense, SweepsMatchCholeskyOnIllConditionedSystems)
{
  const Basis  P = unitVectors(1e-4);
  const Matrix W = gram(P, P), B = gram(P, unitVectors(1));
  Matrix       swept, factored;
  solveGram({}, s, s, W, B, swept);
  EXPECT_EQ(solveGram({KSP_SSTEPCG_GRAM_CHOLESKY, 0, 0}, s, s, W, B, factored), 0);
  EXPECT_LT(reducedResidual(s, s, W, B, factored), 1e-11);
  EXPECT_LT(reducedResidual(s, s, W, B, swept), 1e-11);
}

// The seeds mix the projection and the recurrences in every order.
TEST_P(Dense, GrowingBlocksTakeCGsSteps)
{
  Vector  residual = r, p = r;
  Basis   Q;
  Block   block;
  Lanczos lanczos;
  lanczos.start(true, 100);
  for (const int width : {1, std::min(s, 2), std::min(s, 4), std::min(s, 8)}) {
    takeBlock(block, Q, width, random() % 2);
    EXPECT_LT(block.lostConjugacy(), 1e-11);
    for (int j = 0; j < width; ++j) {
      const Real rho = PetscRealPart(dot(residual, residual)), alpha = rho / PetscRealPart(dot(p, times(A, p)));
      EXPECT_NEAR(block.scalars(j).rho / rho, 1, 1e-9);
      EXPECT_NEAR(block.scalars(j).alpha / alpha, 1, 1e-9);
      lanczos.append(block.scalars(j));
      residual = plus(residual, -alpha, times(A, p));
      p        = plus(residual, dot(residual, residual) / rho, p);
    }
  }
  const Vector difference = plus(r, -1, residual);
  EXPECT_LT(PetscAbsScalar(dot(difference, difference)), 1e-20);
  const Matrix W = gram(Q, images(Q));
  for (int i = 0; i < lanczos.size(); ++i)
    for (int j = 0; j < lanczos.size(); ++j) EXPECT_LT(PetscAbsScalar(W(i, j) - Scalar(i == j ? 1 : 0)), 1e-9);
}

// After a change of r the projection leaves the Krylov space's three terms, to correct it. The recurrences do as CG would.
TEST_P(Dense, RecurrencesConjugateToTheLastDirectionAlone)
{
  Basis Q;
  Block block;
  for (const int width : {1, 2, 4}) takeBlock(block, Q, width, false);
  r                     = plus(r, 1e-3, randomVector());
  const Vector p        = plus(r, -PetscRealPart(dot(times(A, Q.back()), r)), Q.back());
  const Vector expected = plus(r, -PetscRealPart(dot(p, r) / dot(p, times(A, p))), times(A, p));
  takeBlock(block, Q, 1, true);
  EXPECT_GT(block.lostConjugacy(), 1e-7);
  const Vector difference = plus(r, -1, expected);
  EXPECT_LT(PetscAbsScalar(dot(difference, difference)), 1e-24);
}

INSTANTIATE_TEST_SUITE_P(Seeds, Dense, testing::Range(0, 48));

} // namespace
