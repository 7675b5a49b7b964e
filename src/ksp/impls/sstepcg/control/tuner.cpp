#include "tuner.hpp"

#include <algorithm>
#include <iterator>

namespace sstepcg {
namespace {

constexpr int kSizes[] = {2, 3, 4, 6, 8, 12, kMaxS};
constexpr int kFirst   = 2;
// A size is judged by its fastest of this many blocks, since noise only ever adds time.
constexpr int kSamples = 3;
// A smaller gain is within the noise.
constexpr Real kGain = 0.98;

} // namespace

void Tuner::start(int capacity)
{
  *this     = {};
  capacity_ = capacity;
  while (top_ + 1 < static_cast<int>(std::size(kSizes)) && kSizes[top_] < capacity) ++top_;
  best_ = trial_ = std::min(kFirst, top_);
  direction_     = -1; // a trial of a shorter block costs fewer steps
  bestCost_ = trialCost_ = PETSC_MAX_REAL;
}

int Tuner::s() const
{
  return std::min(capacity_, kSizes[trial_]);
}

void Tuner::observe(int width, Real seconds)
{
  if (!direction_ || width != s()) return;
  trialCost_ = std::min(trialCost_, seconds / width);
  if (++samples_ == kSamples) next();
}

void Tuner::next()
{
  const bool better = trialCost_ < kGain * bestCost_;
  if (better) {
    moved_    = trial_ != best_;
    best_     = trial_;
    bestCost_ = trialCost_;
  }
  if (!better || best_ + direction_ < 0) direction_ = direction_ < 0 && !moved_ ? 1 : 0;
  if (best_ + direction_ > top_) direction_ = 0;
  trial_     = best_ + direction_;
  samples_   = 0;
  trialCost_ = PETSC_MAX_REAL;
}

} // namespace sstepcg
