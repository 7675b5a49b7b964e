#include "transfer.hpp"

namespace sstepcg {

PetscErrorCode LevelVectors::create(const PC_MG_Levels &level)
{
  Mat A;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(level.smoothd, &A, nullptr));
  if (level.r || level.x) PetscCall(VecDuplicate(level.r ? level.r : level.x, x.put()));
  else PetscCall(MatCreateVecs(A, x.put(), nullptr));
  PetscCall(VecDuplicate(x, b.put()));
  PetscCall(VecDuplicate(x, r.put()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc tells by its size whether either matrix is to be transposed.
PetscErrorCode Transfer::setUp(const PC_MG_Levels &level, PetscInt fineSize, const Ordering &fine)
{
  Rows::Format up, down;
  PetscInt     upRows, upColumns, downRows;
  Rows         interpolation, restriction;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(level.interpolate, &up));
  PetscCall(Rows::formatOf(level.restrct, &down));
  PetscCall(MatGetSize(level.interpolate, &upRows, &upColumns));
  PetscCall(MatGetSize(level.restrct, &downRows, nullptr));
  sliced_     = up == Rows::Format::kAij && down == Rows::Format::kAij && upRows == fineSize && upColumns != fineSize;
  transposed_ = downRows == fineSize;
  if (!sliced_) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(interpolation.open(level.interpolate));
  PetscCall(restriction.open(level.restrct));
  PetscCall(interpolation_.setUp(interpolation, fine, {}));
  PetscCall(transposed_ ? transpose_.setUp(restriction, fine) : restriction_.setUp(restriction, {}, fine));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool Transfer::complete() const
{
  return !sliced_ || (interpolation_.complete() && (transposed_ ? transpose_.complete() : restriction_.complete()));
}

PetscErrorCode Transfer::toCoarse(const SparseKernels &kernels, const Scalar *fine, Scalar *coarse)
{
  return transposed_ ? transpose_.multiply(kernels, fine, coarse) : restriction_.multiply(kernels, {fine, coarse});
}

} // namespace sstepcg
