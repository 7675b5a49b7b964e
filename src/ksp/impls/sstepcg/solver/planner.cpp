#include "planner.hpp"

#include <algorithm>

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

} // namespace

Real Planner::remaining() const
{
  const Real forecast = settings_.adaptive ? forecast_.remaining(ksp_->its, reporter_.tolerance()) : PETSC_MAX_REAL;
  const auto required = static_cast<Real>(minimumIterations(ksp_) - ksp_->its);
  if (required > 0) return reporter_.tolerance() > 0 ? std::max(forecast, required) : required;
  return forecast;
}

// Whether to reduce the norm alone, before a block that convergence would waste
bool Planner::expectConvergence(const Step &last) const
{
  if (reporter_.tested() || !ksp_->its || !settings_.adaptive || reporter_.tolerance() == 0) return false;
  const bool exactPC = ksp_->its == 1 && PetscAbsReal(last.alpha - 1) < PETSC_SQRT_MACHINE_EPSILON;
  return ending_ || exactPC || (remaining() <= 0 && mayRiskMiss());
}

// Whether the solve is expected to end soon
bool Planner::closing() const
{
  const auto done = static_cast<Real>(ksp_->its);
  return std::min(remaining(), static_cast<Real>(ksp_->max_it) - done) <= kClosingSteps + kClosingShare * done;
}

bool Planner::mayRiskMiss() const
{
  return misses_ < 2 + ksp_->its / (kOvershootShare * settings_.capacity());
}

int Planner::nextWidth(int widest, bool wary) const
{
  PetscInt width = std::min<PetscInt>({widest, context_.interval.trustedWidth(ksp_->its), ksp_->max_it - ksp_->its});
  if (wary && ksp_->its < 2) return 1; // a longer block is likely to be refused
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
int Planner::stepsToTake(const Block &block, int width) const
{
  if (!settings_.adaptive || !mayRiskMiss() || ksp_->its + width <= minimumIterations(ksp_)) return width;
  const bool exact  = ksp_->normtype == KSP_NORM_NATURAL || system_.identityPC;
  const auto norm   = [&](int j) { return forecast_.norm(block.scalars(j).rho); };
  int        lowest = 0;
  for (int j = 1; j < width; ++j) {
    if (exact && norm(j) < reporter_.tolerance()) return j;
    if (norm(j) < norm(lowest)) lowest = j;
  }
  return lowest && norm(lowest) < reporter_.tolerance() && norm(width - 1) > reporter_.tolerance() ? lowest : width;
}

Outlook Planner::outlook(int width, int widest) const
{
  const auto allowed = static_cast<Real>(ksp_->max_it - ksp_->its), done = static_cast<Real>(ksp_->its);
  if (forecast_.trusted()) return {std::min({allowed, remaining(), kHorizon * done}), true, width, widest};
  if (context_.previousSteps < 0) return {allowed, false, width, widest};
  return {std::min(allowed, static_cast<Real>(context_.previousSteps) - done), false, width, widest};
}

int Planner::stopInside(const Block &block, int width)
{
  const int used = stepsToTake(block, width);
  ending_        = used < width;
  return used;
}

} // namespace sstepcg
