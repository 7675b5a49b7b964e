#include "limiter.hpp"

#include "constants.hpp"

#include <algorithm>
#include <utility>

namespace sstepcg {
namespace {

// Bounds on the cancellation in a direction, whose square multiplies rounding errors. An evenly filled spectrum stays within the first
// in a block of the usual width. The second is for such a block too, and rises with the square of a greater width, as Chebyshev's
// polynomials do at the ends of their interval. The last leaves a few digits.
constexpr Real kEvenCancellation  = 20;
constexpr Real kUsualCancellation = 50;
constexpr Real kRankLoss          = 1e6;
// After so many blocks in a row that stayed within the first, they grow by a step.
constexpr int kCalmBlocks = 2;

// Rounding in the worst block that is allowed gives less than this.
constexpr Real kAsymmetry = 1e-6;

// Blocks return after this many steps in a row in which the basis would hardly grow; each relapse doubles the wait.
constexpr PetscInt kPatience    = 16;
constexpr Real     kQuietGrowth = 4;

// They also return if most rows of the Lanczos matrix are alike within this share: the spectrum is even but for a few eigenvalues.
constexpr Real kSteady = 0.05;

Real lostIn(const Block &block)
{
  return std::max(block.lostConjugacy(), block.lostOrthogonality());
}

} // namespace

void BlockSizeLimiter::start(int s, bool adaptive)
{
  *this = {};
  s_ = limit_ = s;
  adaptive_   = adaptive;
}

// Where rounding delays CG, the projection delays it further, however little it corrects.
void BlockSizeLimiter::inspect(const Block &block, bool delayed)
{
  if (!adaptive_) return;
  delayed_    = delayed;
  unbearable_ = lostIn(block) > (strayed_ && !inexact_ ? kGross : kClosingError);
  strayed_    = strayed_ || lostIn(block) > kBearable;
  recurs_     = recurs_ || strayed_ || delayed;
}

int BlockSizeLimiter::usable(const Block &block, int built, bool closing) const
{
  const Real allowance = delayed_ ? 1 : PetscSqr(std::max<Real>(1, Real(built) / kUsualWidth));
  return block.rank(!adaptive_ ? kRankLoss : closing ? closingGrowth() : allowance * kUsualCancellation);
}

BasisCondition BlockSizeLimiter::condition(const Block &block, int built, int used)
{
  if (used < built) return BasisCondition::kRankLost;
  return used && block.cancellation(used - 1) > kEvenCancellation ? BasisCondition::kStrained : BasisCondition::kSound;
}

void BlockSizeLimiter::shorten(int width, int least)
{
  limit_ = width < least ? kPlain : width;
  calm_  = 0;
  if (limit_ != kPlain) return;
  patience_ = patience_ ? 2 * std::min(patience_, PETSC_MAX_INT / 2) : kPatience;
  quiet_ = waited_ = 0;
  isolated_        = false;
}

const char *BlockSizeLimiter::review(const Block &block, int built, int used)
{
  if (!adaptive_ || limit_ == kPlain) return nullptr;
  if (unbearable_) {
    broke_ = true;
    interrupt();
    return "the directions lost conjugacy";
  }
  if (inexact_ && limit_ > kUsualWidth) { // wider blocks amplify the errors more
    shorten(kUsualWidth, 1);
    return "the matrix or the preconditioner is inexact";
  }
  if (used < built && used >= kUsualWidth && steps_ < kPatience) return nullptr; // the interval is still rough
  if (used < built) {
    // An eigenvalue that comes back now and then costs the block that meets it a column, or several if it is isolated. Only more is
    // trouble, unless rounding already does harm.
    if (isolated_) shorten((used + built) / 2, 2);
    else shorten(used, delayed_ ? kUsualWidth : kUsualWidth - 1);
    return "the basis lost rank";
  }
  calm_ = built == limit_ && block.cancellation(built - 1) < kEvenCancellation ? calm_ + 1 : 0;
  if (calm_ >= kCalmBlocks && limit_ < (isolated_ || inexact_ ? std::min(s_, kUsualWidth) : s_)) {
    ++limit_;
    calm_ = 0;
  }
  return nullptr;
}

bool BlockSizeLimiter::refuses(Real asymmetry)
{
  if (!adaptive_ || !(asymmetry > kAsymmetry)) return false;
  giveUp();
  return true;
}

void BlockSizeLimiter::noteInexactness(Real asymmetry)
{
  inexact_ = asymmetry > kBearable;
}

// CG's residual is orthogonal to its directions. A block leaves it so, unless it took nearly all of it away.
bool BlockSizeLimiter::misaligned(Real share, Scalar rho, Real before)
{
  return share > kGross * PetscAbsScalar(rho) || (rho != Scalar(0) && PetscAbsScalar(rho) < kEpsilon * PetscAbsReal(before));
}

// Over a few steps, the product of the Chebyshev polynomials' coupling over CG's is about the cancellation that a block would meet.
void BlockSizeLimiter::follow(const Lanczos &lanczos, const Polynomials &basis, bool delayed)
{
  const Real coupling = lanczos.row(lanczos.size() - 1).coupling;

  if (!(coupling > 0)) return;
  ++steps_;
  if (limit_ != kPlain || s_ == kPlain) return;
  basisGrowth_ = std::max<Real>(1, (basis.upper - basis.lower) / (4 * coupling) * PetscPowReal(basisGrowth_, 1 - Real(1) / kUsualWidth));
  quiet_       = basisGrowth_ < kQuietGrowth ? quiet_ + 1 : 0;
  // Two columns must be usable, with room to spare, even while the largest eigenvalue is back.
  isolated_ = ++waited_ >= patience_ && !quiet_ && !delayed && lanczos.steady(kSteady) &&
              2 * (basis.upper - basis.lower) < kUsualCancellation * lanczos.typicalRow().coupling;
  if (quiet_ < patience_ && !isolated_) return;
  limit_ = std::min(s_, kUsualWidth);
}

} // namespace sstepcg
