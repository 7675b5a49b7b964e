#include "fields.hpp"

#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

// Before 3.19 there is no KSPMatSolveTranspose(), and the flag is left over from an earlier solve.
bool isTransposed(KSP ksp)
{
#if PETSC_VERSION_GE(3, 26, 0)
  return ksp->transpose.solve_requested;
#else
  if (PETSC_VERSION_LT(3, 19, 0)) ksp->transpose_solve = PETSC_FALSE;
  return ksp->transpose_solve;
#endif
}

} // namespace

void SolveFields::swapWith(KSP ksp)
{
  const SolveFields given = std::exchange(*this, of(ksp));

  ksp->vec_rhs    = given.b;
  ksp->vec_sol    = given.x;
  ksp->guess_zero = given.guessZero;
  ksp->its        = given.its;
  ksp->rnorm      = given.rnorm;
  ksp->rnorm0     = given.rnorm0;
  ksp->ttol       = given.ttol;
  ksp->reason     = given.reason;
}

PetscErrorCode prepareColumns(KSP ksp, bool *needsKSPSolve)
{
  const PC       pc = ksp->pc;
  PCFailedReason failure;

  PetscFunctionBegin;
  PetscCall(getLocalFailure(pc, &failure));
  const bool ownTest = ksp->converged != KSPConvergedDefault && ksp->converged != KSPConvergedSkip;
  const bool watched = ksp->numbermonitors || ksp->numberreasonviews || ksp->res_hist || ksp->err_hist || ksp->calc_sings || ksp->viewPre ||
                       ksp->viewRate || ksp->viewMatExp || ksp->viewEVExp || ksp->viewPOpExp;
  const bool framed  = ksp->guess || ksp->guess_knoll || ksp->presolve || ksp->postsolve || pc->ops->presolve || pc->ops->postsolve;

  *needsKSPSolve = isTransposed(ksp) || ownTest || watched || framed || failure != PC_NOERROR;
#if PETSC_VERSION_LT(3, 24, 0)
  *needsKSPSolve = *needsKSPSolve || pc->presolve;
#endif
#if PETSC_VERSION_LT(3, 26, 0)
  *needsKSPSolve = *needsKSPSolve || ksp->dscale;
#else
  *needsKSPSolve = *needsKSPSolve || ksp->presolve_ew || ksp->postsolve_ew;
  ksp->mat_rhs   = nullptr; // or PETSc's test would measure each column against the norm of all
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode withColumn(Mat B, Mat X, PetscInt index, const std::function<PetscErrorCode(Vec b, Vec x)> &use)
{
  Vec b, x;

  PetscFunctionBegin;
  PetscCall(MatDenseGetColumnVecRead(B, index, &b));
  PetscCall(MatDenseGetColumnVec(X, index, &x));
  const PetscErrorCode code = use(b, x);
  PetscCall(MatDenseRestoreColumnVec(X, index, &x));
  PetscCall(MatDenseRestoreColumnVecRead(B, index, &b));
  PetscCall(code);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode solveColumns(KSP ksp, Mat B, Mat X, PetscInt first, PetscInt end, const std::function<void(PetscInt)> &after)
{
  const auto solve = isTransposed(ksp) ? KSPSolveTranspose : KSPSolve;

  PetscFunctionBegin;
  for (PetscInt j = first; j < end; ++j) {
    PetscCall(withColumn(B, X, j, [&](Vec b, Vec x) { return solve(ksp, b, x); }));
    if (after) after(j);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode leaveVectors(KSP ksp, Vec b, Vec x)
{
  PetscFunctionBegin;
  for (const auto &[vector, field] : {std::pair(b, &ksp->vec_rhs), std::pair(x, &ksp->vec_sol)}) {
    PetscCall(PetscObjectReference(object(vector)));
    PetscCall(VecDestroy(field));
    *field = vector;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode getLoadNullSpace(KSP ksp, MatNullSpace *space)
{
  Mat A, P;

  PetscFunctionBegin;
  PetscCall(PCGetOperators(ksp->pc, &A, &P));
  PetscCall(MatGetTransposeNullSpace(PETSC_VERSION_GE(3, 23, 0) ? A : P, space));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
