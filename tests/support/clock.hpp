// Gives the solver's blocks their times, through the clock that PETSc reads.
#pragma once

#include "fixture.hpp"

namespace test {

// While it lives, a block of this solver takes this rank `ours` seconds with the fast forms, and `theirs` without.
class GivenTimes {
public:
  GivenTimes(const Solver &solver, double ours, double theirs);
  GivenTimes(const GivenTimes &)            = delete;
  GivenTimes &operator=(const GivenTimes &) = delete;
  ~GivenTimes();

  double read();

private:
  const Solver &solver_;
  double        ours_, theirs_, now_ = 0;
  PetscInt      fusedBlocks_ = 0;
  bool          fused_       = false; // the block that began at the latest reading
};

// On every rank but the first the forms are timed the other way round, and count for less. `lead` solves come before they are loaded.
void expectTheFasterPath(Mat A, Vec b, const std::string &options, int lead);

} // namespace test
