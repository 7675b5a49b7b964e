#include "smoother_model.hpp"

#include <petscdm.h>

namespace sstepcg {

PetscErrorCode SmootherModel::create()
{
  PetscFunctionBegin;
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, kMaxS, kMaxS, 2, nullptr, matrix_.put()));
  for (PetscInt row = 0; row < kMaxS; ++row) {
    if (row) PetscCall(MatSetValue(matrix_, row, row - 1, 1.0, INSERT_VALUES));
    PetscCall(MatSetValue(matrix_, row, row, 1.0, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(matrix_, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(matrix_, MAT_FINAL_ASSEMBLY));
  PetscCall(PCCreate(PETSC_COMM_SELF, identity_.put()));
  PetscCall(PCSetType(identity_, PCNONE));
  PetscCall(PCSetOperators(identity_, matrix_, matrix_));
  PetscCall(MatCreateVecs(matrix_, x_.put(), b_.put()));
  for (OwnedVec &vector : work_) PetscCall(VecDuplicate(x_, vector.put()));
  PetscCall(VecSet(b_, 0.0));
  PetscCall(VecSetValue(b_, 0, 1.0, INSERT_VALUES));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The polynomial of that many steps, about its centre. With B = centre + N, where N moves each entry down by one, (B - centre)^k takes the
// first unit vector to the kth.
PetscErrorCode SmootherModel::expand(KSP smoother, PetscInt steps, describe::Polynomial *polynomial)
{
  const Scalar *terms;

  PetscFunctionBegin;
  PetscCall(VecSet(x_, polynomial->centre));
  PetscCall(MatDiagonalSet(matrix_, x_, INSERT_VALUES));

  _p_KSP copy        = *smoother;
  Vec    work[kWork] = {work_[0], work_[1], work_[2]};
  copy.pc            = identity_;
  copy.work          = work;
  copy.vec_rhs       = b_;
  copy.vec_sol       = x_;
  copy.max_it        = steps;
  copy.guess_zero    = PETSC_TRUE;
  copy.normtype      = KSP_NORM_NONE;
  copy.converged     = KSPConvergedSkip;
  copy.reason        = KSP_CONVERGED_ITERATING;
  copy.res_hist = copy.err_hist = nullptr;
  copy.numbermonitors           = 0;
  copy.transpose_solve          = PETSC_FALSE;
  PetscCall(VecSet(x_, 0.0));
  PetscCall(copy.ops->solve(&copy));
  if (copy.dm != smoother->dm) PetscCall(DMDestroy(&copy.dm)); // which some releases make to look for an exact solution

  PetscCall(VecGetArrayRead(x_, &terms));
  polynomial->terms = static_cast<int>(steps);
  for (int k = 0; k < polynomial->terms; ++k) polynomial->c[k] = PetscRealPart(terms[k]);
  PetscCall(VecRestoreArrayRead(x_, &terms));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A Richardson that scales itself, and so is not linear, has a fourth work vector.
PetscErrorCode SmootherModel::read(KSP smoother, describe::Polynomial *polynomial)
{
  const bool fixed = smoother->normtype == KSP_NORM_NONE || smoother->converged == KSPConvergedSkip;
  PetscBool  sweeps;

  PetscFunctionBegin;
  *polynomial = {};
  if (!hasType(smoother, KSPCHEBYSHEV, KSPRICHARDSON) || !fixed || smoother->max_it > kMaxS || smoother->nwork > kWork)
    PetscFunctionReturn(PETSC_SUCCESS);
  if (!matrix_) PetscCall(create());

  // The first step divides by about the middle of the spectrum that the smoother is made for. Powers about that centre hardly cancel.
  PetscCall(expand(smoother, std::min<PetscInt>(1, smoother->max_it), polynomial));
  if (std::isnormal(polynomial->c[0])) polynomial->centre = 1 / polynomial->c[0];
  PetscCall(expand(smoother, smoother->max_it, polynomial));

  // The last coefficient of Richardson is a power of its scale. With a scale of 1, it leaves its steps to a preconditioner that can take them.
  PetscCall(PCApplyRichardsonExists(smoother->pc, &sweeps));
  polynomial->undamped = hasType(smoother, KSPRICHARDSON) && polynomial->terms && std::abs(polynomial->c[polynomial->terms - 1]) == 1;
  polynomial->inPlace  = polynomial->undamped && sweeps;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
