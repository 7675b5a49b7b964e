#include "matrix.hpp"

namespace sstepcg {

PetscErrorCode MatrixOperator::serves(Mat A, bool *type, bool *product)
{
  Rows::Format format;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(A, &format));
  *type = *product = format != Rows::Format::kUnknown;
  if (format == Rows::Format::kAij) PetscCall(Rows::hasUsualProduct(A, product));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatrixOperator::load(const Space &space, const Rows &rows, bool *loaded)
{
  PetscFunctionBegin;
  space_    = space;
  analysed_ = !built_;
  if (std::exchange(built_, true)) analysed_ = copy_.refill(rows, ordering(), ordering());
  else PetscCall(copy_.setUp(rows, ordering(), ordering(), plan_, space.work->cacheBytes));
  *loaded = *loaded && copy_.complete();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatrixOperator::load(bool *loaded)
{
  Rows rows;

  PetscFunctionBegin;
  PetscCall(rows.open(A_));
  PetscCall(load(space_, rows, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatrixOperator::apply(const Scalar *in, Scalar *out, const Continuation &then)
{
  PetscFunctionBegin;
  PetscCall(copy_.multiply(kernels(), {in, out}));
  PetscCall(then.run(kernels()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
