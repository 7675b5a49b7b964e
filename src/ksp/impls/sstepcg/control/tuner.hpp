// Chooses s during a solve, by climbing from one size to the next while a step gets cheaper.
// It sees times that were summed over the ranks, so every rank chooses alike.
#pragma once

#include "../dense/small.hpp"

namespace sstepcg {

class Tuner {
public:
  // Starts a search among sizes up to `capacity`
  void start(int capacity);

  // Notes the time of a whole block of that size, from one reduction's end to the next's
  void observe(int width, Real seconds);

  int s() const;

private:
  void next();

  int  top_ = 0, best_ = 0, trial_ = 0; // places in the list of sizes
  int  capacity_  = 1;
  int  direction_ = 0; // +1 or -1, and 0 once settled
  bool moved_     = false;
  int  samples_   = 0;
  Real bestCost_ = 0, trialCost_ = 0;
};

} // namespace sstepcg
