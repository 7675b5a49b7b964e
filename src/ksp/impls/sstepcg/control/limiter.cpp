#include "limiter.hpp"

#include "constants.hpp"

#include <algorithm>
#include <utility>

namespace sstepcg {
namespace {

// Bounds on the cancellation in a direction, whose square multiplies rounding errors. An evenly filled spectrum stays within the first
// in a block of the usual width. The second holds for a block of any width: what a wider one erred more would outlast it. The last
// leaves a few digits.
constexpr Real kEvenCancellation  = 20;
constexpr Real kUsualCancellation = 50;
constexpr Real kRankLoss          = 1e6;
// After so many blocks in a row that stayed within the first, they grow by a step.
constexpr int kCalmBlocks = 2;

// An error of this size takes longer to do harm than a solve that is closing has left. Along a few isolated eigenvectors, it only
// brings them back a little sooner.
constexpr Real kClosingError = 1e-7;
// Harmless errors add up too. So the bound on lost conjugacy rises with the square of the steps beyond this many, as it does with
// that of a width beyond the usual.
constexpr Real kLongSolve = 150;
// What was lost before a change lingers after it. Up to a point, only growth by this factor is new trouble.
constexpr Real kGrowth        = 3;
constexpr Real kMostInherited = 3e-9;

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

int BlockSizeLimiter::usable(const Block &block, bool closing) const
{
  return block.rank(!adaptive_ ? kRankLoss : closing ? PetscSqrtReal(kClosingError / kEpsilon) : kUsualCancellation);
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
  inherited_ = lost_ = 0;
}

const char *BlockSizeLimiter::reviewConjugacy(const Block &block, int built, bool closing)
{
  lost_             = lostIn(block);
  const bool excuse = graceBlocks_ > 0 && lost_ > 0, longer = limit_ > kUsualWidth;
  if (excuse) {
    --graceBlocks_;
    inherited_ = std::min(kMostInherited, std::max(inherited_, lost_));
  }

  const Real allowance = std::max<Real>(1, steps_ / kLongSolve) * std::max<Real>(1, Real(limit_) / kUsualWidth);
  const Real bound     = closing || isolated_ ? kClosingError : std::min(kClosingError, PetscSqr(allowance) * kBearable);
  if (lost_ <= std::max(bound, kGrowth * inherited_)) return nullptr;
  inherited_ = std::min(kMostInherited, lost_);
  strayed_   = true;
  if (longer) {  // they do not grow back to the length that did this
    perturbed(); // this block was a long one too
    s_ = std::max(kUsualWidth, std::min(limit_, built) / 2);
  }
  shorten(longer ? s_ : kPlain, kUsualWidth);
  return "the directions lost conjugacy";
}

const char *BlockSizeLimiter::reviewCancellation(const Block &block, int built, int used, bool delayed)
{
  if (used < built && used >= kUsualWidth && steps_ < kPatience) return nullptr; // the interval is still rough
  if (used < built) {
    // An eigenvalue that comes back now and then costs the block that meets it a column, or several if it is isolated. Only more is
    // trouble, unless rounding already does harm.
    if (isolated_) shorten((used + built) / 2, 2);
    else shorten(used, lost_ < kBearable && !delayed ? kUsualWidth - 1 : kUsualWidth);
    return "the basis lost rank";
  }
  calm_ = built == limit_ && block.cancellation(built - 1) < kEvenCancellation && lost_ < kBearable ? calm_ + 1 : 0;
  if (calm_ >= kCalmBlocks && limit_ < (isolated_ ? std::min(s_, kUsualWidth) : s_)) {
    ++limit_;
    calm_ = 0;
  }
  return nullptr;
}

const char *BlockSizeLimiter::review(const Block &block, int built, int used, bool closing, bool delayed)
{
  if (!adaptive_ || limit_ == kPlain) return nullptr;
  const char *cause = reviewConjugacy(block, built, closing);
  if (cause && (limit_ == kPlain || used >= std::min(built, kUsualWidth))) return cause;
  return reviewCancellation(block, built, used, delayed);
}

// Cancellation grows by about the same factor from each column to the next.
void BlockSizeLimiter::opened(const Block &block, int used)
{
  const Real share = std::min<Real>(1, Real(used - 1) / (kUsualWidth - 1));
  if (used > 1 && block.cancellation(used - 1) > PetscPowReal(kEvenCancellation, share)) perturbed();
}

bool BlockSizeLimiter::breaks(const Block &block) const
{
  return adaptive_ && lostIn(block) > kClosingError;
}

bool BlockSizeLimiter::refuses(Real asymmetry)
{
  if (!adaptive_ || !(asymmetry > kAsymmetry)) return false;
  s_ = limit_ = kPlain;
  return true;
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
  graceBlocks_ = 1;
  limit_       = std::min(s_, kUsualWidth);
}

} // namespace sstepcg
