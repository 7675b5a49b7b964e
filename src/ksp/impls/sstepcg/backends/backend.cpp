#include "backend.hpp"

#include <algorithm>

namespace sstepcg {

PetscErrorCode Backend::allocate(Vec model)
{
  PetscFunctionBegin;
  columns_.resize(layout_.size());
  for (auto &column : columns_) PetscCall(VecDuplicate(model, column.put()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::begin(const System &system, const Settings &)
{
  system_ = system;
  return PETSC_SUCCESS;
}

PetscErrorCode Backend::computeResidual(bool zeroSolution)
{
  Vec r = column(layout_.residual());

  PetscFunctionBegin;
  PetscCall(release());
  if (zeroSolution) PetscCall(VecCopy(system_.b(), r));
  else {
    PetscCall(system_.multiply(system_.x(), r));
    PetscCall(VecAYPX(r, -1.0, system_.b()));
  }
  residualChanged();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::preconditionResidual()
{
  PetscFunctionBegin;
  PetscCall(settle(false));
  if (!preconditioned_) PetscCall(system_.precondition(column(layout_.residual()), column(layout_.basis())));
  preconditioned_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::buildBlock(Shape shape, const Chebyshev &basis, Scalar *products)
{
  const auto zp = [&](int j) { return layout_.unpreconditioned(std::max(j, 0)); };

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_.ksp, 0, 0, 0));
  PetscCall(preconditionResidual());
  for (int j = 0; j < shape.width; ++j) {
    PetscCall(system_.multiply(column(layout_.basis(j)), column(layout_.image(j))));
    if (j + 1 == shape.width) break;
    PetscCall(recur(basis.step(j), layout_.image(j), zp(j), zp(j - 1), zp(j + 1)));
    if (!layout_.identityPC) PetscCall(system_.precondition(column(zp(j + 1)), column(layout_.basis(j + 1))));
  }
  PetscCall(PetscLogEventEnd(events.basis, system_.ksp, 0, 0, 0));

  PetscCall(PetscLogEventBegin(events.products, system_.ksp, 0, 0, 0));
  PetscCall(localProducts(shape, products));
  PetscCall(PetscLogEventEnd(events.products, system_.ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::update(const Update &update)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_.ksp, 0, 0, 0));
  PetscCall(applyUpdate(update));
  PetscCall(PetscLogEventEnd(events.update, system_.ksp, 0, 0, 0));
  residualChanged();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscLogDouble Backend::recurFlops(const Recurrence &step) const
{
  return (step.back == 0 ? 3.0 : 5.0) * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::productFlops(Shape shape) const
{
  return 2.0 * shape.size() * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::updateFlops(Shape shape) const
{
  return 2.0 * shape.width * (2 * shape.history + 2 + shape.width) * static_cast<PetscLogDouble>(rows_);
}

} // namespace sstepcg
