// No preconditioner, Jacobi and point-block Jacobi. They are read from their applications to unit vectors, which covers every variant.
#include "reader.hpp"

namespace sstepcg {
namespace {

PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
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
  result.obstacle = "its blocks are so large that PETSc's own is as fast";
  if (size) result.kind = describe::Diagonal{pc, size, hasType(pc, PCNONE)};
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A copy of the values costs about 3 of CG's steps and an analysis 10, and a step takes 40% less time or better.
const Reader kJacobi({PCNONE, PCJACOBI, PCPBJACOBI}, {4, 8, 24}, read);

} // namespace

PetscErrorCode pointwiseBlockSize(PC pc, int *size)
{
  PetscInt blockSize;

  PetscFunctionBegin;
  *size = hasType(pc, PCNONE, PCJACOBI);
  if (!hasType(pc, PCPBJACOBI)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetBlockSize(pc->pmat, &blockSize));
  if (blockSize <= describe::Diagonal::kLargestBlock) *size = static_cast<int>(blockSize);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
