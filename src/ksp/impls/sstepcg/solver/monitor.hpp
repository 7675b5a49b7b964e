// Shows each step to the monitors and the convergence test, once its norm is known; and alone sets the converged reason. The
// KSP's iteration number is that of the latest step shown, and the solve ends at the step where the test says so.
#pragma once

#include "context.hpp"
#include "control/planner.hpp"
#include "control/state.hpp"

namespace sstepcg {

class Monitor {
public:
  Monitor(const System &system, const Settings &settings, const std::unique_ptr<Backend> &backend, SolveRecord &record)
      : ksp_(system.ksp), system_(system), settings_(settings), backend_(backend), record_(record)
  {
  }

  PetscErrorCode start();

  bool     done() const { return ksp_->reason != KSP_CONVERGED_ITERATING; }
  PetscInt steps() const { return steps_; } // taken, whether shown or not
  bool     tested() const { return tested_; }
  bool     ownTest() const; // the program has replaced PETSc's

  // Notes steps that the back end has taken. Unless they are `exact`, only the last will be shown.
  void queue(const Step *steps, int count, bool exact);

  // Shows them, given the squares of their intermediate norms and of the latest residual's. `ahead` says that a block
  // has been built on that residual.
  PetscErrorCode test(const Scalar *intermediate, Scalar squaredNorm, bool ahead);

  // Notes the square of b in the tested norm, which PETSc's usual test wants at step 0 of a solve with a guess
  void knowLoad(Scalar square) { loadNorm_ = normOf(square); }

  // The natural norm is known at once, at all but the last of them. If it meets the tolerance, this spares a reduction.
  PetscErrorCode testIfConverged();

  // Forgets them
  void retract();

  // Whether the solve has ended with a reason that says that the residual is small, and not just that its steps are taken
  bool claimsAccuracy() const;

  // The solve goes on from the step that was last shown, if it may take another. A test of the program's own may pass at that step
  // alone, so it is asked about it again, with the norm of b - Ax.
  void withdrawSuccess();

  // The solve goes on after a failure, and the step that it could not take does not count.
  void withdrawFailure();

  // Whether the step that was last shown is one of a block's, and not its last
  bool insideBlock() const { return shown_ < count_; }

  // The norm that the KSP's tolerances ask for; and that over the norm that was last tested, or 0 if it is not known to apply
  Real tolerance() const;
  Real headroom() const;

  // Blocks that lost conjugacy can bring an isolated eigenvalue back far stronger than KSPCG would, and the next step removes it again.
  // So from now on, PETSc's usual test must find divergence at two steps in a row.
  void bearSpikes() { bearsSpikes_ = true; }

  // Ends the solve, if that is the verdict on an inner product; or for any reason
  PetscErrorCode judge(CGState::Verdict verdict, const char *product, Real value);
  void           stop(KSPConvergedReason reason, bool countsAsStep = false);

  // Ends it for a NaN or an infinity: with the preconditioner's failure, if any rank has one
  PetscErrorCode failNonFinite();

  // Leaves the x of the last step shown in the program's vector
  PetscErrorCode showSolution() { return backend_->showSolution(shown_); }

  // What a block must form, for the norms of its steps to be known
  IntermediateNorms::Kind intermediateKind() const;

  Goal            goal() const;
  const Progress &progress() const { return progress_; }

private:
  PetscErrorCode show(int step, Real norm);
  PetscErrorCode askTest(Real norm);
  PetscErrorCode showInside(const Scalar *intermediate);
  Real           normOf(Scalar square) const;
  bool           skipsTest() const;
  void           lookForWatchers() const;

  KSP                             ksp_;
  const System                   &system_;
  const Settings                 &settings_;
  const std::unique_ptr<Backend> &backend_;
  SolveRecord                    &record_;

  std::optional<Real> loadNorm_;

  Progress    progress_;
  Small<Step> queued_{};
  int         count_ = 0, shown_ = 0; // of the queued steps
  bool        exact_ = true, tested_ = false;
  bool        bearsSpikes_ = false, spiked_ = false;
  bool        asksAgain_ = false;
  PetscInt    steps_     = 0;
};

// Prints a block's line of -ksp_sstepcg_gram_monitor, if that is on
PetscErrorCode monitorGram(KSP ksp, PetscInt step, const Block &block, int width);

} // namespace sstepcg
