// False times, through the clock that PETSc reads.
#pragma once

#include "fixture.hpp"

namespace test {

// The seconds that have passed since the reading before
using Ticks = std::function<double()>;

// While it lives, this rank's MPI_Wtime() advances by those ticks alone.
class FalseClock {
public:
  explicit FalseClock(Ticks ticks);
  FalseClock(const FalseClock &)            = delete;
  FalseClock &operator=(const FalseClock &) = delete;
  ~FalseClock();

  double read() { return now_ += ticks_(); }

private:
  Ticks  ticks_;
  double now_ = 0;
};

// A block of this solver takes `ours` seconds with the native operators, and `theirs` without.
Ticks blockTimes(const Solver &solver, double ours, double theirs);

} // namespace test
