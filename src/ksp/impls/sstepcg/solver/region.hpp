// KSPCG's trust region and objective target, which TAO and SNES set. Both need every iterate, so such a
// solve takes plain steps.
#pragma once

#include "monitor.hpp"

namespace sstepcg {

// Collective. The objective of a guess.
PetscErrorCode firstObjective(const System &system, Backend &backend, Real *objective);

// Reduces this rank's p'Ap, and judges it. A step that would leave the region, or whose curvature is wrong, ends the solve on
// the boundary (Steihaug and Toint).
PetscErrorCode confine(const System &system, Real radius, Backend &backend, CGState &state, Monitor &monitor, Scalar *curvature,
                       Real *objective);

} // namespace sstepcg
