#include "health.hpp"

#include <algorithm>
#include <cstdlib>

namespace sstepcg {
namespace {

Real env(const char *n, Real d) { return getenv(n) ? atof(getenv(n)) : d; }
// The usual length of a block
constexpr int kUsual = 4;

// Bounds on the cancellation in a direction. An evenly filled spectrum gives less than 20 in a block of
// the usual length; the loose bound leaves half of the digits, and the last one a few.
const Real kStrictCancellation = env("CANCEL", 100), kLooseCancellation = env("LOOSE", 1e4), kRankLoss = 1e6;

// Bounds on lost conjugacy, which stays near 100 epsilon where all is well, and else grows from block to block
const Real kStrictConjugacy = env("CONJ", 3e-11), kLooseConjugacy = env("LCONJ", 1e-8), kHopeless = 1e-5;
// What was lost before a change lingers after it. Only growth by this factor is new trouble.
constexpr Real kGrowth = 10;

// Blocks lengthen after this many steps in a row of little strain; each relapse multiplies the wait.
const PetscInt kPatience = env("PATIENCE", 24), kBackoff = 4;
const Real kQuietStrain = env("QUIET", 4);

} // namespace

void Health::start(int s, bool adaptive)
{
  *this     = {};
  s_ = limit_ = s;
  adaptive_   = adaptive;
}

int Health::usable(const Block &block, bool closing) const
{
  if (!adaptive_) return block.rank(kRankLoss);
  const int strict = block.rank(kStrictCancellation);
  return closing || strict >= kUsual ? block.rank(kLooseCancellation) : strict;
}

void Health::shorten(int width)
{
  limit_    = width < kUsual ? kPlain : width;
  patience_ = patience_ ? std::min(patience_, PETSC_MAX_INT / kBackoff) * kBackoff : kPatience;
  quiet_    = 0;
  if (limit_ == kPlain) inherited_ = 0;
}

const char *Health::review(const Block &block, int built, int used, bool closing)
{
  if (!adaptive_) return nullptr;
  const Real lost = std::max(block.lostConjugacy(), block.lostOrthogonality());
  if (pardons_) {
    --pardons_;
    inherited_ = std::max(inherited_, lost);
  }
  if (used < built) {
    inherited_ = std::max(inherited_, lost);
    shorten(used);
    return "the basis lost rank";
  }
  const Real bound = closing || limit_ > kUsual ? kLooseConjugacy : kStrictConjugacy;
  if (lost <= std::min(kHopeless, std::max(bound, kGrowth * inherited_))) return nullptr;
  inherited_ = lost;
  shorten(built > kUsual ? std::max(kUsual, built / 2) : kPlain);
  return "the directions lost conjugacy";
}

void Health::follow(Real strain)
{
  if (limit_ == s_) return;
  strain_ = std::max<Real>(1, strain * PetscPowReal(strain_, 1 - Real(1) / kUsual));
  quiet_  = strain_ < kQuietStrain ? quiet_ + 1 : 0;
  if (quiet_ < patience_) return;
  limit_ = std::min(s_, std::max(kUsual, 2 * limit_));
  quiet_ = 0;
}

} // namespace sstepcg
