// The safeguards, each with given diagnostics; the limit that they set; and the rules for the images and the gap.
#include "control/safeguards.hpp"
#include "control/gap.hpp"
#include "control/images.hpp"
#include "control/limit.hpp"

#include <gtest/gtest.h>

namespace {

using namespace sstepcg;

// A block at the limit, whose last column has that cancellation
Diagnostics blockWith(int width, Real cancellation = 2, Real lost = 0)
{
  Diagnostics block{width, width, width};
  std::fill_n(block.cancellation.entry, width, 1);
  block.cancellation[width - 1] = cancellation;
  block.lostConjugacy           = lost;
  block.limit                   = width;
  return block;
}

// The limit that it leaves
int widthAfter(const Diagnostics &block, Mode mode = Mode::kProjection)
{
  WidthLimit limit(block.limit);
  limit.apply(decide(block, mode));
  return limit.width();
}

TEST(Safeguards, FindABasisStrainedBeforeItLosesRank)
{
  for (const auto &[cancellation, condition] :
       {std::pair(10, BasisCondition::kSound), {30, BasisCondition::kStrained}, {100, BasisCondition::kRankLost}}) {
    const Decision decision = decide(blockWith(4, cancellation), Mode::kProjection);
    EXPECT_EQ(decision.basis, condition);
    EXPECT_EQ(decision.columns, cancellation < 100 ? 4 : 3);
  }
}

TEST(Safeguards, InFixedBlocksRefuseOnlyColumnsWithNoDigitsLeft)
{
  Diagnostics block        = blockWith(4, 1e5, 0.1);
  block.asymmetry          = 1;
  block.residualIsRoundoff = true;
  EXPECT_EQ(decide(block, Mode::kFixed).columns, 4);
  EXPECT_EQ(decide(block, Mode::kFixed).mode, Mode::kFixed);
  EXPECT_EQ(decide(blockWith(4, 1e7), Mode::kFixed).columns, 3);
  EXPECT_EQ(widthAfter(blockWith(4, 1e7), Mode::kFixed), 4);
}

TEST(Safeguards, PutRoundingBeforeOverflowBeforeAsymmetry)
{
  Diagnostics block = blockWith(4);
  block.asymmetry   = 1e-7;
  EXPECT_EQ(decide(block, Mode::kProjection).action, Decision::kTakeColumns);
  block.asymmetry = 1e-5;
  EXPECT_EQ(decide(block, Mode::kProjection).action, Decision::kRefuse);
  block.finite = 0;
  EXPECT_EQ(decide(block, Mode::kProjection).action, Decision::kFail);
  block.residualIsRoundoff = true;
  EXPECT_EQ(decide(block, Mode::kProjection).action, Decision::kStartAfresh);
}

TEST(Safeguards, LetAWiderBlockCancelMoreUnlessRoundingDelaysTheSolve)
{
  Diagnostics block = blockWith(8, 150);
  for (const bool delayed : {false, true}) {
    block.exceedsMatrixOrder = delayed;
    EXPECT_EQ(widthAfter(block), delayed ? 7 : 8);
    EXPECT_EQ(decide(block, Mode::kProjection).mode, delayed ? Mode::kDelayed : Mode::kProjection);
  }
  block.multilevel = true;
  EXPECT_EQ(decide(block, Mode::kDelayed).outlook, Decision::kNoMore);
}

TEST(Safeguards, LetAClosingSolveCancelMore)
{
  Diagnostics block = blockWith(4, 1e4);
  EXPECT_EQ(decide(block, Mode::kProjection).columns, 3);
  block.closing = true;
  EXPECT_EQ(decide(block, Mode::kProjection).columns, 4);
}

TEST(Safeguards, LeaveTooFewColumnsToPlainCG)
{
  Diagnostics block = blockWith(4, 100);
  EXPECT_EQ(widthAfter(block), 3);
  block.positive = 2;
  EXPECT_EQ(widthAfter(block), kPlain);
  block.isolated = true;
  EXPECT_EQ(widthAfter(block), 3);
}

TEST(Safeguards, DropSpoiledDirectionsOnlyWhereThatCostsLittle)
{
  EXPECT_TRUE(directionsAreSpoiled(Mode::kConjugacyLost, 10, false));
  EXPECT_FALSE(directionsAreSpoiled(Mode::kConjugacyLost, 10, true));
  EXPECT_FALSE(directionsAreSpoiled(Mode::kConjugacyLost, 100, false));
  EXPECT_FALSE(directionsAreSpoiled(Mode::kProjection, 10, false));
}

TEST(Safeguards, BlameARoughIntervalForTheLastColumnsOfAWideBlock)
{
  Diagnostics block     = blockWith(8, 1e3);
  block.intervalIsRough = true;
  EXPECT_EQ(widthAfter(block), 8);
}

TEST(Safeguards, MeetACreepingLossWithRecurrencesUntilItIsGross)
{
  Mode mode = Mode::kProjection;
  for (const Real lost : {1e-13, 1e-11, 1e-9, 1e-6, 1e-4}) {
    EXPECT_EQ(widthAfter(blockWith(4, 2, lost), mode), 4);
    mode = decide(blockWith(4, 2, lost), mode).mode;
    EXPECT_EQ(followsCGRecurrences(mode), lost > 1e-10);
  }
  EXPECT_EQ(decide(blockWith(4), mode).mode, Mode::kConjugacyLost);
  EXPECT_EQ(widthAfter(blockWith(4, 2, 1e-2), mode), kPlain);
}

TEST(Safeguards, MeetASuddenLossWithPlainSteps)
{
  EXPECT_EQ(widthAfter(blockWith(4, 2, 1e-6)), kPlain);
}

TEST(Safeguards, BearLessOfInexactOperatorsAndOfMultigrid)
{
  Diagnostics block = blockWith(8, 2, 1e-9);
  block.inexactness = 1e-13;
  EXPECT_EQ(widthAfter(block, Mode::kConjugacyLost), 8);
  block.inexactness = 1e-9;
  EXPECT_EQ(widthAfter(block, Mode::kConjugacyLost), 4);

  block             = blockWith(4);
  block.inexactness = 1e-9;
  EXPECT_EQ(decide(block, Mode::kConjugacyLost).outlook, Decision::kSame);
  block.lostConjugacy = 1e-6;
  EXPECT_EQ(widthAfter(block, Mode::kConjugacyLost), kPlain);
  block.inexactness = 0;
  block.multilevel  = true;
  EXPECT_EQ(widthAfter(block, Mode::kConjugacyLost), kPlain);
}

class Limit : public testing::Test {
protected:
  Limit() { lanczos.start(false, 0); }

