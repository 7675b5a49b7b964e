#include "operator.hpp"

namespace sstepcg {

// One product after another, each on whole vectors
PetscErrorCode ParallelMatrix::run(const Series &series)
{
  PetscFunctionBegin;
  if (series.first) series.first(0, length());
  for (int j = 0; j < series.count; ++j) {
    FusedSpmv stage = series.stages[j];
    if (j < series.scaled) stage.scaling = series.scaling->values();
    PetscCall(multiply(stage, {}));
  }
  if (series.last) series.last(0, length());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A device gains by a second copy in floats. The host does not, as its products find the first in cache.
PetscErrorCode ParallelMatrix::shareOrLoad(const Space &space, ParallelMatrix **result, bool *loaded)
{
  *result = space.matrix && source() && space.matrix->source() == source() && !(space.single && executor_.onDevice()) ? space.matrix : this;
  return *result == this ? load(space, loaded) : PETSC_SUCCESS;
}

PetscErrorCode Operator::reorder(const Rows &A, Ordering &ordering)
{
  executor_.reorder(A, plan(1).blockSize, ordering);
  return PETSC_SUCCESS;
}

PetscErrorCode Smoother::apply(const Scalar *in, Scalar *out, const Continuation &then)
{
  PetscFunctionBegin;
  PetscCall(preSmooth(in, nullptr, out, nullptr, {}));
  PetscCall(then.run());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Smoother::postSmooth(const Scalar *, Scalar *, const RowVisitor &, Scalar *, const Continuation &)
{
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_PLIB, "A coarse solver cannot smooth");
}

PetscErrorCode Smoother::residual(const Scalar *, const Scalar *, Scalar *, const RowVisitor &)
{
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_PLIB, "A coarse solver forms no residual");
}

} // namespace sstepcg
