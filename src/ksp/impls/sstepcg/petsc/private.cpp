#include "private.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>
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

PetscErrorCode withStandIn(KSP ksp, const std::function<PetscErrorCode(Vec, Vec)> &apply, const std::function<PetscErrorCode()> &body)
{
  using Apply      = std::function<PetscErrorCode(Vec, Vec)>;
  const PC pc      = ksp->pc;
  _p_PC    standIn = *pc;

  standIn.reusepreconditioner = PETSC_TRUE;
  standIn.data                = const_cast<Apply *>(&apply);
  standIn.ops->apply          = [](PC self, Vec in, Vec out) { return (*static_cast<Apply *>(self->data))(in, out); };
  ksp->pc                     = &standIn;
  const PetscErrorCode code   = body();
  if (ksp->pc == &standIn) ksp->pc = pc;
  return code;
}

} // namespace sstepcg
