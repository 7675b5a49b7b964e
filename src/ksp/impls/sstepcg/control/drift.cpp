#include "drift.hpp"

#include "constants.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Any replacement perturbs CG, and where rounding delays it, delays it further. So it is left to a drift of this many
// times both CG's and the tolerance.
constexpr Real kExcess = 3;
// Errors in AQ of this many times a product's, for each step of a block, are on their way to doing harm.
constexpr Real kImageExcess = 50;
// With the drift within this factor of the tolerance, far smaller errors put a floor under the residual.
constexpr Real kNear = 30, kTightExcess = 3;

} // namespace

// In the norm of M: p'p = rho + beta^2 p'p, and x'p = beta (x'p + alpha p'p) of the step before.
void Drift::follow(const Step &step)
{
  const Real rho = PetscAbsReal(step.rho), beta = rho_ > 0 ? rho / rho_ : 0;
  direction_ = 1 + beta * direction_;
  overlap_ *= PetscSqrtReal(beta);
  rho_ = rho;

  const Real length = PetscAbsReal(step.alpha) * PetscSqrtReal(rho), before = solution_;
  const Real across = PetscSqrtReal(std::max<Real>(0, direction_ - PetscSqr(overlap_)));
  solution_         = PetscHypotReal(before + length * overlap_, length * across);
  if (solution_ > 0) overlap_ = (before * overlap_ + length * direction_) / solution_;
}

void Drift::follow(const Block &block, const Update &update, Real rho)
{
  const int m = update.shape.history, width = update.shape.width, keep = update.keep;

  // The covariance of an error with the coefficients u on AQ and v on AZ, with another such
  struct Combination {
    Small<Scalar> old, fresh, spread;
  };
  const auto combine = [&](const Scalar *onY, int count) {
    Combination c{};
    for (int j = 0; j < count; ++j) {
      c.fresh[j] = onY[j] * (PetscSqrtReal(PetscAbsReal(rho)) * std::max<Real>(1, block.growth(j)));
      for (int i = 0; i < m; ++i) c.old[i] += update.beta(i, j) * onY[j];
    }
    for (int j = 0; j < m; ++j)
      for (int i = 0; i < m; ++i) c.spread[i] += errors_(i, j) * c.old[j];
    return c;
  };
  const auto covariance = [&](const Combination &a, const Combination &b) {
    Scalar sum = 0;
    for (int i = 0; i < m; ++i) sum += PetscConj(a.old[i]) * b.spread[i];
    for (int j = 0; j < width; ++j) sum += PetscConj(a.fresh[j]) * b.fresh[j];
    return sum;
  };

  const Combination step = combine(update.alpha.entry, width);
  gap_                   = PetscHypotReal(gap_, PetscSqrtReal(PetscAbsScalar(covariance(step, step))));

  Small<Combination> directions;
  for (int j = 0; j < width; ++j) directions[j] = combine(update.conjugator.entry[j], j + 1);
  for (int j = 0; j < keep; ++j)
    for (int i = 0; i < keep; ++i) errors_(i, j) = errors_(m - keep + i, m - keep + j);
  for (int j = 0; j < width; ++j) {
    for (int i = 0; i < keep; ++i) {
      errors_(i, keep + j) = directions[j].spread[m - keep + i];
      errors_(keep + j, i) = PetscConj(errors_(i, keep + j));
    }
    for (int i = 0; i < width; ++i) errors_(keep + i, keep + j) = covariance(directions[i], directions[j]);
  }
  const Real length = PetscAbsReal(block.scalars(width - 1).length);
  excess_           = length * PetscSqrtReal(PetscAbsScalar(errors_(keep + width - 1, keep + width - 1)) / (direction_ * rho_));
}

bool Drift::needsFreshImage(int width, bool closing) const
{
  if (closing) return excess_ > closingGrowth();
  return excess_ > (sensitive_ ? kTightExcess : kImageExcess * std::max(width, kUsualWidth));
}

Real Drift::bound(Real largestEigenvalue) const
{
  return kEpsilon * largestEigenvalue * std::max(gap_, solution_);
}

// A replacement perturbs the residual by the drift. Waiting until that is all that CG bears keeps replacements few. After a gross
// change, the old directions no longer belong to the residual.
Drift::Remedy Drift::remedy(Real residual, Real target, Real largestEigenvalue)
{
  const Real drift = kEpsilon * largestEigenvalue * gap_;
  sensitive_       = kNear * drift > target;
  if (!(gap_ > kExcess * solution_ && drift > kExcess * target && drift > kBearable * residual)) return Remedy::kNone;
  return drift < kGross * residual ? Remedy::kReplace : Remedy::kReplaceAndRestart;
}

} // namespace sstepcg
