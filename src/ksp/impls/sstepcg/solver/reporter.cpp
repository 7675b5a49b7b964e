#include "reporter.hpp"

#include <algorithm>

namespace sstepcg {

void Reporter::queue(const Step *steps, int count, bool exact)
{
  std::copy_n(steps, count, queued_.entry);
  count_  = count;
  shown_  = 0;
  exact_  = exact;
  tested_ = false;
  steps_ += count;
}

void Reporter::retract()
{
  steps_ = ksp_->its;
  count_ = shown_ = 0;
  tested_         = true;
}

Trail::Kind Reporter::trailKind() const
{
  if (ksp_->normtype == KSP_NORM_NONE || ksp_->normtype == KSP_NORM_NATURAL || system_.identityPC || !settings_.gram.exact())
    return Trail::kNone;
  return ksp_->normtype == KSP_NORM_PRECONDITIONED ? Trail::kPreconditioned : Trail::kResidual;
}

bool Reporter::ownTest() const
{
  return ksp_->converged != KSPConvergedDefault && ksp_->converged != KSPConvergedSkip;
}

// Under KSPCG a callback finds its step's x in the program's own vector, with or without KSPBuildSolution().
bool Reporter::mayReadSolution() const
{
  const auto printsOnly = [](auto monitor) {
    return reinterpret_cast<void (*)()>(monitor) == reinterpret_cast<void (*)()>(KSPMonitorResidual);
  };
  return ownTest() || !std::all_of(ksp_->monitor, ksp_->monitor + ksp_->numbermonitors, printsOnly);
}

PetscErrorCode Reporter::show(int step, Real norm)
{
  PetscFunctionBegin;
  for (; shown_ < step; ++shown_, ++ksp_->its) context_.objective -= queued_[shown_].alpha * queued_[shown_].rho / 2;
  ksp_->rnorm = norm;
  if (PetscIsInfOrNanReal(norm)) PetscFunctionReturn(failNonFinite());
  progress_.observe(ksp_->its, norm);

  if (mayReadSolution()) PetscCall(backend().showSolution(step));
  PetscCall(system_.traps.lend([&]() -> PetscErrorCode {
    PetscFunctionBegin;
    PetscCall(KSPLogResidualHistory(ksp_, norm));
    PetscCall(KSPMonitor(ksp_, ksp_->its, norm));
    PetscCall(ksp_->converged(ksp_, ksp_->its, norm, &ksp_->reason, ksp_->cnvP));
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  if (!ksp_->reason && context_.objectiveTarget < 0 && context_.objective <= context_.objectiveTarget) ksp_->reason = KSP_CONVERGED_ATOL;
  if (!ksp_->reason && ksp_->its >= ksp_->max_it) ksp_->reason = KSP_DIVERGED_ITS;
  PetscFunctionReturn(PETSC_SUCCESS);
}

Real Reporter::normOf(Scalar square) const
{
  return ksp_->normtype == KSP_NORM_NONE ? 0 : PetscSqrtReal(PetscAbsScalar(square));
}

// Without a trail, the norm is the natural one.
PetscErrorCode Reporter::showInside(const Scalar *trail)
{
  PetscFunctionBegin;
  for (int step = shown_ + 1; exact_ && step < count_ && !ksp_->reason; ++step)
    PetscCall(show(step, normOf(trail ? trail[step - 1] : queued_[step].rho)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The first block waits, in case a callback has changed the operators since it was built.
PetscErrorCode Reporter::reportIfConverged()
{
  const Real tolerance = goal().tolerance;
  const auto converged = [&](const Step &step) { return normOf(step.rho) < tolerance; };
  if (trailKind() != Trail::kNone || steps_ == count_ || std::none_of(queued_.entry, queued_.entry + count_, converged))
    return PETSC_SUCCESS;
  return showInside(nullptr);
}

PetscErrorCode Reporter::report(const Scalar *trail, Scalar squaredNorm, bool ahead)
{
  const bool  watched = ahead && !steps_ && !tested_;
  OperatorKey before, after;

  PetscFunctionBegin;
  if (meter_.raised(Meter::kSetUpFailed)) PetscFunctionReturn(failNonFinite());
  if (std::exchange(tested_, true)) PetscFunctionReturn(PETSC_SUCCESS);
  if (watched) PetscCall(OperatorKey::of(ksp_->pc, &before));
  PetscCall(showInside(backend().trailSize() ? trail : nullptr));
  if (!ksp_->reason) PetscCall(show(count_, normOf(squaredNorm)));
  if (watched) PetscCall(OperatorKey::of(ksp_->pc, &after));
  if (before.states != after.states) meter_.raise(Meter::kOperatorsChanged);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Reporter::failNonFinite()
{
  const Scalar notANumber = std::numeric_limits<Real>::quiet_NaN();

  PetscFunctionBegin;
  PetscCall(finish());
  context_.forgetOperator();
  context_.spoilt = true;
  KSPCheckDot(ksp_, notANumber);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Reporter::finish()
{
  return backend().showSolution(shown_);
}

// The program's own test may well follow the tolerances; once it has let a smaller norm pass, it does not.
Goal Reporter::goal() const
{
  Goal goal;
  goal.ownTest = ownTest();
  goal.least   = minimumIterations(ksp_);
  goal.most    = ksp_->max_it;
  if (ksp_->normtype == KSP_NORM_NONE || ksp_->converged == KSPConvergedSkip) return goal;
  const Real tolerance = goal.ownTest ? std::max(ksp_->rtol * progress_.firstNorm(), ksp_->abstol) : ksp_->ttol;
  goal.tolerance       = progress_.norm() > tolerance ? tolerance : 0;
  goal.relative        = std::max(ksp_->rtol, kTiny);
  goal.testFirst       = !ksp_->guess_zero || system_.opaque;
  return goal;
}

} // namespace sstepcg
