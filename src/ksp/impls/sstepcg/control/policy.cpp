#include "policy.hpp"

#include "history.hpp"

#include <utility>

namespace sstepcg {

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

// Blocks from before the native operators were loaded say nothing of the alternative, which may keep a part of them.
void Stopwatch::observe(bool native, Real seconds)
{
  if (native) {
    ours_    = std::min(ours_, seconds);
    samples_ = std::min(samples_ + 1, kSamples);
  } else if (samples_ == kSamples) {
    theirs_      = std::min(theirs_, seconds);
    comparisons_ = std::min(comparisons_ + 1, kComparisons);
  }
}

Stopwatch::Verdict Stopwatch::verdict() const
{
  if (samples_ < kSamples) return Verdict::kKeep;
  if (!settled()) return Verdict::kCompare;
  return gain() < 1 ? Verdict::kDrop : Verdict::kKeep;
}

} // namespace sstepcg
