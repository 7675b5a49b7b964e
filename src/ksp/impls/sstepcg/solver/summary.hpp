// -ksp_sstepcg_summary. The first rank of each KSP adds its solves to the totals of its prefix and type of preconditioner, and prints those
// in PetscFinalize(). No rank hears from another.
#pragma once

#include "petsc/inspection.hpp"
#include "totals.hpp"

#include <optional>

namespace sstepcg {

struct SolveRecord;

class Summary {
public:
  // When the library is loaded, since a program that makes no KSP of ours gets a summary too
  static PetscErrorCode printAtFinalize();

  // If the summary is wanted, times the set-ups of the preconditioner from now on
  PetscErrorCode watch(KSP ksp);

  // Runs a solve, or a batch, which it times if the summary is wanted
  template <class Solve>
  PetscErrorCode time(KSP ksp, const Solve &solve)
  {
    anySolve = true;
    if (!wanted) return solve();

    PetscFunctionBegin;
    PetscCall(watch(ksp));
    const Timesheet::Solve timed(timesheet_);
    PetscCall(solve());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Then counts each solve, whose fields are in the KSP
  PetscErrorCode add(KSP ksp, const SolveRecord &record);

  bool wanted = false;

private:
  static PetscErrorCode printAll();

  static inline bool anySolve = false;

  Timesheet                timesheet_;
  std::string              title_;    // of the totals that the latest solve went to
  std::optional<Signature> setUpFor_; // the matrix of the latest set-up, if it could be read
};

} // namespace sstepcg
