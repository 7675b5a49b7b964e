// Chooses s during a solve, or a series of them, by climbing from one size to the next while a step gets cheaper.
// It sees times that were summed over the ranks, so every rank chooses alike.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

class Tuner {
public:
  // Seconds, from one reduction's end to the next's, and the part of them in that reduction
  struct Times {
    Real whole = PETSC_MAX_REAL, reducing = PETSC_MAX_REAL;
  };

  // Starts a search among sizes up to `capacity`, unless one is under way or has ended
  void start(int capacity);

  // Notes the times of a block of that size
  void observe(int width, Times block);

  int s() const;

private:
  void next();
  bool shorterMayPay() const;

  int   top_ = 0, best_ = 0, trial_ = 0; // places in the list of sizes
  int   capacity_  = 0;
  int   direction_ = 0; // +1 or -1, and 0 once settled
  bool  moved_     = false;
  int   samples_   = 0;
  Times bestStep_, trialStep_; // the share of one step
};

} // namespace sstepcg
