// When a solve stops and why, and the sizing of the blocks that lead up to that.
#include "solver.hpp"

#include <algorithm>
#include <cmath>

namespace sstepcg {
namespace {

// A solve that turns out to need no step wastes its first block.
constexpr int kFirstWidth = 4;
// A last block that falls short costs two reductions, so it is made this much longer than forecast;
// but not in a short solve, whose steps are likely to be dear.
constexpr Real     kCaution    = 1.15;
constexpr PetscInt kShortSolve = 20;
// After a wrong forecast, a solve may overshoot by one step in this many, to save reductions.
constexpr PetscInt kOvershootShare = 30;
// An early rate says little: a solve is not expected to last more than this many times its steps so far.
constexpr Real kHorizon = 12;
// Errors in the last steps of a solve, this many and this share more, hardly delay it.
constexpr Real kClosingSteps = 12, kClosingShare = 0.2;
// A basis that grows by this factor comes from a wrong interval, and may overflow.
constexpr Real kRunaway = 1e10;
// Sums of squares below this have lost digits to underflow.
constexpr Real kUnderflow = kTiny / kEpsilon;

} // namespace

// Runs the monitors and the convergence test, once for each residual
PetscErrorCode Solver::test(Scalar squaredNorm)
{
  const bool builtIn = !ksp_->numbermonitors && (ksp_->converged == KSPConvergedDefault || ksp_->converged == KSPConvergedSkip);
  const Real norm    = ksp_->normtype == KSP_NORM_NONE ? 0 : PetscSqrtReal(PetscAbsScalar(squaredNorm));

  PetscFunctionBegin;
  if (tested_) PetscFunctionReturn(PETSC_SUCCESS);
  tested_     = true;
  ksp_->rnorm = norm;
  if (setUpFailed_ || PetscIsInfOrNanReal(norm)) {
    PetscCall(failNonFinite());
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (!ksp_->its) firstNorm_ = norm;
  if (!builtIn) PetscCall(backend_->settle(true));
  PetscCall(KSPLogResidualHistory(ksp_, norm));
  PetscCall(KSPMonitor(ksp_, ksp_->its, norm));
  PetscCall(ksp_->converged(ksp_, ksp_->its, norm, &ksp_->reason, ksp_->cnvP));
  if (!ksp_->reason && context_.objectiveTarget < 0 && context_.objective <= context_.objectiveTarget) ksp_->reason = KSP_CONVERGED_ATOL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Sets the reason for a NaN or an infinity: the preconditioner's failure, if any rank has one
PetscErrorCode Solver::failNonFinite()
{
  const Scalar notANumber = std::numeric_limits<Real>::quiet_NaN();

  PetscFunctionBegin;
  PetscCall(backend_->release());
  context_.forgetOperator();
  KSPCheckDot(ksp_, notANumber);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whether a wrong interval explains that the basis is finite in its first columns only
bool Solver::overflowed(Shape shape, int finite) const
{
  if (!finite) return false;
  const Chebyshev &basis    = context_.interval.basis();
  const auto       diagonal = [&](int j) { return PetscAbsScalar(context_.reduction[Shape::gram(shape.history + j, shape.history + j)]); };
  const Real       mean     = diagonal(0) / PetscAbsReal(rho_); // of the eigenvalues
  return mean > kRunaway * (basis.upper - basis.lower) || diagonal(finite - 1) > kRunaway * diagonal(0);
}

// Whether a product is too small for floating point, in a solve that has gained every digit there is
bool Solver::exhausted(Real product) const
{
  return PetscAbsReal(product) < kUnderflow && PetscAbsReal(rho_) <= PetscSqr(kEpsilon) * PetscAbsReal(firstRho_);
}

// As in KSPCG, only a change of sign in r'z or in p'Ap shows indefiniteness.
PetscErrorCode Solver::acceptRho(Scalar rho)
{
  PetscFunctionBegin;
  measured_ = true;
  rho_      = PetscRealPart(rho);
  if (!ksp_->its) firstRho_ = rho_;
  if (PetscIsInfOrNanScalar(rho)) PetscCall(failNonFinite());
  else if (exhausted(rho_) && (ksp_->its || ksp_->rnorm == 0)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (rho_ == 0 || (rho_ < 0) != (firstRho_ < 0)) ksp_->reason = KSP_DIVERGED_INDEFINITE_PC;
  if (ksp_->reason) PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as r'z is %g\n", ksp_->its, static_cast<double>(rho_)));
  else {
    forecast_.record(ksp_->its, rho_);
    forecast_.calibrate(ksp_->rnorm, rho_);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::acceptCurvature(Real curvature)
{
  PetscFunctionBegin;
  if (matrixSign_ == 0) matrixSign_ = curvature < 0 ? -1 : 1;
  if (PetscIsInfOrNanReal(curvature)) PetscCall(failNonFinite());
  else if (exhausted(curvature)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (!(matrixSign_ * curvature > 0)) ksp_->reason = negativeCurvatureReason(ksp_);
  if (ksp_->reason)
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as p'Ap is %g\n", ksp_->its, static_cast<double>(curvature)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The norm at which the solve is expected to stop, or 0 if that is not known. The user's own test may
// well follow the tolerances; once it has let a smaller norm pass, it does not.
Real Solver::tolerance() const
{
  if (ksp_->normtype == KSP_NORM_NONE || ksp_->converged == KSPConvergedSkip) return 0;
  const Real tolerance = ksp_->converged == KSPConvergedDefault ? ksp_->ttol : std::max(ksp_->rtol * firstNorm_, ksp_->abstol);
  return ksp_->rnorm > tolerance ? tolerance : 0;
}

Real Solver::remaining() const
{
  const Real forecast = settings_.adaptive ? forecast_.remaining(ksp_->its, tolerance()) : PETSC_MAX_REAL;
  const auto required = static_cast<Real>(minimumIterations(ksp_) - ksp_->its);
  if (required > 0) return tolerance() > 0 ? std::max(forecast, required) : required;
  return forecast;
}

// Whether to reduce the norm alone, before a block that convergence would waste
bool Solver::expectConvergence() const
{
  if (tested_ || !ksp_->its || !settings_.adaptive || tolerance() == 0) return false;
  const bool exactPC = ksp_->its == 1 && PetscAbsReal(lastStep_.alpha - 1) < PETSC_SQRT_MACHINE_EPSILON;
  return ending_ || exactPC || (remaining() <= 0 && mayRiskMiss());
}

// Whether the solve is expected to end soon
bool Solver::closing() const
{
  const auto done = static_cast<Real>(ksp_->its);
  return std::min(remaining(), static_cast<Real>(ksp_->max_it) - done) <= kClosingSteps + kClosingShare * done;
}

bool Solver::mayRiskMiss() const
{
  return misses_ < 2 + ksp_->its / (kOvershootShare * settings_.capacity());
}

int Solver::widest() const
{
  return std::min(health_.limit(), settings_.autoS ? tuner_.s() : settings_.s);
}

int Solver::nextWidth() const
{
  PetscInt width = std::min<PetscInt>({widest(), context_.interval.trustedWidth(ksp_->its), ksp_->max_it - ksp_->its});
  if (!complete_) width = std::min<PetscInt>(width, history_);
  if (wary_ && ksp_->its < 2) return 1; // a longer block is likely to be refused
  if (!settings_.adaptive || ksp_->normtype == KSP_NORM_NONE) return static_cast<int>(width);

  if (!ksp_->its)
    width =
        std::min<PetscInt>(width, context_.previousSteps < 0 ? kFirstWidth : std::clamp<PetscInt>(context_.previousSteps, 1, kFirstWidth));
  if (!ksp_->its && width == 2) return 1; // two columns alone cannot show that the matrix is unsymmetric
  const PetscInt least  = 1 + (misses_ > 1) + ksp_->its / kOvershootShare;
  const Real     wanted = std::max(static_cast<Real>(least), PetscCeilReal(remaining() * (ksp_->its < kShortSolve ? 1 : kCaution)));
  return static_cast<int>(std::min(static_cast<Real>(width), wanted));
}

// The number of a block's steps to take. Where the tested norm is the natural one, the solve can stop
// at the very step that KSPCG would. Another norm is only estimated, and the steps are paid for: so the
// block is cut short only at a dip below the tolerance that does not last.
int Solver::stopInside(int width) const
{
  if (!settings_.adaptive || !mayRiskMiss() || ksp_->its + width <= minimumIterations(ksp_)) return width;
  const bool exact  = ksp_->normtype == KSP_NORM_NATURAL || system_.identityPC;
  const auto norm   = [&](int j) { return forecast_.norm(block_.scalars(j).rho); };
  int        lowest = 0;
  for (int j = 1; j < width; ++j) {
    if (exact && norm(j) < tolerance()) return j;
    if (norm(j) < norm(lowest)) lowest = j;
  }
  return lowest && norm(lowest) < tolerance() && norm(width - 1) > tolerance() ? lowest : width;
}

Outlook Solver::outlook(int width) const
{
  const auto allowed = static_cast<Real>(ksp_->max_it - ksp_->its), done = static_cast<Real>(ksp_->its);
  if (forecast_.trusted()) return {std::min({allowed, remaining(), kHorizon * done}), true, width, widest()};
  if (context_.previousSteps < 0) return {allowed, false, width, widest()};
  return {std::min(allowed, static_cast<Real>(context_.previousSteps) - done), false, width, widest()};
}

} // namespace sstepcg
