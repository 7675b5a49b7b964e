#include "course.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Sums of squares below this have lost digits to underflow.
constexpr Real kUnderflow     = kTiny / kEpsilon;
constexpr int  kSettlingSteps = 2;

} // namespace

// Whether a product is too small for floating point, in a solve that has gained every digit there is
bool Course::exhausted(Real product) const
{
  return PetscAbsReal(product) < kUnderflow && PetscAbsReal(rho_) <= PetscSqr(kEpsilon) * PetscAbsReal(firstRho_);
}

// Only a change of sign in r'z or in p'Ap shows indefiniteness.
PetscErrorCode Course::acceptRho(Scalar rho)
{
  PetscFunctionBegin;
  measured_ = true;
  rho_      = PetscRealPart(rho);
  if (firstRho_ == 0) firstRho_ = rho_;
  if (PetscIsInfOrNanScalar(rho)) PetscCall(reporter_.failNonFinite());
  else if (exhausted(rho_) && (ksp_->its || ksp_->rnorm == 0 || system_.rowsSolved)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (rho_ == 0 || (rho_ < 0) != (firstRho_ < 0)) ksp_->reason = KSP_DIVERGED_INDEFINITE_PC;
  if (ksp_->reason) PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as r'z is %g\n", ksp_->its, static_cast<double>(rho_)));
  if (ksp_->reason == KSP_DIVERGED_INDEFINITE_PC) ++ksp_->its; // KSPCG counts the step that it could not take
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool Course::flipsInRounding(Scalar rho) const
{
  const Real product = PetscRealPart(rho);
  return product != 0 && (product < 0) != (firstRho_ < 0) &&
         std::max(PetscAbsReal(product), PetscAbsReal(last_.rho)) < kEpsilon * PetscAbsReal(firstRho_);
}

PetscErrorCode Course::acceptCurvature(Real curvature)
{
  PetscFunctionBegin;
  curvature_ = curvature;
  if (PetscIsInfOrNanReal(curvature)) PetscCall(reporter_.failNonFinite());
  else if (exhausted(curvature)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (!(sign(curvature) * curvature > 0)) ksp_->reason = negativeCurvatureReason(ksp_);
  if (ksp_->reason)
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as p'Ap is %g\n", ksp_->its, static_cast<double>(curvature)));
  if (ksp_->reason == negativeCurvatureReason(ksp_)) ++ksp_->its;
  PetscFunctionReturn(PETSC_SUCCESS);
}

Real Course::sign(Real curvature)
{
  if (sign_ == 0 && curvature != 0 && !PetscIsNanReal(curvature)) sign_ = curvature < 0 ? -1 : 1;
  return sign_ == 0 ? 1 : sign_;
}

std::pair<int, Scalar> Course::nextDirection() const
{
  if (!history_ || directions_ == Directions::kRaw) return {-1, 0};
  if (directions_ == Directions::kPlain) return {0, settling() ? -coupling_ / curvature_ : Scalar(rho_ / last_.rho)};
  return {history_ - 1, symmetric_ || last_.length == 0 ? -sign_ * coupling_ : Scalar(rho_ / last_.rho * last_.length)};
}

void Course::advance(int keep, int added, Directions directions, const Step &last)
{
  complete_   = complete_ && keep == history_;
  history_    = keep + added;
  unsettled_  = directions == Directions::kPlain ? std::max(0, unsettled_ - 1) : kSettlingSteps;
  directions_ = directions;
  last_       = last;
  measured_   = false;
}

void Course::restart()
{
  history_ = unsettled_ = 0;
  complete_ = symmetric_ = true;
  measured_              = false;
  context_.lanczos.restart();
}

void Course::residualReplaced()
{
  unsettled_   = context_.radius != 0 ? 0 : kSettlingSteps;
  last_.length = 0; // the next block cannot be held to CG's recurrence
  measured_    = false;
}

} // namespace sstepcg
