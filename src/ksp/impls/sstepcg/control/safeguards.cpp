#include "safeguards.hpp"

#include "constants.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// The square of a direction's cancellation multiplies rounding errors. An evenly filled spectrum stays within the first of these in a
// block of the usual width. The second leaves a few digits.
constexpr Real kEvenCancellation = 20, kRankLoss = 1e6;
// Rounding in the worst block that is allowed gives less asymmetry than this.
constexpr Real kAsymmetry = 1e-6;
// An error in an image of this many times a product's, for each step of a block, is on its way to doing harm.
constexpr Real kImageExcess = 25;

// The growth of rounding errors in the vectors that makes an error of kClosingError in the inner products
Real closingGrowth()
{
  return PetscSqrtReal(kClosingError / kEpsilon);
}

// The bound rises with the square of the width, as Chebyshev's polynomials do at the ends of their interval.
int soundColumns(const Diagnostics &block, Mode mode)
{
  const Real allowance = block.exceedsMatrixOrder ? 1 : PetscSqr(std::max<Real>(1, Real(block.built) / kUsualWidth));
  const Real bound     = mode == Mode::kFixed ? kRankLoss : block.closing ? closingGrowth() : allowance * kUsualCancellation;
  int        columns   = 0;
  while (columns < block.positive && block.cancellation[columns] <= bound) ++columns;
  return columns;
}

// An eigenvalue that comes back now and then costs the block that meets it a column, or several if it is isolated. Only more is trouble,
// unless rounding already does harm.
int widthAfterLostRank(const Diagnostics &block, int columns)
{
  const int width = block.isolated ? (columns + block.built) / 2 : columns;
  const int least = block.isolated ? 2 : block.exceedsMatrixOrder ? kUsualWidth : kUsualWidth - 1;
  return width < least ? kPlain : width;
}

} // namespace

Decision decide(const Diagnostics &block, Mode mode)
{
  Decision   decision{Decision::kTakeColumns, mode};
  const auto with = [&](Decision::Outlook outlook, int width, const char *cause) {
    decision.outlook = outlook;
    decision.width   = width;
    decision.cause   = cause;
    return decision;
  };
  const bool guarded = mode != Mode::kFixed;

  if (guarded && block.residualIsRoundoff) return {Decision::kStartAfresh, mode};
  if (!block.finite) return {Decision::kFail, mode};
  if (guarded && block.asymmetry > kAsymmetry) return {Decision::kRefuse, mode};

  const int columns = decision.columns = soundColumns(block, mode);
  if (columns < block.built) decision.basis = BasisCondition::kRankLost;
  else if (block.cancellation[columns - 1] > kEvenCancellation) decision.basis = BasisCondition::kStrained;
  if (!guarded) return decision;

  if (block.lostConjugacy > kBearable) decision.mode = Mode::kConjugacyLost;
  else if (block.exceedsMatrixOrder && mode == Mode::kProjection) decision.mode = Mode::kDelayed;

  // Even small errors lengthen a delay, and the cycles that they add cost more than the reductions that blocks save.
  if (block.multilevel && block.exceedsMatrixOrder)
    return with(Decision::kNoMore, kPlain, "the solve may take more cycles than there are rows");

  // Under CG's recurrences a loss that has crept in stays as it is. A sudden one, or one that inexact operators feed, has another cause;
  // and cycles are too dear for the steps that even a steady loss adds.
  const bool inexact = block.inexactness > kBearable;
  if (block.lostConjugacy > (mode == Mode::kConjugacyLost && !inexact && !block.multilevel ? kGross : kClosingError))
    return with(Decision::kNarrower, kPlain, "the directions lost conjugacy");
  if (inexact && block.limit > kUsualWidth) return with(Decision::kNarrower, kUsualWidth, "the matrix or the preconditioner is inexact");

  if (decision.basis == BasisCondition::kRankLost) {
    if (columns >= kUsualWidth && block.intervalIsRough) return decision;
    return with(Decision::kNarrower, widthAfterLostRank(block, columns), "the basis lost rank");
  }
  const bool mayGrow = block.limit < kUsualWidth || !(inexact || block.isolated);
  if (block.built == block.limit && decision.basis == BasisCondition::kSound && mayGrow) decision.outlook = Decision::kCalm;
  return decision;
}

// CG's residual is orthogonal to its directions. A block leaves it so, unless it took nearly all of it away.
bool residualIsRoundoff(Real share, Scalar rho, Real before)
{
  return share > kGross * PetscAbsScalar(rho) || (rho != Scalar(0) && PetscAbsScalar(rho) < kEpsilon * PetscAbsReal(before));
}

// Plain steps hand on an error in their first direction for ever. It blurs the smallest eigenvalues, and can make a solve many times as
// long. A solve that has only begun loses little by dropping its directions.
bool directionsAreSpoiled(Mode mode, PetscInt steps, bool closing)
{
  return mode == Mode::kConjugacyLost && steps <= kBriefSolve && !closing;
}

bool imageIsStale(Real excess, int limit, bool closing)
{
  return excess > (closing ? closingGrowth() : kImageExcess * std::max(limit, kUsualWidth));
}

} // namespace sstepcg
