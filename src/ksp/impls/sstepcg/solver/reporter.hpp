// Shows each step to the monitors and the convergence test, once its norm is known. The KSP's iteration number
// is that of the latest step shown, and the solve ends at the step where the test says so.
#pragma once

#include "control/planner.hpp"
#include "meter.hpp"

namespace sstepcg {

class Reporter : Part {
public:
  Reporter(const Part &part, Meter &meter) : Part(part), meter_(meter) {}

  PetscInt steps() const { return steps_; } // taken, whether shown or not
  bool     tested() const { return tested_; }

  // Notes steps that the back end has taken. Unless they are `exact`, only the last will be shown.
  void queue(const Step *steps, int count, bool exact);

  // Shows them, given the squared norms of the back end's trail and of the latest residual. `ahead` says that a block
  // has been built on that residual.
  PetscErrorCode report(const Scalar *trail, Scalar squaredNorm, bool ahead);

  // The natural norm is known at once, at all but the last of them. If it meets the tolerance, this spares a reduction.
  PetscErrorCode reportIfConverged();

  // Forgets them
  void retract();

  // Sets the reason for a NaN or an infinity: the preconditioner's failure, if any rank has one
  PetscErrorCode failNonFinite();

  // Leaves the x of the last step shown in the program's vector
  PetscErrorCode finish();

  // What a block must form, for the norms of its steps to be known
  Trail::Kind trailKind() const;

  Goal            goal() const;
  const Progress &progress() const { return progress_; }

private:
  PetscErrorCode show(int step, Real norm);
  PetscErrorCode showInside(const Scalar *trail);
  Real           normOf(Scalar square) const;
  bool           ownTest() const;
  bool           mayReadSolution() const;

  Meter      &meter_;
  Progress    progress_;
  Small<Step> queued_{};
  int         count_ = 0, shown_ = 0; // of the queued steps
  bool        exact_ = true, tested_ = false;
  PetscInt    steps_ = 0;
};

} // namespace sstepcg
