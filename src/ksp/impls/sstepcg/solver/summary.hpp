// -ksp_sstepcg_summary. The first rank of each KSP adds its solves to the totals of its prefix and type of preconditioner, and prints those
// in PetscFinalize(). No rank hears from another.
#pragma once

#include "petsc/inspection.hpp"
#include "totals.hpp"

#include <optional>

namespace sstepcg {

class Summary {
public:
  // When the library is loaded, since a program that makes no KSP of ours gets a summary too
  static PetscErrorCode printAtFinalize();

  // If the summary is wanted, times the set-ups of the preconditioner from now on
  PetscErrorCode watch(KSP ksp);

  // Runs a solve, and counts it if the summary is wanted
  template <class Solve>
  PetscErrorCode record(KSP ksp, const Solve &solve)
  {
    anySolve = true;
    if (!wanted) return solve();

    PetscFunctionBegin;
    PetscCall(watch(ksp));
    {
      const Timesheet::Solve timed(timesheet_);
      PetscCall(solve());
    }
    PetscCall(add(ksp));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  bool wanted = false;

private:
  static PetscErrorCode printAll();
  PetscErrorCode        add(KSP ksp);

  static inline bool anySolve = false;

  Timesheet                timesheet_;
  std::string              title_;    // of the totals that the latest solve went to
  std::optional<Signature> setUpFor_; // the matrix of the latest set-up, if it could be read
};

} // namespace sstepcg
