// The rules that control a solve, each with given signs.
#include "control/choice.hpp"
#include "control/interval.hpp"
#include "control/planner.hpp"
#include "control/state.hpp"
#include "control/tuner.hpp"

#include <gtest/gtest.h>

namespace {

using namespace sstepcg;

TEST(Control, TwoPlainStepsAfterABlockMeasureTheirFactors)
{
  const std::vector<Step> steps(4, {1, 1, 1});
  CGState                 state;
  state.acceptCurvature(1);
  state.addDirections(0, 4, CGState::Directions::kConjugate, steps.data());
  for (int step = 0; step < 4; ++step) {
    state.acceptRho(1, false);
    state.couple(-0.5, 0);
    EXPECT_EQ(state.nextDirection().second, Scalar(step < 2 ? 0.5 : 1)) << step;
    state.acceptCurvature(1);
    state.addDirections(0, 1, CGState::Directions::kPlain, steps.data());
  }
}

// Solves whose norm falls by the same factor in each step, from 1
class Planning : public testing::Test {
protected:
  void rememberASolve(PetscInt steps, Real lastNorm)
  {
    Progress earlier;
    earlier.observe(0, 1);
    earlier.observe(steps, lastNorm);
    history.learn(steps, earlier);
  }

  // After that many steps, the latest of which is not yet tested
  Planner plannerAfter(PetscInt steps, Real factor = 0.5, Real length = 0.7)
  {
    Planner planner(history, progress, true);
    for (PetscInt step = 0; step < steps; ++step) {
      progress.observe(step, std::pow(factor, step));
      planner.record(step, {std::pow(factor, 2 * step), length});
    }
    return planner;
  }

  // For a solve that is to end at that step
  int width(PetscInt steps, Real end, bool ownTest = false)
  {
    return plannerAfter(steps).next({std::pow(0.5, end), 0, ownTest, false, 0, 10000}, {steps, false, kMaxS, kMaxS}).width;
  }

