// CG as Hestenes and Stiefel gave it, at two reductions a step.
#pragma once

#include "region.hpp"
#include "safeguards.hpp"

namespace sstepcg {

class Plain : Part {
public:
  Plain(const Part &part, Meter &meter, Reporter &reporter, Course &course, Safeguards &safeguards)
      : Part(part), meter_(meter), reporter_(reporter), course_(course), safeguards_(safeguards), region_(part, meter, course)
  {
  }

  // Says whether the solve must take plain steps throughout
  PetscErrorCode start(bool *always);

  // Reduces the tested norm without building a block, and shows the steps up to it. With `precondition`, also what a step needs.
  PetscErrorCode measure(bool precondition, const Outlook *outlook);

  // For a residual that the course has measured
  PetscErrorCode step();

private:
  Meter      &meter_;
  Reporter   &reporter_;
  Course     &course_;
  Safeguards &safeguards_;
  Region      region_;
};

} // namespace sstepcg
