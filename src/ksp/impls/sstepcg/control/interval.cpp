#include "interval.hpp"

#include "constants.hpp"

#include <algorithm>
#include <utility>

namespace sstepcg {
namespace {

// Ritz values lie inside the spectrum, and outside the interval the polynomials grow. So it reaches this share beyond them, and
// a given one holds if they lie no further outside it.
constexpr Real kMargin = 0.05;
// The largest closes in on its eigenvalue with the square of the steps. This over that square is added to the margin.
constexpr Real kYoungMargin = 2.5;
// After this many steps the largest Ritz value is close to the largest eigenvalue that matters.
constexpr PetscInt kSettledSteps = 7;
// An interval that is this many times too long makes an ill-conditioned basis.
constexpr Real kTooHigh = 1.5;

} // namespace

void Interval::start()
{
  given_    = basis_.known();
  smallest_ = PETSC_MAX_REAL;
  largest_  = 0;
  nextLook_ = 0;
  if (std::exchange(momentary_, false)) basis_.fitted = 0;
}

bool Interval::observe(PetscInt steps, Real smallest, Real largest, bool rankLost)
{
  nextLook_ = steps < kMaxS ? 0 : steps + std::min(steps, PETSC_MAX_INT - steps);
  if (smallest == 0 && largest == 0) return false;

  const bool negative = smallest + largest < 0;
  smallest_           = std::min(smallest_, std::max<Real>(0, negative ? -largest : smallest));
  largest_            = std::max(largest_, negative ? -smallest : largest);

  const Polynomials before   = basis_;
  const bool        wasGiven = given();
  if (given_) {
    const Real low = negative ? -basis_.upper : basis_.lower, high = negative ? -basis_.lower : basis_.upper;
    const Real slack = kMargin * (high - low);
    const bool holds = largest_ <= high + slack && smallest_ >= low - slack;
    const bool tight = high <= kTooHigh * largest_ || (steps < kSettledSteps && !rankLost);
    given_           = holds && tight && (source_ != Source::kGuess || steps == 1);
    if (given_) return false;
  }
  // A lone Ritz value is a mean of the spectrum, and becomes the centre.
  const Real lower = steps == 1 ? 0 : (1 - kMargin) * smallest_,
             upper = (steps == 1 ? 2 : 1 + kMargin + kYoungMargin / PetscSqr(static_cast<Real>(steps))) * largest_;
  set(Source::kRitz, negative ? -upper : lower, negative ? -lower : upper);
  if (!before.known()) return false;
  const Real length = before.upper - before.lower, both = std::max(before.upper, basis_.upper) - std::min(before.lower, basis_.lower);
  const bool wrong = wasGiven || both > kTooHigh * std::min(length, basis_.upper - basis_.lower);
  uneven_          = uneven_ && !wrong;
  return wrong;
}

bool Interval::wantsFit(PetscInt count, bool uneven) const
{
  return (uneven || uneven_) && count > kSettledSteps && count >= fittedTo_;
}

void Interval::fit(const std::vector<Real> &ritzValues)
{
  fitPolynomials(ritzValues, basis_);
  fittedTo_ = static_cast<PetscInt>(ritzValues.size());
  uneven_   = true;
}

void Interval::fit(const Lanczos &lanczos)
{
  fitPolynomials(lanczos, basis_);
  momentary_ = true;
}

// A block of the usual width brings the largest Ritz value close enough for one of twice the steps so far.
int Interval::trustedWidth(PetscInt steps) const
{
  if (!basis_.known()) return 1;
  return given_ || steps >= kMaxS ? kMaxS : static_cast<int>(steps < kUsualWidth ? steps + 1 : std::min<PetscInt>(kMaxS, 2 * steps));
}

} // namespace sstepcg
