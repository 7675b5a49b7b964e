#include "state.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Sums of squares below this have lost digits to underflow.
constexpr Real kUnderflow     = kTiny / kEpsilon;
constexpr int  kSettlingSteps = 2;

} // namespace

bool CGState::exhausted(Real product) const
{
  return PetscAbsReal(product) < kUnderflow && PetscAbsReal(rho_) <= PetscSqr(kEpsilon) * PetscAbsReal(firstRho_);
}

// Only a change of sign in r'z or in p'Ap shows indefiniteness. With complex scalars KSPCG goes on after one in r'z, and may converge.
CGState::Verdict CGState::acceptRho(Scalar rho, bool mayVanish)
{
  measured_ = true;
  rho_      = PetscRealPart(rho);
  if (firstRho_ == 0) firstRho_ = rho_;
  if (PetscIsInfOrNanScalar(rho)) return Verdict::kNonFinite;
  if (exhausted(rho_) && mayVanish) return Verdict::kExhausted;
  indefinite_ = indefinite_ || (rho_ < 0) != (firstRho_ < 0);
  return rho_ == 0 || (indefinite_ && !PetscDefined(USE_COMPLEX)) ? Verdict::kIndefinitePC : Verdict::kFine;
}

CGState::Verdict CGState::acceptCurvature(Real curvature)
{
  curvature_ = curvature;
  if (PetscIsInfOrNanReal(curvature)) return Verdict::kNonFinite;
  if (exhausted(curvature)) return Verdict::kExhausted;
  return sign(curvature) * curvature > 0 ? Verdict::kFine : Verdict::kIndefiniteMatrix;
}

bool CGState::flipsInRounding(Scalar rho) const
{
  const Real product = PetscRealPart(rho);
  return product != 0 && (product < 0) != (firstRho_ < 0) &&
         std::max(PetscAbsReal(product), PetscAbsReal(last_.rho)) < kEpsilon * PetscAbsReal(firstRho_);
}

Real CGState::sign(Real curvature)
{
  if (sign_ == 0 && curvature != 0 && !PetscIsNanReal(curvature)) sign_ = curvature < 0 ? -1 : 1;
  return sign_ == 0 ? 1 : sign_;
}

std::pair<int, Scalar> CGState::nextDirection() const
{
  if (!history_ || directions_ == Directions::kRaw) return {-1, 0};
  if (directions_ == Directions::kPlain) return {0, settling() ? -coupling_ / curvature_ : Scalar(rho_ / last_.rho)};
  return {history_ - 1, settling() || last_.length == 0 ? -sign_ * coupling_ : Scalar(rho_ / last_.rho * last_.length)};
}

void CGState::addDirections(int keep, int added, Directions directions, const Step *steps)
{
  const bool likeCG = directions == Directions::kPlain || (!history_ && added == 1); // as a first step alone is, symmetric or not

  std::rotate(steps_.entry, steps_.entry + history_ - keep, steps_.entry + history_);
  std::copy_n(steps, added, steps_.entry + keep);
  complete_   = complete_ && keep == history_;
  history_    = keep + added;
  unsettled_  = likeCG ? std::max(0, unsettled_ - 1) : kSettlingSteps;
  directions_ = directions;
  last_       = steps[added - 1];
  measured_ = refreshed_ = false;
}

void CGState::restart()
{
  history_ = unsettled_ = 0;
  complete_ = symmetric_ = true;
  measured_ = refreshed_ = false;
}

void CGState::residualReplaced(bool settle)
{
  unsettled_   = settle ? kSettlingSteps : 0;
  last_.length = 0; // the next block cannot be held to CG's recurrence
  measured_    = false;
}

} // namespace sstepcg
