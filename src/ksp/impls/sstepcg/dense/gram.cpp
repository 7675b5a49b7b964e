#include "gram.hpp"

#include "core/compat.hpp"

#include <petscblaslapack.h>

#include <algorithm>

namespace sstepcg {
namespace {

// 2^50 sweeps resolve any condition number that double precision can.
constexpr int kMaxDoublings = 50;
// Doubling is not backward stable. Sweeping again from its result mends that.
constexpr int kMaxRounds = 3;

// One forward Gauss-Seidel sweep on a matrix with unit diagonal: (I + L) x = b - L' x
void sweep(int n, const Matrix &W, const Scalar *b, Scalar *x)
{
  for (int i = 0; i < n; ++i) {
    Scalar sum = b[i];
    for (int j = 0; j < i; ++j) sum -= W(i, j) * x[j];
    for (int j = i + 1; j < n; ++j) sum -= W(i, j) * x[j];
    x[i] = sum;
  }
}

// y += sign * A x
void multiplyAdd(int n, Real sign, const Matrix &A, const Scalar *x, Scalar *y)
{
  for (int j = 0; j < n; ++j) {
    const Scalar factor = sign * x[j];
    for (int i = 0; i < n; ++i) y[i] += A(i, j) * factor;
  }
}

Real maxNorm(int n, const Scalar *x)
{
  Real norm = 0;
  for (int i = 0; i < n; ++i) norm = std::max(norm, PetscAbsScalar(x[i]));
  return norm;
}

// The powers H, H^2, H^4, ... of the FGS iteration matrix, made as they are asked for
class Doubling {
public:
  Doubling(int n, const Matrix &W) : n_(n), W_(W) {}

