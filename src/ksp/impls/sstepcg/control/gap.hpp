// The gap is b - Ax - r, the difference between the true residual and the one that the recurrences carry and the test sees. This file judges
// a measured gap, and says when to measure one on the way. All sizes are 2-norms.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

struct Gap {
  Real size      = 0;
  Real residual  = 0; // the size of r
  Real tolerance = 0; // the size that r would have when it passes the test

  // `headroom` is the test's tolerance over the tested norm of r.
  static Gap of(Scalar gapSquared, Scalar residualSquared, Real headroom);

  // If so, b - Ax is as small as the test took it to be, within a factor of two.
  bool withinTolerance() const { return size <= tolerance && tolerance < PETSC_MAX_REAL; }

  // If so, KSPCG would have such a gap too after that many steps. `rounding` is what rounding x once leaves in b - Ax.
  bool withinRounding(Real rounding, PetscInt steps) const;

  // If so, CG can go on with its directions when the gap is added to r.
  bool smallBesideResidual() const;
};

// How far the natural norm has fallen
class Descent {
public:
  void record(Real norm);

  // Whether it has been below an earlier value by that factor
  bool fell(Real factor) const { return factor * share_ < 1; }

private:
  Real peak_ = 0, share_ = 1;
};

// A measurement on the way costs a product, so an easy solve makes one at most. More follow while x grows, if the gap may matter.
class GapSchedule {
public:
  // Notes the natural norm of a step's residual
  void recordStep(Real norm);

  // Whether to measure now. `errors` is a sum, in any unit, of the rounding errors that blocks have made so far.
  bool due(PetscInt steps, Real errors, bool closing) const;

  // Notes that a measurement has been started, and later its result
  void started(Real errors);
  void arrived(const Gap &gap) { latest_ = gap; }

private:
  Real norm_ = 0, peak_ = 0; // the latest, and the largest since the last measurement
  Real errors_ = 0;          // at that measurement
  Gap  latest_;
};

} // namespace sstepcg
