#include "reducer.hpp"

#include <algorithm>

namespace sstepcg {

// The solver's only reduction. One more entry tells every rank if the set-up failed on any.
PetscErrorCode Reducer::reduce(int count)
{
  Scalar *sums = context_.reduction.data();

  PetscFunctionBegin;
  sums[count] = setUpFailed_ ? 1.0 : 0.0;
  PetscCall(PetscLogEventBegin(events.reduce, ksp_, 0, 0, 0));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, sums, (count + 1) * (PetscDefined(USE_COMPLEX) ? 2 : 1), MPIU_REAL, MPIU_SUM,
                             PetscObjectComm(object(ksp_))));
  PetscCall(PetscLogEventEnd(events.reduce, ksp_, 0, 0, 0));
  setUpFailed_ = PetscRealPart(sums[count]) > 0;
  ++counts_[KSP_SSTEPCG_COUNT_REDUCTIONS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

// If the null space turns out not to be one that can wait, the sums are not valid, and from then on
// every application of the preconditioner removes it.
PetscErrorCode Reducer::reduceWithNullSpace(Shape shape, int count, bool *valid)
{
  NullSpace &nullSpace = context_.nullSpace;
  Scalar    *sums      = context_.reduction.data();

  PetscFunctionBegin;
  *valid = true;
  if (!system_.deferNullSpace) {
    PetscCall(reduce(count));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(nullSpace.localProducts(*backend_, shape.width, sums + count));
  PetscCall(reduce(count + nullSpace.size(shape.width)));
  PetscCall(nullSpace.remove(*backend_, shape, ksp_->normtype, sums + count, sums, valid));
  if (!*valid) {
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the null space must be removed at every step\n", ksp_->its));
    system_.deferNullSpace = false;
    PetscCall(backend_->begin(system_, settings_));
    backend_->residualChanged();
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
