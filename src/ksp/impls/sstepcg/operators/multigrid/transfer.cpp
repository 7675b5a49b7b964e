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
PetscErrorCode Transfer::setUp(const PC_MG_Levels &level, PetscInt fineSize, const Ordering &fine, const Ordering &coarse)
{
  Rows::Format up, down;
  PetscInt     upRows, upColumns, downRows;
  Rows         interpolation, restriction;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(level.interpolate, &up));
  PetscCall(Rows::formatOf(level.restrct, &down));
  PetscCall(MatGetSize(level.interpolate, &upRows, &upColumns));
  PetscCall(MatGetSize(level.restrct, &downRows, nullptr));
  copied_ = up == Rows::Format::kAij && down == Rows::Format::kAij && upRows == fineSize && upColumns != fineSize;
  if (!copied_) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(interpolation.open(level.interpolate));
  PetscCall(interpolation_.setUp(interpolation, fine, coarse));
  tall_ = level.restrct == level.interpolate ? &interpolation_ : downRows == fineSize ? &other_ : nullptr;
  if (tall_ == &interpolation_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(restriction.open(level.restrct));
  PetscCall(tall_ ? tall_->setUp(restriction, fine, coarse) : wide_.setUp(restriction, coarse, fine, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool Transfer::complete() const
{
  return !copied_ || (interpolation_.complete() && (tall_ ? tall_->complete() : wide_.complete()));
}

} // namespace sstepcg
