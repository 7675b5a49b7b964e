#include "tuner.hpp"

#include "constants.hpp"

#include <algorithm>
#include <iterator>

namespace sstepcg {
namespace {

constexpr int kSizes[] = {2, 3, 4, 6, 8, 12, kMaxS};

// A smaller share of a step is within the noise.
constexpr Real kNoise = 0.02;

} // namespace

void Tuner::start(int capacity)
{
  if (capacity == capacity_) return;
  *this     = {};
  capacity_ = capacity;
  while (top_ + 1 < static_cast<int>(std::size(kSizes)) && kSizes[top_] < capacity) ++top_;
  best_ = trial_ = std::min(static_cast<int>(std::find(std::begin(kSizes), std::end(kSizes), kUsualWidth) - kSizes), top_);
  direction_     = -1; // a trial of a shorter block costs fewer steps
}

int Tuner::s() const
{
  return std::min(capacity_, kSizes[trial_]);
}

void Tuner::observe(int width, Times block)
{
  if (!direction_ || width != s()) return;
  trialStep_ = {std::min(trialStep_.whole, block.whole / width), std::min(trialStep_.reducing, block.reducing / width)};
  if (++samples_ == kTimedBlocks) next();
}

// It saves little in the kernels.
bool Tuner::shorterMayPay() const
{
  if (best_ == 0) return false;
  const Real moreReductions = static_cast<Real>(std::min(capacity_, kSizes[best_])) / kSizes[best_ - 1] - 1;
  return moreReductions * bestStep_.reducing < kNoise * bestStep_.whole;
}

void Tuner::next()
{
  const bool better = trialStep_.whole < (1 - kNoise) * bestStep_.whole;
  if (better) {
    moved_    = trial_ != best_;
    best_     = trial_;
    bestStep_ = trialStep_;
  }
  if (!better || (direction_ < 0 && !shorterMayPay())) direction_ = direction_ < 0 && !moved_ ? 1 : 0;
  if (best_ + direction_ > top_) direction_ = 0;
  trial_     = best_ + direction_;
  samples_   = 0;
  trialStep_ = {};
}

} // namespace sstepcg
