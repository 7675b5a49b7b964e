// No preconditioner, Jacobi and point-block Jacobi. They are read from their applications to unit vectors, which covers every variant.
#include "exec/operator.hpp"
#include "exec/unit_columns.hpp"

#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

class Jacobi final : public Operator {
public:
  Jacobi(PC pc, int blockSize) : pc_(pc), identity_(hasType(pc, PCNONE)) { inverse_.size = blockSize; }

  std::string describe() const override
  {
    return inverse_.size > 1 ? "point-block Jacobi inside the products" : "its diagonal inside the products";
  }
  std::size_t          bytes() const override { return inverse_.values.bytes(); }
  bool                 presumes() const override { return false; }
  SeriesPlan           plan(int s) const override { return {s, 4 * s + 3, inverse_.size}; }
  const BlockDiagonal *pointwise() const override { return &inverse_; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    inverse_.multiply(kernels(), 0, padded(), in, out);
    return then.run(kernels());
  }

private:
  PetscErrorCode load(bool *loaded) override
  {
    const Index size = inverse_.size;

    inverse_.rows = space_.rows;
    if (identity_) return PETSC_SUCCESS;
    *loaded = *loaded && fitsInMemory([&] { inverse_.values.allocateZeros(padded() * size); });
    return applyToUnitColumns(pc_, inverse_.size, space_.in, space_.out, [&](Index column) -> PetscErrorCode {
      const Scalar *values;

      PetscFunctionBegin;
      PetscCall(VecGetArrayRead(space_.out, &values));
      for (Index row = 0; *loaded && row < space_.rows; ++row) inverse_.values[row * size + column] = values[ordering().originalOf(row)];
      PetscCall(VecRestoreArrayRead(space_.out, &values));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }

  PC            pc_;
  bool          identity_;
  BlockDiagonal inverse_;
};

PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  PCJacobiType variant  = PC_JACOBI_DIAGONAL;
  PetscBool    absolute = PETSC_FALSE, fixed = PETSC_FALSE;
  PetscReal    scale = 0;
  int          size;

  PetscFunctionBegin;
  PetscCall(pointwiseBlockSize(pc, &size));
  if (hasType(pc, PCJACOBI)) {
    PetscCall(PCJacobiGetType(pc, &variant));
    PetscCall(PCJacobiGetUseAbs(pc, &absolute));
    PetscCall(PCJacobiGetFixDiagonal(pc, &fixed));
    PetscCall(getJacobiScale(pc, &scale));
  }
  inspection.addStructure(size, hasType(pc, PCNONE));
  inspection.addValues(pc->matstate, variant, absolute, fixed, scale);
  PetscCall(inspection.addMatrix(pc->pmat));
  if (size) form = std::make_unique<Jacobi>(pc, size);
  else *obstacle = "its blocks are so large that PETSc's own is as fast";
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A copy of the values costs about 3 of CG's steps and an analysis 10, and a step takes 40% less time or better.
const Registration kJacobi({PCNONE, PCJACOBI, PCPBJACOBI}, {4, 8, 24}, create);

} // namespace
} // namespace sstepcg