  SolveHistory history;
  Progress     progress;
};

TEST_F(Planning, ALastBlockOvershootsALittleUnlessTheSolveIsBrief)
{
  EXPECT_EQ(width(8, 17.9), 10);
  EXPECT_EQ(width(40, 49.9), 12);
  EXPECT_EQ(width(300, 300.9), 11);
}

TEST_F(Planning, UnderTheProgramsOwnTestBlocksGrowWithTheSteps)
{
  EXPECT_EQ(width(10, 400, true), 1);
  EXPECT_EQ(width(100, 400, true), 8);
}

TEST_F(Planning, TheSolveBeforeTellsTheEndUnlessThisOneDisagrees)
{
  for (const auto &[earlier, expected] : {std::pair(9, 3), {18, 2}}) {
    rememberASolve(earlier, std::pow(0.5, 8));
    EXPECT_EQ(width(6, 7.9), expected);
  }
}

TEST_F(Planning, AFirstStepOfLengthOneIsTestedAlone)
{
  for (const Real length : {1.0, 0.7})
    EXPECT_EQ(plannerAfter(1, 0.5, length).next({1e-12, 0, false, false, 0, 100}, {1, false, 2, 4}).test, length == 1);
}

TEST_F(Planning, ABriefSolveIsTestedAloneIfItsNormDippedInsideABlock)
{
  for (const Real dip : {1e-6, 1e-3}) {
    Planner planner(history, progress, true);
    progress.observe(0, 1);
    planner.measured(0, 1, true);
    for (PetscInt step = 0; step < 8; ++step) planner.record(step, {step == 5 ? dip * dip : 1, 0.7});
    EXPECT_EQ(planner.next({1e-6, 0, false, false, 0, 100}, {8, false, 4, 4}).test, dip < 1e-5);
  }
}

TEST_F(Planning, AnEarlyStallDoesNotPromiseALongSolve)
{
  EXPECT_LT(plannerAfter(4, 0.999).work({1e-8, 0, false, false, 0, 10000}, {4, false, 4, 4}, 4).steps, 100);
}

TEST_F(Planning, AStallPromisesNoMoreThanTheSolveBeforeUntilThatIsOutlasted)
{
  const Goal goal{1e-8, 0, false, false, 0, 10000};
  rememberASolve(80, 1e-8);
  EXPECT_EQ(plannerAfter(36, 0.999).work(goal, {36, false, 4, 4}, 4).steps, 44);
  EXPECT_GT(plannerAfter(84, 0.999).work(goal, {84, false, 4, 4}, 4).steps, 500);
}

TEST_F(Planning, AShortSolveIsRememberedForAWhile)
{
  rememberASolve(3, 1e-8);
  for (int solve = 1; solve < 12; ++solve) {
    rememberASolve(100, 1e-8);
    EXPECT_EQ(Planner(history, progress, true).next({0, 1e-8, false, false, 0, 1000}, {0, false, 4, 4}).test, solve < 8) << solve;
  }
}

TEST(Control, AFewRitzValuesDoNotShowThatAnIntervalIsTooLong)
{
  Interval interval;
  interval.set(Interval::Source::kUser, 0, 2);
  interval.start();
  EXPECT_FALSE(interval.observe(2, 0.5, 1, false));
  EXPECT_TRUE(interval.observe(8, 0.1, 1, false));
}

TEST(Control, ForecastForgetsAnOldRate)
{
  Forecast forecast;
  for (int step = 0; step <= 1000; ++step) forecast.record(step, std::pow(0.25, std::max(0, step - 900)));
  EXPECT_NEAR(forecast.remaining(1000, std::pow(0.5, 110)), 10, 1e-9);
}

TEST(Control, IntervalKeepsGoodBoundsAndMendsBadOnes)
{
  for (const Real upper : {1.0, 2.1, 20.0}) {
    Interval interval;
    interval.set(Interval::Source::kUser, 0, upper);
    interval.start();
    EXPECT_EQ(interval.observe(8, 0.1, 2, false), upper != 2.1);
    EXPECT_NEAR(interval.basis().upper, upper == 2.1 ? upper : 2 * (1.05 + 2.5 / 64), 1e-12);
  }
}

TEST(Control, ForecastFollowsASteadyRate)
{
  Forecast forecast;
  for (int step = 0; step < 100; ++step) forecast.record(step, std::pow(0.25, step));
  forecast.calibrate(3, 1);
  EXPECT_NEAR(forecast.remaining(100, 3 * std::pow(0.5, 110)), 10, 1e-9);
}

// CG's scalars for the matrix diag(a, b) and the residual (1, weight), whose Ritz values are a and b
std::pair<Step, Step> twoSteps(Real a, Real b, Real weight)
{
  const Real rho = 1 + PetscSqr(weight), alpha = rho / (a + b * PetscSqr(weight));
  const Real r[] = {1 - alpha * a, (1 - alpha * b) * weight}, next = PetscSqr(r[0]) + PetscSqr(r[1]);
  const Real p[] = {r[0] + next / rho, r[1] + next / rho * weight};
  return {{rho, alpha}, {next, next / (a * PetscSqr(p[0]) + b * PetscSqr(p[1]))}};
}

TEST(Control, RitzPaceIsChebyshevsInAnyUnits)
{
  for (const Real unit : {1e-12, 1.0, 1e11})
    for (const Real root : {1.1, 2.0, 30.0})
      for (const Real weight : {0.01, 1.0, 7.0}) {
        const auto [first, second] = twoSteps(unit, unit * root * root, weight);
        EXPECT_NEAR(ritzPace(first, second), std::log((root + 1) / (root - 1)), 1e-9);
      }
  const auto [first, second] = twoSteps(-1, 3, 1);
  EXPECT_EQ(ritzPace(first, second), PETSC_MAX_REAL);
}

// Multigrid's first step often gains several times what the later ones do.
TEST(Control, AFastFirstStepDoesNotHideALongSolve)
{
  const auto [first, second] = twoSteps(0.5, 2, 100); // a factor of 3 a step
  const SolveHistory history;
  Progress           progress;
  Planner            planner(history, progress, true);
  Goal               goal{};

  goal.most      = 100;
  goal.tolerance = 1e-2 * std::pow(3.0, -13);
  progress.observe(0, 1);
  progress.observe(1, 1e-2);
  planner.record(0, first);
  planner.record(1, second);
  EXPECT_NEAR(planner.work(goal, {2, false, 3, 4}, 3).steps, 12, 1e-6);
}

TEST(Control, SGrowsWithTheNodesAndFallsWithTheRows)
{
  EXPECT_EQ(chooseS(1, 0, false), 1);
  EXPECT_EQ(chooseS(64, 2e3, false), 8);
  EXPECT_EQ(chooseS(64, 2e3, true), 4);
  EXPECT_EQ(chooseS(64, 5e4, false), 4);
  EXPECT_EQ(chooseS(2, 5e4, false), 1);
}

TEST(Control, AFirstSolveKeepsToThePaceOfItsPreconditionerUntilItHasItsOwn)
{
  const SolveHistory history;
  Progress           progress;
  Planner            planner(history, progress, true);

  progress.observe(0, 1);
  planner.record(0, {1, 0.7});
  EXPECT_NEAR(planner.work({std::exp(-12.0), 0, false, false, 0, 100, 3}, {1, false, 1, 4}, 1).steps, 3, 1e-6);
}

// A block's kernels take s (20 + 4 s) seconds. The least of a step's 20 + 4 s + reduction / s is at sqrt(reduction) / 2.
TEST(Control, TunerFindsTheCheapestSize)
{
  for (const int best : {2, 4, 8, 16}) {
    const Real reducing = best == 2 ? 1 : 4 * best * best;
    Tuner      tuner;
    int        shortest = kMaxS;
    tuner.start(kMaxS);
    for (int block = 0; block < 30; ++block) {
      const int s = tuner.s();
      shortest    = std::min(shortest, s);
      tuner.observe(s, {(block % 3 == 1 ? 1 : 1 + block) * (reducing + s * (20 + 4 * s)), reducing}); // two in three are disturbed
    }
    EXPECT_EQ(tuner.s(), best);
    if (best > 4) {
      EXPECT_EQ(shortest, 4) << "a dear reduction rules shorter blocks out";
    }
  }
}

} // namespace
