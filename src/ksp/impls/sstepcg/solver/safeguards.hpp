// Follows the steps that are taken, and acts on what the models in control/ make of them: it mends the interval,
// limits the blocks, replaces the residual, and checks a success that it has reason to doubt.
#pragma once

#include "control/drift.hpp"
#include "control/health.hpp"
#include "course.hpp"

namespace sstepcg {

class Safeguards : Part {
public:
  Safeguards(const Part &part, Meter &meter, Reporter &reporter, Course &course, Planner &planner)
      : Part(part), meter_(meter), reporter_(reporter), course_(course), planner_(planner)
  {
  }

  // Starts from the present step, with blocks of up to that many steps
  void start(int limit);

  int     limit() const { return health_.limit(); }
  int     trustedWidth() const; // of the next block; 0 if a plain step is due
  Health &health() { return health_; }
  Drift  &drift() { return drift_; }

  PetscErrorCode noteShortening(const char *cause);

  // Hands r'z of the latest residual to the course, and to the forecast; or starts afresh, after which the course is not measured()
  PetscErrorCode acceptRho(Scalar rho);

  // Notes steps that are about to be taken. `strained` says that their basis lost rank, and `mended` that the interval was to blame.
  PetscErrorCode follow(const Step *steps, int count, bool strained, bool *mended);

  // After they are taken
  PetscErrorCode reviewResidual();

  // For a residual that is mostly rounding, and no longer orthogonal to the directions: starts CG again from b - Ax
  PetscErrorCode startAfresh();

  // The square of the first residual's 2-norm, if it is not b
  void noteFirstResidual(Real square) { firstSquare_ = square; }

  // Turns a success into a failure if b - Ax has nothing to do with the residual that was tested
  PetscErrorCode verify();

private:
  PetscErrorCode replaceResidual();
  Real           largestEigenvalue() const;

  Meter    &meter_;
  Reporter &reporter_;
  Course   &course_;
  Planner  &planner_;
  Health    health_;
  Drift     drift_;
  PetscInt  origin_      = 0;
  int       limit_       = 0; // as -info last gave it
  Real      firstSquare_ = 0;
  int       afresh_      = 0; // such starts in this solve
};

} // namespace sstepcg
