#include "monitor.hpp"

#include <algorithm>

namespace sstepcg {

// A failed set-up may be known to some ranks only. The first reduction tells the others.
PetscErrorCode Monitor::start()
{
  PCFailedReason failure;

  PetscFunctionBegin;
  PetscCall(getLocalFailure(ksp_->pc, &failure));
  system_.reducer.raise(Reducer::kSetUpFailed, ksp_->reason == KSP_DIVERGED_PC_FAILED && failure != PC_NOERROR);
  ksp_->reason = KSP_CONVERGED_ITERATING;
  ksp_->its    = 0;
  lookForWatchers();
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Monitor::stop(KSPConvergedReason reason, bool countsAsStep)
{
  ksp_->reason = reason;
  ksp_->its += countsAsStep;
}

// KSPCG counts the step that it could not take.
PetscErrorCode Monitor::judge(CGState::Verdict verdict, const char *product, Real value)
{
  PetscFunctionBegin;
  if (verdict == CGState::Verdict::kFine) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as %s is %g\n", ksp_->its, product, static_cast<double>(value)));
  if (verdict == CGState::Verdict::kNonFinite) PetscCall(failNonFinite());
  else if (verdict == CGState::Verdict::kExhausted) stop(KSP_CONVERGED_ATOL);
  else stop(verdict == CGState::Verdict::kIndefinitePC ? KSP_DIVERGED_INDEFINITE_PC : negativeCurvatureReason(ksp_), true);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Monitor::failNonFinite()
{
  const Scalar notANumber = std::numeric_limits<Real>::quiet_NaN();

  PetscFunctionBegin;
  PetscCall(showSolution());
  record_.nonFinite = true;
  KSPCheckDot(ksp_, notANumber);
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Monitor::queue(const Step *steps, int count, bool exact)
{
  std::copy_n(steps, count, queued_.entry);
  count_  = count;
  shown_  = 0;
  exact_  = exact;
  tested_ = false;
  steps_ += count;
}

void Monitor::retract()
{
  steps_ = ksp_->its;
  count_ = shown_ = 0;
  tested_         = true;
}

bool Monitor::claimsAccuracy() const
{
  return ksp_->reason > 0 && ksp_->reason != KSP_CONVERGED_ITS && (ownTest() || !skipsTest());
}

void Monitor::withdrawSuccess()
{
  ksp_->reason = ksp_->its < ksp_->max_it ? KSP_CONVERGED_ITERATING : KSP_DIVERGED_ITS;
  asksAgain_   = ownTest();
}

void Monitor::withdrawFailure()
{
  ksp_->its    = std::min(ksp_->its, steps_);
  ksp_->reason = KSP_CONVERGED_ITERATING;
  bearsSpikes_ = false;
}

// A test of the program's own that has passed has shown only that it takes this norm, whatever the KSP's tolerances are.
Real Monitor::headroom() const
{
  return skipsTest() || (ownTest() && done()) || !(progress_.norm() > 0) ? 0 : tolerance() / progress_.norm();
}

bool Monitor::skipsTest() const
{
  return ksp_->normtype == KSP_NORM_NONE || ksp_->converged == KSPConvergedSkip;
}

Real Monitor::tolerance() const
{
  return ownTest() ? std::max(ksp_->rtol * progress_.firstNorm(), ksp_->abstol) : ksp_->ttol;
}

IntermediateNorms::Kind Monitor::intermediateKind() const
{
  if (ksp_->normtype == KSP_NORM_NONE || ksp_->normtype == KSP_NORM_NATURAL || system_.identityPC || !settings_.gram.exact())
    return IntermediateNorms::kNone;
  return ksp_->normtype == KSP_NORM_PRECONDITIONED ? IntermediateNorms::kPreconditioned : IntermediateNorms::kResidual;
}

bool Monitor::ownTest() const
{
  return ksp_->converged != KSPConvergedDefault && ksp_->converged != KSPConvergedSkip;
}

// Under KSPCG a callback finds its step's x in the program's own vector, with or without KSPBuildSolution(). A monitor may be
// set on one rank, while x moves on all or on none.
void Monitor::lookForWatchers() const
{
  const auto printsOnly = [](auto monitor) {
    return reinterpret_cast<void (*)()>(monitor) == reinterpret_cast<void (*)()>(KSPMonitorResidual);
  };
  system_.reducer.raise(Reducer::kSolutionWatched,
                        ownTest() || !std::all_of(ksp_->monitor, ksp_->monitor + ksp_->numbermonitors, printsOnly));
}

// The norm of b was taken before the monitors ran, and one of the program's may have changed the preconditioner since.
PetscErrorCode Monitor::askTest(Real norm)
{
  if (!ksp_->its && loadNorm_ && testsAgainstLoad(ksp_) && !system_.reducer.raised(Reducer::kSolutionWatched))
    return testAgainstLoad(ksp_, norm, *loadNorm_);
  return ksp_->converged(ksp_, ksp_->its, norm, &ksp_->reason, ksp_->cnvP);
}

PetscErrorCode Monitor::show(int step, Real norm)
{
  PetscFunctionBegin;
  for (; shown_ < step; ++shown_, ++ksp_->its) record_.objective -= queued_[shown_].alpha * queued_[shown_].rho / 2;
  ksp_->rnorm = norm;
  if (PetscIsInfOrNanReal(norm)) PetscFunctionReturn(failNonFinite());
  progress_.observe(ksp_->its, norm);

  if (system_.reducer.raised(Reducer::kSolutionWatched)) PetscCall(showSolution());
  PetscCall(system_.traps.lend([&]() -> PetscErrorCode {
    PetscFunctionBegin;
    PetscCall(KSPLogResidualHistory(ksp_, norm));
    PetscCall(KSPMonitor(ksp_, ksp_->its, norm));
    PetscCall(askTest(norm));
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  lookForWatchers();
  const bool lasts = std::exchange(spiked_, ksp_->reason == KSP_DIVERGED_DTOL);
  if (spiked_ && !lasts && bearsSpikes_ && !ownTest()) ksp_->reason = KSP_CONVERGED_ITERATING;
  if (!done() && settings_.objectiveTarget < 0 && record_.objective <= settings_.objectiveTarget) stop(KSP_CONVERGED_ATOL);
  if (!done() && ksp_->its >= ksp_->max_it) stop(KSP_DIVERGED_ITS);
  PetscFunctionReturn(PETSC_SUCCESS);
}

Real Monitor::normOf(Scalar square) const
{
  return ksp_->normtype == KSP_NORM_NONE ? 0 : PetscSqrtReal(PetscAbsScalar(square));
}

// Without intermediate norms, the norm is the natural one.
PetscErrorCode Monitor::showInside(const Scalar *intermediate)
{
  PetscFunctionBegin;
  for (int step = shown_ + 1; exact_ && step < count_ && !done(); ++step)
    PetscCall(show(step, normOf(intermediate ? intermediate[step - 1] : queued_[step].rho)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The first block waits, in case a callback has changed the operators since it was built.
PetscErrorCode Monitor::testIfConverged()
{
  const Real tolerance = goal().tolerance;
  const auto converged = [&](const Step &step) { return normOf(step.rho) < tolerance; };
  if (intermediateKind() != IntermediateNorms::kNone || steps_ == count_ || std::none_of(queued_.entry, queued_.entry + count_, converged))
    return PETSC_SUCCESS;
  return showInside(nullptr);
}

PetscErrorCode Monitor::test(const Scalar *intermediate, Scalar squaredNorm, bool ahead)
{
  const bool  watched = (ahead || backend_->hasLookedAtOperators()) && !steps_ && !tested_;
  OperatorKey before, after;

  PetscFunctionBegin;
  if (system_.reducer.raised(Reducer::kSetUpFailed)) PetscFunctionReturn(failNonFinite());
  if (std::exchange(asksAgain_, false) && !PetscIsInfOrNanScalar(squaredNorm)) {
    ksp_->rnorm = normOf(squaredNorm);
    progress_.observe(ksp_->its, ksp_->rnorm);
    PetscCall(system_.traps.lend([&] { return askTest(ksp_->rnorm); }));
  }
  if (std::exchange(tested_, true)) PetscFunctionReturn(PETSC_SUCCESS);
  if (watched) PetscCall(OperatorKey::of(ksp_->pc, &before));
  const std::string type = watched ? object(ksp_->pc)->type_name : "";
  PetscCall(showInside(backend_->intermediateCount() ? intermediate : nullptr));
  if (!done()) PetscCall(show(count_, normOf(squaredNorm)));
  if (watched) PetscCall(OperatorKey::of(ksp_->pc, &after));
  if (watched && (before.states != after.states || before.ids != after.ids || !hasType(ksp_->pc, type.c_str())))
    system_.reducer.raise(Reducer::kOperatorsChanged);
  // A callback may have destroyed parts that the native preconditioner calls or is to copy, so all ranks must know before the next block.
  // A lean step reduces sooner anyway.
  if (watched && !done() && (ahead || !settings_.lean) && system_.reducer.raised(Reducer::kSolutionWatched) &&
      backend_->mayCallPartsOfPreconditioner())
    PetscCall(system_.reducer.sum(nullptr, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The program's own test may well follow the tolerances; once it has let a smaller norm pass, it does not.
Goal Monitor::goal() const
{
  const bool skips = skipsTest();
  Goal       goal;
  goal.ownTest   = ownTest();
  goal.least     = minimumIterations(ksp_);
  goal.most      = ksp_->max_it;
  goal.pace      = system_.pace;
  goal.testFirst = !ksp_->guess_zero || (system_.opaque && !skips); // a first block can be built again only from x = 0
  if (skips) return goal;
  goal.tolerance = progress_.norm() > tolerance() ? tolerance() : 0;
  goal.relative  = std::max(ksp_->rtol, kTiny);
  return goal;
}

} // namespace sstepcg
