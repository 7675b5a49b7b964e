// The simulated network gives the times that its model says, on traces small enough to work out by hand.
#include "simulation/network.hpp"

#include <gtest/gtest.h>

namespace {

using namespace simulation;

constexpr Network kNetwork{10, 100, 1};
constexpr int     kFar = Network::kRanksANode, kBytes = 1000 - Network::kHeaderBytes;

TEST(Network, AMessageTakesItsOverheadsItsBytesAndTheLatency)
{
  std::vector<Trace> traces(kFar + 1);
  traces[kFar] = {{Event::kSend, 0, 5, kBytes, 0, 3}};
  traces[0]    = {{Event::kReceive, kFar, 5, 0, 0, 0}};
  EXPECT_DOUBLE_EQ(play(traces, kNetwork).back(), 3 + 1 + 10 + 10 + 1);
  traces[0][0].work = 50; // which hides it
  EXPECT_DOUBLE_EQ(play(traces, kNetwork).back(), 50 + 1);
}

TEST(Network, TheRanksOfANodeShareItsLink)
{
  std::vector<Trace> traces(kFar + 2);
  traces[kFar] = traces[kFar + 1] = {{Event::kSend, 0, 5, kBytes, 0, 0}};
  traces[0]                       = {{Event::kReceive, kFar + 1, 5, 0, 0, 0}, {Event::kReceive, kFar, 5, 0, 0, -1}};
  EXPECT_DOUBLE_EQ(play(traces, kNetwork).back(), 1 + 2 * 10 + 10 + 1);
}

TEST(Network, ACollectiveWaitsForTheLastRankAndMayBeOverlapped)
{
  constexpr int      kRanks = 4 * kFar;
  const double       cost   = kNetwork.collective(Event::kBeginSum, kRanks, 0);
  std::vector<Trace> traces(kRanks, {{Event::kBeginSum, kRanks, 0, 0, 0, 0}, {Event::kEndCollective, kRanks, 0, 0, 0, 0}});
  EXPECT_DOUBLE_EQ(cost, 2 * (10 + 2 * 1) + 2 * 3 * (Network::kLocalLatency + 2 * Network::kLocalOverhead));
  traces[9][0].work = 7;
  EXPECT_DOUBLE_EQ(play(traces, kNetwork).back(), 7 + cost);
  traces[0][1].work = 100;
  EXPECT_DOUBLE_EQ(play(traces, kNetwork).back(), 100);
}

TEST(Network, RefusesTracesThatDoNotFit)
{
  EXPECT_THROW(play({{{Event::kReceive, 1, 5, 0, 0, 0}}, {{Event::kSend, 0, 6, 8, 0, 0}}}, kNetwork), std::runtime_error);
}

} // namespace
