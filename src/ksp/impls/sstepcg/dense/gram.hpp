// Solvers for the Hermitian positive definite Gram systems W X = B.
#pragma once

#include "small.hpp"

namespace sstepcg {

struct GramSettings {
  // What a solve leaves in the reduced residual is lost orthogonality, so ask for nearly all digits.
  static constexpr Real kDefaultTolerance = 16 * kEpsilon;

  KSPSStepCGGramSolver solver    = KSP_SSTEPCG_GRAM_FGS;
  PetscInt             sweeps    = 0; // 0: until the tolerance is met
  Real                 tolerance = kDefaultTolerance;

  // Whether a block is made of CG's steps. Otherwise only its ends are near CG's iterates.
  bool exact() const { return solver == KSP_SSTEPCG_GRAM_CHOLESKY || (!sweeps && tolerance <= PETSC_SQRT_MACHINE_EPSILON); }
};

// Factors the leading part of W as R'R, and returns the number of columns whose pivot was positive.
int cholesky(int n, const Matrix &W, Matrix &R);

// Inverts an upper triangular matrix; the inverse has zeros below its diagonal.
void invertUpper(int n, const Matrix &R, Matrix &inverse);

// Solves for k right-hand sides from X = 0, and returns the number of FGS sweeps that X stands for.
double solveGram(const GramSettings &settings, int n, int k, const Matrix &W, const Matrix &B, Matrix &X);

// |B - W X| / |B| in the Frobenius norm: the paper's eta
Real reducedResidual(int n, int k, const Matrix &W, const Matrix &B, const Matrix &X);

// Scales W to a unit diagonal: the paper's W_c. Returns the factors.
Small<Real> normalize(int n, const Matrix &W, Matrix &normalized);

// The 2-norm condition number of W_c
PetscErrorCode conditionNumber(int n, const Matrix &W, Real *condition);

} // namespace sstepcg
