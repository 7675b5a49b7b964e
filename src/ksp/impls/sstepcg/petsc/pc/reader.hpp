// A reader describes the preconditioners of some types. Each has a file in this folder.
#pragma once

#include "petsc/inspection.hpp"
#include "petsc/private.hpp"

#include <petsc/private/pcimpl.h>

#include <array>

namespace sstepcg {

// A constant of this type is all that makes a reader known. Its function gives the result a kind or, for options that it does not know,
// an obstacle. It is collective, but may answer differently on each rank if the operator does not communicate.
struct Reader {
  using Read = PetscErrorCode (*)(PC pc, Inspection &inspection, describe::Preconditioner &result);

  Reader(std::array<PCType, 3> itsTypes, Costs itsCosts, Read itsRead) noexcept;

  std::array<PCType, 3> types;
  Costs                 costs;
  Read                  read;
  const Reader         *next;
};

// For sweeps, a look costs up to one of CG's steps, the factors about 5 and the matrix 4; and they save a third of a step.
constexpr Costs kSweepCosts{4, 16, 24};
// For a cycle, the set-up and the comparison cost 3 to 4 steps in memory that the program has not used before, and it saves over half of
// one. Step 0 alone repays a look. Until a solve shows its own pace, a step is taken to gain a digit, as few cycles gain more.
constexpr Costs kCycleCosts{0, 5, 5, 2.3};

// Whether a program would notice that an inner solver of PETSc's no longer runs. It may watch on one rank only. Older releases
// look for the viewer of the reason among the options, in each solve.
inline bool isWatched(KSP solver)
{
  PetscBool reports = PETSC_FALSE;
  (void)PetscOptionsHasName(object(solver)->options, object(solver)->prefix, "-ksp_converged_reason", &reports);
  return reports || solver->numbermonitors || solver->numberreasonviews || solver->view || solver->res_hist || solver->presolve ||
         solver->postsolve;
}

// Describes an inner solver as a new part of a Schwarz method, apart from its rows
PetscErrorCode readInnerSolver(KSP solver, Inspection &inspection, describe::Schwarz &schwarz);

} // namespace sstepcg
