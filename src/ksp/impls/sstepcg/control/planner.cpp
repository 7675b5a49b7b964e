#include "planner.hpp"

#include "constants.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// The share of its steps that a solve may waste on a doubt about its end: a last block that falls short costs two reductions, and
// the program's own test may stop it anywhere.
constexpr Real kWaste = 0.15;
// Two forecasts agree if they are within this many steps.
constexpr Real kAgreement = 2;
// After a wrong forecast, a solve may overshoot by one step in this many, to save reductions.
constexpr PetscInt kOvershootShare = 30;
// A first step this close to length 1 suggests a preconditioner that is nearly the inverse.
constexpr Real kNearlyExact = 1e-3;
// r'z tells the tested norm of a step to about this factor. If that of any step inside a block may have passed, a brief solve tests it
// before it builds the next, even though the norm has risen since.
constexpr Real kDip = 3;
// An early rate says little: a solve is not expected to last more than this many times its steps so far.
constexpr Real kHorizon = 12;

} // namespace

void Planner::record(PetscInt index, const Step &step)
{
  forecast_.record(index, step.rho);
  if (index > measuredAt_) lowestRho_ = std::min(lowestRho_, PetscAbsReal(step.rho));
  if (!index) first_ = step;
  if (index == 1) ritzPace_ = ritzPace(first_, step);
}

bool Planner::nearlyExact() const
{
  return PetscAbsReal(first_.alpha - 1) < kNearlyExact;
}

void Planner::measured(PetscInt steps, Real rho, bool tested)
{
  forecast_.record(steps, rho);
  measuredAt_ = steps;
  lowestRho_  = PETSC_MAX_REAL;
  if (tested) forecast_.calibrate(progress_.norm(), rho);
}

Real Planner::remaining(const Goal &goal, PetscInt steps) const
{
  const Real forecast = adaptive_ ? forecast_.remaining(steps, goal.tolerance) : PETSC_MAX_REAL;
  const auto required = static_cast<Real>(goal.least - steps);
  if (required > 0) return goal.tolerance > 0 ? std::max(forecast, required) : required;
  return forecast;
}

// The logarithm of the factor by which the norm is to fall in all; 0 if that is unknown
Real Planner::distance(const Goal &goal, bool begun) const
{
  if (!begun) return goal.relative > 0 ? -PetscLogReal(goal.relative) : 0;
  return goal.tolerance > 0 && progress_.firstNorm() > 0 ? PetscLogReal(progress_.firstNorm()) - PetscLogReal(goal.tolerance) : 0;
}

// A few steps tell the rate only roughly. The solve before tells it better, unless the two disagree.
Real Planner::briefRest(const Goal &goal, PetscInt steps) const
{
  const Real forecast = remaining(goal, steps);
  if (goal.least > steps) return forecast;
  const Real earlier = history_.likeLatest(distance(goal, true)) - static_cast<Real>(steps);
  return earlier > 0 && PetscAbsReal(earlier - forecast) < kAgreement ? earlier : forecast;
}

// In all, judged at the start of a solve
Real Planner::leastSteps(const Goal &goal, const SolveStatus &now) const
{
  const bool begun = now.steps || now.tested;
  if (!((begun ? goal.tolerance : goal.relative) > 0)) return PETSC_MAX_REAL;
  const Real distance = this->distance(goal, begun);
  const Real whole    = history_.leastSteps(distance, progress_.pace() == 0 && history_.empty() ? goal.pace : progress_.pace());
  if (!now.tested || !now.steps) return whole;
  return std::max(whole, static_cast<Real>(now.steps) +
                             SolveHistory().leastSteps(distance - progress_.distance(), std::max(progress_.pace(), distance / whole)));
}

// A stop wastes the rest of its block, and the next. Earlier solves vouch for most of their length.
int Planner::widthUnderOwnTest(PetscInt steps) const
{
  const auto done = static_cast<Real>(steps), vouched = (1 - kWaste) * static_cast<Real>(history_.shortest()) - done;
  return static_cast<int>(std::min<Real>(kMaxS, std::max(vouched, (kWaste * done + 1) / 2)));
}

