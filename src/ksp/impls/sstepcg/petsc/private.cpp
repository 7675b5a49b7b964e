#include "private.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/vecimpl.h>

namespace sstepcg {

bool hasRemoveFunction(MatNullSpace space)
{
  return space->remove;
}

PetscErrorCode allowReplaceArray(Vec vector)
{
  OwnedVec plain;

  PetscFunctionBegin;
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, 0, plain.put()));
  vector->ops->replacearray = static_cast<Vec>(plain)->ops->replacearray;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// It is shown a b of one entry, on this rank alone, whose 2-norm it is to take.
PetscErrorCode testAgainstLoad(KSP ksp, PetscReal norm, PetscReal loadNorm)
{
  const PetscScalar entry = loadNorm;
  OwnedVec          standIn;

  PetscFunctionBegin;
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, 1, 1, &entry, standIn.put()));
  const Vec            b    = std::exchange(ksp->vec_rhs, standIn);
  const KSPNormType    type = std::exchange(ksp->normtype, KSP_NORM_UNPRECONDITIONED);
  const PetscErrorCode code = KSPConvergedDefault(ksp, 0, norm, &ksp->reason, ksp->cnvP);
  ksp->vec_rhs              = b;
  ksp->normtype             = type;
  PetscFunctionReturn(code);
}

} // namespace sstepcg
