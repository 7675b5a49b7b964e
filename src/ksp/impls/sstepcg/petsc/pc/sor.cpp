// Symmetric SOR on this rank's own columns, by points or by blocks. It has no set-up in PETSc, and always sees the present values.
#include "reader.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// The block of each row, or nothing for points. PETSc relaxes the blocks of BAIJ, and the inodes of AIJ if omega is 1.
PetscErrorCode findBlocks(Mat P, Real omega, std::vector<PetscInt> &blocks)
{
  Mat          local = P;
  PetscInt     count = 0, *sizes = nullptr;
  const Format format = describeMatrix(P).format;

  PetscFunctionBegin;
  for (PetscInt row = 0; format == Format::kBaij && P->rmap->bs > 1 && row < P->rmap->n; ++row) blocks.push_back(row / P->rmap->bs);
  if (format != Format::kAij || omega != 1) PetscFunctionReturn(PETSC_SUCCESS);
  if (hasType(P, MATMPIAIJ)) PetscCall(MatMPIAIJGetSeqAIJ(P, &local, nullptr, nullptr));
  PetscCall(MatInodeGetInodeSizes(local, &count, &sizes, nullptr));
  for (PetscInt node = 0; sizes && node < count; ++node) // newer releases give the sums of the sizes, from 0
    blocks.insert(blocks.end(), sizes[0] ? sizes[node] : sizes[node + 1] - sizes[node], node);
  if (static_cast<Index>(blocks.size()) != P->rmap->n) blocks.clear();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A symmetric sweep from zero is a product of two triangular solves.
PetscErrorCode openSweeps(Mat P, Real omega, OpenFactors &result)
{
  std::vector<PetscInt> blocks;

  PetscFunctionBegin;
  PetscCall(findBlocks(P, omega, blocks));
  PetscCall(describeMatrix(P).open(Access::kLocalOnly, result.rows));
  result.byBlocks = !blocks.empty();
  result.valid    = result.split();
  if (result.valid && !blocks.empty()) result.eliminate(blocks);
  if (!result.valid || !blocks.empty()) PetscFunctionReturn(PETSC_SUCCESS);

  const Csr &matrix = result.rows.local;
  result.scaling.allocate(matrix.rows);
  for (Index row = 0; row < matrix.rows; ++row) {
    result.scaling[row]  = omega / matrix.value[result.end[row]];
    result.diagonal[row] = (2 - omega) * result.scaling[row];
  }
  result.factors.lower.sign = result.factors.upper.sign = -1;
  result.factors.lower.byColumn = result.factors.upper.byRow = result.scaling.data();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// MatSOR() would refuse parallel vectors for the local block.
PetscErrorCode sweepLocally(Mat P, Real omega, Vec b, Vec x)
{
  Mat local;

  PetscFunctionBegin;
  PetscCall(MatGetDiagonalBlock(P, &local));
  PetscCall(local->ops->sor(local, b, omega, SOR_SYMMETRIC_SWEEP, 0, 1, 1, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PCSOR's shift of the diagonal has no getter. It shows in what a copy of the preconditioner makes of the 1-by-1 system 1 x = 1.
PetscErrorCode applyToOne(PC pc, Scalar *result)
{
  OwnedMat      one;
  OwnedVec      in, out;
  _p_PC         copy = *pc;
  const Scalar *values;

  PetscFunctionBegin;
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, 1, 1, 1, nullptr, one.put()));
  PetscCall(MatSetValue(one, 0, 0, 1.0, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(one, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(one, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(one, in.put(), out.put()));
  PetscCall(VecSet(in, 1.0));
  copy.mat = copy.pmat = one;
  PetscCall(copy.ops->apply(&copy, in, out));
  PetscCall(VecGetArrayRead(out, &values));
  *result = values[0];
  PetscCall(VecRestoreArrayRead(out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// All ranks answer alike, as a smoother needs: PETSc's own SOR is collective.
PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  MatSORType sweep;
  PetscInt   outer, inner;
  Real       omega;
  Scalar     response = 0;
  const Mat  P        = pc->pmat;

  PetscFunctionBegin;
  PetscCall(PCSORGetSymmetric(pc, &sweep));
  PetscCall(PCSORGetIterations(pc, &outer, &inner));
  PetscCall(PCSORGetOmega(pc, &omega));
  result.obstacle = "its native operator does not know its options: it serves one symmetric sweep, with no shift";
  if ((sweep != SOR_SYMMETRIC_SWEEP && sweep != SOR_LOCAL_SYMMETRIC_SWEEP) || outer * inner != 1 || !describeMatrix(P).isPetscOnHost())
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(applyToOne(pc, &response));
  if (PetscAbsScalar(response - omega * (2 - omega)) > 4 * kEpsilon) PetscFunctionReturn(PETSC_SUCCESS);
  inspection.addValues(omega);
  PetscCall(inspection.addMatrix(pc->pmat));
  result.kind = describe::Sweeps{[P, omega](OpenFactors &factors) { return openSweeps(P, omega, factors); }, false, P, omega,
                                 [P, omega](Vec b, Vec x) { return sweepLocally(P, omega, b, x); }};
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc's relaxation is slower than its triangular solves, so ours saves over half of a step.
const Reader kSor({PCSOR}, {3, 8, 16}, read);

} // namespace
} // namespace sstepcg
