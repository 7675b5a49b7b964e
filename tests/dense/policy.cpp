// When native operators are loaded and kept, with given steps and times. The selector gives both classes sums over the ranks alone.
#include "control/policy.hpp"

#include <gtest/gtest.h>

namespace {

using namespace sstepcg;
using Verdict = Stopwatch::Verdict;

// Runs blocks as the selector does, after a first one without the native operators, whose time must not count. Returns how many it compared, or -1 if it dropped them.
int comparisons(Real ours, Real theirs)
{
  Stopwatch stopwatch;
  int       count = 0;
  stopwatch.observe(false, theirs / 50);
  for (int block = 0; block < Stopwatch::kSamples + 40; ++block) {
    const Verdict verdict = stopwatch.verdict();
    if (verdict == Verdict::kDrop) return -1;
    EXPECT_TRUE(block >= Stopwatch::kSamples || verdict == Verdict::kKeep);
    count += verdict == Verdict::kCompare;
    const Real noise = block % 3 ? 1 : 4;
    stopwatch.observe(verdict == Verdict::kKeep, noise * (verdict == Verdict::kKeep ? ours : theirs));
  }
  return count;
}

TEST(Stopwatch, KeepsTheFaster)
{
  EXPECT_EQ(comparisons(1, 2), 2);
  EXPECT_EQ(comparisons(1, 1.05), 2);
  EXPECT_EQ(comparisons(1.05, 1), -1);
  EXPECT_EQ(comparisons(3, 1), -1);
}

const Costs         kCosts{2, 10, 40};
const RemainingWork kBrief{12, true, 4, 4};

// In solves of that length, until the native operators are loaded
int stepsWithout(Policy &policy, int length, bool retry = false)
{
  for (int steps = 0;; steps += kBrief.width) {
    if (steps % length == 0) policy.beginSolve(false);
    if (policy.repays(kBrief, kCosts, kCosts.build, retry)) return steps;
    policy.wentWithout(kBrief, kCosts);
  }
}

TEST(Policy, BuysWhenItHasRentedEnoughAndRemembersALoss)
{
  Policy policy;
  EXPECT_EQ(stepsWithout(policy, 12), 36);
  policy.attempted(false);
  EXPECT_GT(stepsWithout(policy, 12, true), 600);
}

TEST(Policy, LooksAgainOnlyOnceThePriceThatItFoundMayBeRepaid)
{
  Policy policy;
  policy.beginSolve(false);
  policy.quoted(100);
  EXPECT_FALSE(policy.worthLook({99, true, 4, 4}, kCosts, false));
  EXPECT_TRUE(policy.worthLook({100, true, 4, 4}, kCosts, false));
}

TEST(Policy, BuysNothingThatEverySolveWouldHaveToBuildAgain)
{
  for (const bool rebuilt : {false, true}) {
    Policy policy;
    bool   bought = false;
    for (int solve = 0; solve < 100 && !bought; ++solve) {
      policy.beginSolve(false);
      if (policy.worthLook(kBrief, kCosts, false)) {
        policy.looked(true, rebuilt, kCosts);
        bought = policy.repays(kBrief, kCosts, kCosts.build, false);
      }
      for (int block = 0; block < 3; ++block) policy.wentWithout(kBrief, kCosts);
    }
    EXPECT_NE(bought, rebuilt);
  }
}

TEST(Policy, ALoneSolveBuysNothingAtItsEnd)
{
  const Costs cycle{0, 5, 6};
  Policy      policy;
  policy.beginSolve(false);
  for (int block = 0; block < 3; ++block) policy.wentWithout(kBrief, cycle);
  EXPECT_FALSE(policy.repays({1, true, 0, 4}, cycle, cycle.build, false));
  policy.beginSolve(false);
  EXPECT_TRUE(policy.repays({1, true, 0, 4}, cycle, cycle.build, false));
}

TEST(Policy, ALoneSolveBuysOnlyOnceItHasOutlastedTheCost)
{
  Policy policy;
  EXPECT_EQ(stepsWithout(policy, 1000), 40);
}

} // namespace
