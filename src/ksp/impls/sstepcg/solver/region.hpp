// KSPCG's trust region and objective target, which TAO and SNES set. Both need every iterate, so such a
// solve takes plain steps.
#pragma once

#include "course.hpp"

namespace sstepcg {

class Region : Part {
public:
  static constexpr int kSums = 4;

  Region(const Part &part, Meter &meter, Course &course) : Part(part), meter_(meter), course_(course) {}

  bool           active() const { return context_.radius != 0 || context_.objectiveTarget < 0; }
  PetscErrorCode start();

  // Reduces this rank's p'Ap, in the first of the sums, and judges it. A step that would leave the region, or whose
  // curvature is wrong, ends the solve on the boundary (Steihaug and Toint).
  PetscErrorCode confine(Scalar *sums);

private:
  Meter  &meter_;
  Course &course_;
};

} // namespace sstepcg