  const Matrix &power(int doublings)
  {
    for (; known_ <= doublings; ++known_) {
      Matrix &next = powers_[known_];
      for (int j = 0; j < n_; ++j) {
        std::fill_n(next.entry[j], n_, Scalar(0));
        if (known_ == 0) {
          const Small<Scalar> zero{};
          next(j, j) = 1;
          sweep(n_, W_, zero.entry, next.entry[j]);
        } else multiplyAdd(n_, 1, powers_[known_ - 1], powers_[known_ - 1].entry[j], next.entry[j]);
      }
    }
    return powers_[doublings];
  }

private:
  int           n_, known_ = 0;
  const Matrix &W_;
  Matrix        powers_[kMaxDoublings];
};

// Sweeps until the residual meets the tolerance or the limit that rounding sets. If d is the result
// of k sweeps from zero, then d + H^k d is the result of 2k.
double sweepToTolerance(int n, const Matrix &W, Doubling &doubling, Real tolerance, const Scalar *b, Scalar *x)
{
  const Real    target = tolerance * maxNorm(n, b);
  Small<Scalar> rhs, residual, d, tail;
  const auto    converged = [&] {
    std::copy_n(rhs.entry, n, residual.entry);
    multiplyAdd(n, -1, W, d.entry, residual.entry);
    return !(maxNorm(n, residual.entry) > target + kEpsilon * std::max(maxNorm(n, x), maxNorm(n, d.entry)));
  };

  double sweeps = 0;
  bool   done   = false;
  std::copy_n(b, n, rhs.entry);
  for (int round = 0; round < kMaxRounds && !done; ++round) {
    double count = 1;
    std::fill_n(d.entry, n, Scalar(0));
    sweep(n, W, rhs.entry, d.entry);
    done = converged();
    for (int k = 0; k < kMaxDoublings && !done; ++k) {
      std::fill_n(tail.entry, n, Scalar(0));
      multiplyAdd(n, 1, doubling.power(k), d.entry, tail.entry);
      for (int i = 0; i < n; ++i) d[i] += tail[i];
      count *= 2;
      done = converged();
      if (maxNorm(n, tail.entry) <= kEpsilon * maxNorm(n, d.entry)) break;
    }
    for (int i = 0; i < n; ++i) x[i] += d[i];
    rhs = residual;
    sweeps += count;
  }
  return sweeps;
}

// Solves R'R x = b
void substitute(int n, const Matrix &R, const Scalar *b, Scalar *x)
{
  for (int i = 0; i < n; ++i) {
    x[i] = b[i];
    for (int j = 0; j < i; ++j) x[i] -= PetscConj(R(j, i)) * x[j];
    x[i] /= R(i, i);
  }
  for (int i = n - 1; i >= 0; --i) {
    for (int j = i + 1; j < n; ++j) x[i] -= R(i, j) * x[j];
    x[i] /= R(i, i);
  }
}

} // namespace

// LAPACK's potrf does not promise the leading factor when it meets a bad pivot, and the block needs it.
int cholesky(int n, const Matrix &W, Matrix &R)
{
  for (int j = 0; j < n; ++j) {
    Real pivot = PetscRealPart(W(j, j));
    for (int i = 0; i < j; ++i) {
      Scalar sum = W(i, j);
      for (int k = 0; k < i; ++k) sum -= PetscConj(R(k, i)) * R(k, j);
      R(i, j) = sum / R(i, i);
      pivot -= PetscRealPart(PetscConj(R(i, j)) * R(i, j));
    }
    if (!(pivot > 0)) return j;
    R(j, j) = PetscSqrtReal(pivot);
  }
  return n;
}

void invertUpper(int n, const Matrix &R, Matrix &inverse)
{
  for (int j = 0; j < n; ++j) {
    for (int i = n - 1; i >= 0; --i) {
      Scalar sum = i == j ? 1 : 0;
      for (int k = i + 1; k <= j; ++k) sum -= R(i, k) * inverse(k, j);
      inverse(i, j) = i > j ? Scalar(0) : sum / R(i, i);
    }
  }
}

Small<Real> normalize(int n, const Matrix &W, Matrix &normalized)
{
  Small<Real> scale{};
  for (int i = 0; i < n; ++i) scale[i] = 1 / PetscSqrtReal(PetscRealPart(W(i, i)));
  for (int j = 0; j < n; ++j)
    for (int i = 0; i < n; ++i) normalized(i, j) = i == j ? Scalar(1) : scale[i] * W(i, j) * scale[j];
  return scale;
}

double solveGram(const GramSettings &settings, int n, int k, const Matrix &W, const Matrix &B, Matrix &X)
{
  Matrix            unit, R;
  const Small<Real> scale  = normalize(n, W, unit);
  const bool        direct = settings.solver == KSP_SSTEPCG_GRAM_CHOLESKY && cholesky(n, unit, R) == n;
  Doubling          doubling(n, unit);
  double            sweeps = 0;

  for (int j = 0; j < k; ++j) {
    Small<Scalar> b;
    Scalar       *x = X.entry[j];
    for (int i = 0; i < n; ++i) b[i] = scale[i] * B(i, j);
    std::fill_n(x, n, Scalar(0));
    if (direct) substitute(n, R, b.entry, x);
    else if (settings.sweeps > 0) {
      for (PetscInt count = 0; count < settings.sweeps; ++count) sweep(n, unit, b.entry, x);
      sweeps = static_cast<double>(settings.sweeps);
    } else sweeps = std::max(sweeps, sweepToTolerance(n, unit, doubling, settings.tolerance, b.entry, x));
    for (int i = 0; i < n; ++i) x[i] *= scale[i];
  }
  return sweeps;
}

Real reducedResidual(int n, int k, const Matrix &W, const Matrix &B, const Matrix &X)
{
  Real rhsNorm = 0, residualNorm = 0;
  for (int j = 0; j < k; ++j) {
    Small<Scalar> residual;
    std::copy_n(B.entry[j], n, residual.entry);
    multiplyAdd(n, -1, W, X.entry[j], residual.entry);
    for (int i = 0; i < n; ++i) {
      rhsNorm      = PetscHypotReal(rhsNorm, PetscAbsScalar(B(i, j)));
      residualNorm = PetscHypotReal(residualNorm, PetscAbsScalar(residual[i]));
    }
  }
  return rhsNorm > 0 ? residualNorm / rhsNorm : 0;
}

PetscErrorCode conditionNumber(int n, const Matrix &W, Real *condition)
{
  Matrix       unit;
  Small<Real>  eigenvalues;
  Scalar       work[3 * kMaxS];
  PetscBLASInt order = n, leading = kMaxS, length = 3 * kMaxS, info = 0;

  PetscFunctionBegin;
  normalize(n, W, unit);
#if defined(PETSC_USE_COMPLEX)
  Real realWork[3 * kMaxS];
  PetscCallBLAS("LAPACKsyev", LAPACKsyev_("N", "U", &order, unit.entry[0], &leading, eigenvalues.entry, work, &length, realWork, &info));
#else
  PetscCallBLAS("LAPACKsyev", LAPACKsyev_("N", "U", &order, unit.entry[0], &leading, eigenvalues.entry, work, &length, &info));
#endif
  *condition = !info && eigenvalues[0] > 0 ? eigenvalues[n - 1] / eigenvalues[0] : PETSC_MAX_REAL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