  // Those of a spectrum that fills [0, 1], with lengths that vary by that share; under the basis of [0, upper]
  void takeSteps(int count, Real upper = 1, Real variation = 0)
  {
    for (int step = 0; step < count; ++step) {
      lanczos.append({1, 4 * (1 + variation * std::sin(step))});
      limit.recordStep(lanczos, {0, upper}, false);
    }
  }

  int review(Real cancellation)
  {
    limit.apply(decide(blockWith(limit.width(), cancellation), Mode::kProjection));
    return limit.width();
  }

  Lanczos    lanczos;
  WidthLimit limit{4};
};

TEST_F(Limit, GrowsOnlyAfterBlocksThatWereWellWithinTheBound)
{
  limit = WidthLimit(8);
  EXPECT_EQ(review(300), 7);
  for (int block = 0; block < 10; ++block) EXPECT_EQ(review(40), 7);
  EXPECT_EQ(review(2), 7);
  for (int block = 0; block < 10; ++block) EXPECT_EQ(review(2), 8);
}

TEST_F(Limit, WaitsLongerAfterEachRelapse)
{
  takeSteps(1);
  for (const int wait : {16, 32, 64}) {
    limit.pause();
    takeSteps(wait - 1);
    EXPECT_EQ(limit.width(), kPlain);
    takeSteps(1);
    EXPECT_EQ(limit.width(), 4);
  }
  limit.giveUp();
  takeSteps(500);
  EXPECT_EQ(limit.width(), kPlain);
}

TEST_F(Limit, ReturnsBesideAnIsolatedEigenvalueIfTheRestIsEvenAndItIsNotTooFarOut)
{
  for (const auto &[upper, variation, returns] : {std::tuple(3., 0., true), {3, 0.3, false}, {30, 0, false}}) {
    limit = WidthLimit(4);
    limit.pause();
    takeSteps(100, upper, variation);
    EXPECT_EQ(limit.isolated(), returns);
    EXPECT_EQ(limit.width(), returns ? 4 : kPlain);
  }
}

// The error in the last image of a block of four, after two old directions of that size in the norm of M. The last column has that
// cancellation, and a part along the old directions.
Real excessAfter(Real cancellation, Real oldSize)
{
  const Shape         shape{2, 4};
  const Real          sine = std::sqrt(2 / (1 + cancellation * cancellation)), cosine = std::sqrt(1 - sine * sine);
  std::vector<Scalar> products(shape.size());
  Block               block;
  ImageErrors         errors;

  for (int j = 0; j < 6; ++j) products[Shape::gram(j, j)] = 1;
  for (int j = 2; j < 6; ++j) products[shape.rhs(j)] = j % 2 ? -1 : 1;
  products[Shape::gram(4, 5)] = cosine;
  products[Shape::gram(0, 5)] = 1;
  products[Shape::gram(5, 5)] = 2;
  products[shape.rhs(5)] *= sine * sine - cosine;
  block.analyse({}, shape, 4, products.data(), 1, {0, 2});
  for (int j = 0; j < 2; ++j) errors.recordStep({1, 1, 1 / oldSize});
  for (int j = 0; j < 4; ++j) errors.recordStep(block.scalars(j));
  errors.recordBlock(block, block.step({}, 4, 0, true), 1);
  return errors.excess();
}

TEST(Images, GoStaleByCancellationAndLaterNearTheEnd)
{
  for (const Real cancellation : {2., 20., 1e3, 1e5}) {
    EXPECT_EQ(imageIsStale(excessAfter(cancellation, 1), 4, false), cancellation > 100) << cancellation;
    EXPECT_EQ(imageIsStale(excessAfter(cancellation, 1), 4, true), cancellation > 1e4) << cancellation;
  }
}

TEST(Images, GoStaleByTheRoundingOfLargeOldDirections)
{
  EXPECT_FALSE(imageIsStale(excessAfter(2, 1), 4, false));
  EXPECT_TRUE(imageIsStale(excessAfter(2, 1e3), 4, false));
}

TEST(GapRules, ForgiveWhatTheToleranceOrCGsRoundingCovers)
{
  const Gap gap = Gap::of(9, 1, 2);
  EXPECT_FALSE(gap.withinTolerance());
  EXPECT_TRUE(Gap::of(9, 1, 4).withinTolerance());
  EXPECT_FALSE(gap.withinRounding(1, 10));
  EXPECT_TRUE(gap.withinRounding(1, 100));
  EXPECT_FALSE(gap.smallBesideResidual());
  EXPECT_TRUE(Gap::of(1, 1e8, 0).smallBesideResidual());
}

TEST(GapRules, ForgiveNothingThatOverflowed)
{
  const Real infinity = std::numeric_limits<Real>::infinity();
  EXPECT_FALSE(Gap::of(infinity, infinity, 1).withinTolerance());
  EXPECT_FALSE(Gap::of(1, 1, 0).withinRounding(infinity, 10));
}

TEST(GapRules, MeasureAgainOnlyIfTheGapMayHaveReachedTheTolerance)
{
  GapSchedule schedule;
  for (const Real norm : {1.0, 0.1}) schedule.recordStep(norm);
  EXPECT_FALSE(schedule.due(50, 1, false));
  schedule.recordStep(1e-3);
  EXPECT_FALSE(schedule.due(10, 1, false));
  EXPECT_FALSE(schedule.due(50, 1, true));
  EXPECT_TRUE(schedule.due(50, 1, false));

  schedule.started(1);
  schedule.arrived({1e-14, 1, 1e-8});
  EXPECT_FALSE(schedule.due(60, 1e4, false));
  schedule.recordStep(1e-6);
  EXPECT_FALSE(schedule.due(60, 1e2, false));
  EXPECT_TRUE(schedule.due(60, 1e4, false));
  schedule.arrived({1, 1, 1e-8});
  EXPECT_FALSE(schedule.due(60, 1.1, false));
}

} // namespace
