#include "limit.hpp"

#include "constants.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// After so many calm blocks in a row, they grow by a step.
constexpr int kCalmBlocks = 2;

// Blocks return after this many steps in a row in which the basis would hardly grow; each relapse doubles the wait.
constexpr PetscInt kPatience    = 16;
constexpr Real     kQuietGrowth = 4;

// They also return if most rows of the Lanczos matrix are alike within this share: the spectrum is even but for a few eigenvalues.
constexpr Real kSteady = 0.05;

} // namespace

bool WidthLimit::intervalIsRough() const
{
  return steps_ < kPatience;
}

void WidthLimit::narrow(int width)
{
  width_ = std::min(width, s_);
  calm_  = 0;
  if (width_ != kPlain) return;
  patience_ = patience_ ? 2 * std::min(patience_, PETSC_MAX_INT / 2) : kPatience;
  quiet_ = waited_ = 0;
  isolated_        = false;
}

void WidthLimit::apply(const Decision &decision)
{
  if (decision.outlook == Decision::kNoMore) giveUp();
  else if (decision.outlook == Decision::kNarrower) narrow(decision.width);
  else if (decision.outlook == Decision::kSame) calm_ = 0;
  else if (width_ < s_ && ++calm_ == kCalmBlocks) {
    ++width_;
    calm_ = 0;
  }
}

// Over a few steps, the product of the Chebyshev polynomials' coupling over CG's is about the cancellation that a block would meet.
void WidthLimit::recordStep(const Lanczos &lanczos, const Polynomials &basis, bool exceedsMatrixOrder)
{
  const Real coupling = lanczos.row(lanczos.size() - 1).coupling;

  if (!(coupling > 0)) return;
  ++steps_;
  if (width_ != kPlain || s_ == kPlain) return;
  basisGrowth_ = std::max<Real>(1, (basis.upper - basis.lower) / (4 * coupling) * PetscPowReal(basisGrowth_, 1 - Real(1) / kUsualWidth));
  quiet_       = basisGrowth_ < kQuietGrowth ? quiet_ + 1 : 0;
  // Two columns must be usable, with room to spare, even while the largest eigenvalue is back.
  isolated_ = ++waited_ >= patience_ && !quiet_ && !exceedsMatrixOrder && lanczos.steady(kSteady) &&
              2 * (basis.upper - basis.lower) < kUsualCancellation * lanczos.typicalRow().coupling;
  if (quiet_ < patience_ && !isolated_) return;
  width_ = std::min(s_, kUsualWidth);
}

} // namespace sstepcg
