// Reads a pointwise preconditioner from its applications, on the host or on a device.
#pragma once

#include "exec/host/diagonal.hpp"
#include "core/support.hpp"

namespace sstepcg {

// The size of its blocks; 0 if it is not pointwise, or they are better left to PETSc
inline PetscErrorCode pointwiseBlockSize(PC pc, int *size)
{
  Mat      P;
  PetscInt blockSize;

  PetscFunctionBegin;
  *size = hasType(pc, PCNONE, PCJACOBI);
  if (!hasType(pc, PCPBJACOBI)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCGetOperators(pc, nullptr, &P));
  PetscCall(MatGetBlockSize(P, &blockSize));
  if (blockSize <= BlockDiagonal::kLargestBlock) *size = static_cast<int>(blockSize);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Collective. Calls visit(c) with column c of every block of inv(M) in `out`.
template <class Visit>
PetscErrorCode applyToUnitColumns(PC pc, int size, Vec in, Vec out, const Visit &visit)
{
  PetscInt rows;
  Scalar  *values;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(in, &rows));
  for (int column = 0; column < size; ++column) {
    if (size == 1) PetscCall(VecSet(in, 1.0));
    else {
      PetscCall(VecGetArrayWrite(in, &values));
      for (PetscInt row = 0; row < rows; ++row) values[row] = row % size == column ? 1 : 0;
      PetscCall(VecRestoreArrayWrite(in, &values));
    }
    PetscCall(PCApply(pc, in, out));
    PetscCall(visit(column));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
