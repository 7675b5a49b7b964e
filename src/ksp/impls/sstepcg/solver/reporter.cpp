#include "reporter.hpp"

#include <algorithm>

namespace sstepcg {

// Runs the monitors and the convergence test, once for each residual
PetscErrorCode Reporter::test(Scalar squaredNorm)
{
  const bool builtIn = !ksp_->numbermonitors && (ksp_->converged == KSPConvergedDefault || ksp_->converged == KSPConvergedSkip);
  const Real norm    = ksp_->normtype == KSP_NORM_NONE ? 0 : PetscSqrtReal(PetscAbsScalar(squaredNorm));

  PetscFunctionBegin;
  if (tested_) PetscFunctionReturn(PETSC_SUCCESS);
  tested_     = true;
  ksp_->rnorm = norm;
  if (reducer_.failed() || PetscIsInfOrNanReal(norm)) {
    PetscCall(failNonFinite());
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (!ksp_->its) firstNorm_ = norm;
  if (!builtIn) PetscCall(backend_->settle(true));
  PetscCall(KSPLogResidualHistory(ksp_, norm));
  PetscCall(KSPMonitor(ksp_, ksp_->its, norm));
  PetscCall(ksp_->converged(ksp_, ksp_->its, norm, &ksp_->reason, ksp_->cnvP));
  if (!ksp_->reason && context_.objectiveTarget < 0 && context_.objective <= context_.objectiveTarget) ksp_->reason = KSP_CONVERGED_ATOL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Sets the reason for a NaN or an infinity: the preconditioner's failure, if any rank has one
PetscErrorCode Reporter::failNonFinite()
{
  const Scalar notANumber = std::numeric_limits<Real>::quiet_NaN();

  PetscFunctionBegin;
  PetscCall(backend_->release());
  context_.forgetOperator();
  KSPCheckDot(ksp_, notANumber);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The norm at which the solve is expected to stop, or 0 if that is not known. The user's own test may
// well follow the tolerances; once it has let a smaller norm pass, it does not.
Real Reporter::tolerance() const
{
  if (ksp_->normtype == KSP_NORM_NONE || ksp_->converged == KSPConvergedSkip) return 0;
  const Real tolerance = ksp_->converged == KSPConvergedDefault ? ksp_->ttol : std::max(ksp_->rtol * firstNorm_, ksp_->abstol);
  return ksp_->rnorm > tolerance ? tolerance : 0;
}

} // namespace sstepcg