BlockPlan Planner::next(const Goal &goal, const SolveStatus &now)
{
  const PetscInt steps = now.steps;
  const bool     first = !steps && !now.tested;
  int            width = static_cast<int>(std::min<PetscInt>(now.allowed, goal.most - steps));

  if (!adaptive_) return {first && goal.testFirst, width};
  if (steps < history_.plainSteps()) width = 0;
  if (!goal.ownTest && goal.relative == 0 && goal.most <= kUsualWidth) return {false, 0}; // a smoother, with no time to learn an interval
  if (goal.ownTest) width = std::min(width, widthUnderOwnTest(steps));
  if (steps <= Progress::kShort) {
    const Real least = std::max(leastSteps(goal, now), static_cast<Real>(goal.least));
    if (std::round(least) <= Progress::kShort || (!width && now.allowed)) return {true, 0};
    if (first && (goal.testFirst || (!history_.empty() && history_.shortest() <= Progress::kShort))) return {true, width};
    // A solve that needs no step wastes its first block, so that is short unless earlier ones were long.
    if (!steps && least < PETSC_MAX_REAL)
      width = std::min(width, history_.empty() ? kUsualWidth : std::max(kUsualWidth, static_cast<int>(std::min<Real>(least / 2, kMaxS))));
    if (!steps) width = std::min(width, history_.firstWidth());
    // The first block is the likeliest to lose its last column. It does without it, if that adds no block to a brief solve.
    if (const PetscInt latest = history_.empty() ? 0 : history_.latest();
        !steps && width == kUsualWidth && latest % width && latest > width && latest < kBriefSolve)
      --width;
    if (!steps && width == 2) width = 1; // two columns alone cannot show that the matrix is unsymmetric
  }
  if (!width) return {now.allowed > 0, 0};

  const Real left = steps < kBriefSolve ? briefRest(goal, steps) : remaining(goal, steps);
  if (!now.tested && steps && goal.tolerance > 0) {
    const bool affordable = steps < kBriefSolve || tests_ < 2 + steps / (kOvershootShare * now.widest);
    const bool dipped     = steps < kBriefSolve && forecast_.norm(lowestRho_) < kDip * goal.tolerance;
    if ((steps == 1 && nearlyExact() && history_.shortest() <= 1) || dipped || (affordable && (std::round(left) <= 0 || steps == end_))) {
      ++tests_;
      return {true, width};
    }
  }
  const PetscInt least = 1 + (steps >= kBriefSolve && tests_ > 1) + steps / kOvershootShare;
  // A first brief solve would rather fall short.
  const Real planned = steps >= kBriefSolve ? (1 + kWaste) * left : history_.empty() ? std::round(left) : left;
  const Real wanted  = std::max(static_cast<Real>(least), PetscCeilReal(planned));
  if (wanted > static_cast<Real>(width)) return {false, width};
  end_ = steps + static_cast<int>(wanted);
  return {false, static_cast<int>(wanted)};
}

// A brief solve often stalls for a few steps, so the one before it tells its end better than its own rate.
bool Planner::closing(const Goal &goal, PetscInt steps) const
{
  const auto done    = static_cast<Real>(steps);
  const Real earlier = history_.likeLatest(distance(goal, steps));
  if (done < earlier && earlier <= kBriefSolve) return true;
  return std::min(remaining(goal, steps), static_cast<Real>(goal.most) - done) <= kBriefSolve + kWaste * done;
}

Real Planner::length(const Goal &goal, PetscInt steps) const
{
  return static_cast<Real>(steps) + std::min(remaining(goal, steps), kHorizon * static_cast<Real>(std::max(steps, kBriefSolve)));
}

RemainingWork Planner::work(const Goal &goal, const SolveStatus &now, int width) const
{
  const auto allowed = static_cast<Real>(goal.most - now.steps), done = static_cast<Real>(now.steps);
  const Real earlier = history_.empty() ? 0 : std::max<Real>(0, static_cast<Real>(history_.latest()) - done);
  if (goal.ownTest) return {std::min(allowed, std::max(earlier, done)), true, width, now.widest}; // likely to be half way
  if (forecast_.trusted()) // a stall promises more steps than the solve before only once that is outlasted
    return {std::min({allowed, remaining(goal, now.steps), earlier > 0 ? earlier : kHorizon * done}), true, width, now.widest};
  if (!history_.empty()) return {std::min(allowed, earlier), true, width, now.widest};
  if (const Real whole = distance(goal, now.tested); !now.steps && goal.pace > 0 && whole > 0 && (now.tested || !goal.testFirst))
    return {std::min(allowed, whole / goal.pace), true, width, now.widest};
  if (!width && now.allowed) return {0, false, width, now.widest}; // the solve may well be short
  if (now.steps && !nearlyExact() && goal.tolerance > 0) {         // the first step shows that this is no direct solve
    const Real byRitz = std::min(kHorizon * done, (distance(goal, true) - progress_.distance()) / ritzPace_ - 1);
    return {std::min(allowed, std::max(leastSteps(goal, now) - done, byRitz)), true, width, now.widest};
  }
  return {allowed, false, width, now.widest};
}

} // namespace sstepcg
