#include "policy.hpp"

#include "constants.hpp"
#include "history.hpp"

#include <utility>

namespace sstepcg {
namespace {

// The forms are judged after a cold block and those that count: by the blocks before them, if those were slower by this factor, and otherwise by as
// many blocks with PETSc's operators as are still needed to tell.
constexpr int  kSamples = 1 + kTimedBlocks, kComparisons = 2;
constexpr Real kClearGain = 1.15;

} // namespace

void Policy::beginSolve(bool forced)
{
  forced_ = forced;
  credit_ += std::exchange(missed_, 0);
  unseen_ = std::min(unseen_ + 1, kBackoff);
}

Real Policy::prospect(const RemainingWork &work) const
{
  return credit_ + std::max(work.steps, work.steps < Progress::kShort ? 0 : missed_);
}

bool Policy::worthLook(const RemainingWork &work, const Costs &costs, bool held) const
{
  if (forced_ || work.steps < costs.check) return forced_;
  return held ? unseen_ > patience_ || work.steps >= costs.load : prospect(work) >= distrust_ * std::max(costs.build, price_);
}

// Each solve since the last look would have had to follow such a change.
void Policy::looked(bool changed, bool rebuilt, const Costs &costs)
{
  if (changed) credit_ = std::max<Real>(0, credit_ - (rebuilt ? std::max(costs.build, price_) : costs.load) * unseen_);
  patience_ = changed ? std::min(2 * patience_ + 1, kBackoff - 1) : 0;
  unseen_   = 0;
}

bool Policy::repays(const RemainingWork &work, const Costs &costs, Real steps, bool retry) const
{
  return forced_ || (work.trusted && work.steps >= costs.check && prospect(work) >= (retry ? distrust_ : 1) * steps);
}

void Policy::wentWithout(const RemainingWork &work, const Costs &costs)
{
  if (work.steps >= costs.check) missed_ += std::max(work.width, 1);
}

void Policy::attempted(bool succeeded)
{
  credit_ = missed_ = 0;
  patience_         = 0;
  distrust_         = succeeded ? 1 : kBackoff * distrust_;
}

void Stopwatch::observe(bool forms, Real seconds)
{
  Real &least = forms ? ours_ : theirs_;
  least       = std::min(least, seconds);
  if (forms) samples_ = std::min(samples_ + 1, kSamples);
  else {
    others_      = std::min(others_ + 1, kComparisons);
    comparisons_ = std::min(comparisons_ + (samples_ == kSamples), kComparisons);
  }
}

bool Stopwatch::settled() const
{
  return samples_ == kSamples && others_ == kComparisons;
}

Stopwatch::Verdict Stopwatch::verdict() const
{
  if (samples_ < kSamples || (settled() && gain() > kClearGain)) return Verdict::kKeep;
  if (comparisons_ < kComparisons) return Verdict::kCompare;
  return gain() < 1 ? Verdict::kDrop : Verdict::kKeep;
}

} // namespace sstepcg
