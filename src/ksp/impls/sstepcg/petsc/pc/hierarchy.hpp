// What the cycles on the host and on a device know of PCMG and PCGAMG.
#pragma once

#include "algorithms/polynomial.hpp"

#include <petsc/private/pcmgimpl.h>

namespace sstepcg {

struct LevelDescription {
  const PC_MG_Levels *source;
  Mat                 A;
  int                 visits;         // to the coarser level, for one correction
  Polynomial          polynomials[2]; // of the smoothers on the way down and up; one has no terms if they are not both such, in this A

  bool polynomial() const { return polynomials[0].terms && polynomials[1].terms; }
  KSP  smoother(bool up) const { return up ? source->smoothu : source->smoothd; }
};

struct Hierarchy {
  std::vector<LevelDescription> levels; // from the coarsest; none for a cycle that is not served
  bool                          additive = false;
  int                           repeats  = 1; // cycles in an application

  // Collective. It finishes the set-up of the smoothers, and signs all but the matrices' entries and the smoothers' preconditioners.
  PetscErrorCode read(PC pc, Inspection &inspection);
};

// Whether a level's solver is just its preconditioner. In newer releases KSPPREONLY would add a reduction, to tell all ranks of a
// failure; without it, that shows in the next norm.
PetscErrorCode isBarePreconditioner(KSP solver, bool *bare);

} // namespace sstepcg
