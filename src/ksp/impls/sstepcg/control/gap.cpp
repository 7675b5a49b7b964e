#include "gap.hpp"

#include "constants.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Each of CG's steps rounds x again, by a fifth of epsilon on average, and those errors are independent. So its gap grows with the root of
// the steps. This share is above nearly every such gap, and the offset allows for the products, which count for more in a few steps.
constexpr Real kShareOfAStep = Real(1) / 3, kStepsOffset = 8;

// x makes its large moves, and blocks their large errors, while the residual falls from a peak. After a fall by this factor they are over.
constexpr Real kFall = 100;
// The errors must have grown by this factor, or another measurement would show what the last did.
constexpr Real kGrowth = 1.5;

} // namespace

Gap Gap::of(Scalar gapSquared, Scalar residualSquared, Real headroom)
{
  const Real residual = PetscSqrtReal(PetscAbsScalar(residualSquared));
  return {PetscSqrtReal(PetscAbsScalar(gapSquared)), residual, residual * headroom};
}

bool Gap::withinRounding(Real rounding, PetscInt steps) const
{
  return size <= kShareOfAStep * PetscSqrtReal(kStepsOffset + static_cast<Real>(steps)) * rounding && rounding < PETSC_MAX_REAL;
}

bool Gap::smallBesideResidual() const
{
  return size < kGross * residual;
}

void Descent::record(Real norm)
{
  peak_ = std::max(peak_, norm);
  if (peak_ > 0) share_ = std::min(share_, norm / peak_);
}

void GapSchedule::recordStep(Real norm)
{
  norm_ = norm;
  peak_ = std::max(peak_, norm);
}

// The errors are summed in the natural norm, which weighs a stiff row by the root of what the 2-norm does. So the gap may have grown by the
// square of their growth.
bool GapSchedule::due(PetscInt steps, Real errors, bool closing) const
{
  if (steps < kBriefSolve || closing || !(kFall * norm_ < peak_ && errors > kGrowth * errors_)) return false;
  return errors_ == 0 || latest_.size * PetscSqr(errors / errors_) > latest_.tolerance;
}

void GapSchedule::started(Real errors)
{
  errors_ = errors;
  peak_   = norm_;
  latest_ = {};
}

} // namespace sstepcg
