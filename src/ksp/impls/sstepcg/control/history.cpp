#include "history.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// With nothing else to go by, a step is taken to gain a digit.
constexpr Real kUsualPace = 2.3;

} // namespace

void Progress::observe(PetscInt step, Real norm)
{
  norm_ = norm;
  if (!step) firstNorm_ = norm;
  if (!step || step > kShort) return;
  pace_  = std::max(pace_, distance() / static_cast<Real>(step));
  reach_ = std::max(reach_, distance());
}

Real Progress::distance() const
{
  return firstNorm_ > 0 ? -PetscLogReal(std::max(norm_ / firstNorm_, kEpsilon)) : 0;
}

void SolveHistory::learn(PetscInt steps, const Progress &progress)
{
  solves_[count_++ % kMemory] = {steps, progress.distance(), steps ? std::max(progress.pace(), kTiny) : 0, progress.reach()};
}

void SolveHistory::exhaustedAt(PetscInt steps)
{
  if (steps > kMaxS) return;
  plainSteps_     = 2 * steps;
  exhaustedUntil_ = count_ + kMemory * kMemory;
}

PetscInt SolveHistory::shortest() const
{
  PetscInt least = solves_[0].steps;
  for (std::size_t i = 1; i < std::min(count_, kMemory); ++i) least = std::min(least, solves_[i].steps);
  return least;
}

Real SolveHistory::likeLatest(Real distance) const
{
  if (empty()) return 0;
  const Solve &solve = solves_[(count_ - 1) % kMemory];
  return solve.distance > 0 ? static_cast<Real>(solve.steps) * distance / solve.distance : 0;
}

bool SolveHistory::outlastsShort(Real distance) const
{
  const auto outlasts = [distance](const Solve &solve) { return solve.steps > Progress::kShort && solve.reach < distance; };
  return count_ && std::all_of(solves_.begin(), solves_.begin() + std::min(count_, kMemory), outlasts);
}

// CG is often fastest at first. So a part of an earlier solve's distance may take a far smaller part of its steps.
Real SolveHistory::leastSteps(Real distance, Real pace) const
{
  Real likeEarlier = count_ ? PETSC_MAX_REAL : 0;
  for (std::size_t i = 0; i < std::min(count_, kMemory); ++i) {
    const Solve &solve = solves_[i];
    const Real   part  = distance < solve.distance ? std::max<Real>(0, distance) / solve.distance : 1;
    likeEarlier        = std::min(likeEarlier, static_cast<Real>(solve.steps) * part * part * part);
    pace               = std::max(pace, solve.pace);
  }
  return std::max({likeEarlier, distance / (pace > 0 ? pace : kUsualPace), outlastsShort(distance) ? Real(Progress::kShort + 1) : 0});
}

} // namespace sstepcg
