// ILU(k) and ICC(k), in any ordering. It shows PETSc's own factors, so it follows their shifts and their reuse.
#include "reader.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// The name of the factors' ordering, which is empty for the natural one. PETSc has no getter for it, but writes it to a string viewer.
PetscErrorCode readOrderingType(PC pc, std::string &type)
{
  char        text[256] = "";
  OwnedViewer viewer;

  PetscFunctionBegin;
  PetscCall(PetscViewerStringOpen(PETSC_COMM_SELF, text, sizeof text, viewer.put()));
  PetscCall(pc->ops->view(pc, viewer));
  const char *const found = std::strstr(text, "order=");
  type                    = found ? found + std::strlen("order=") : "";
  if (type == MATORDERINGNATURAL) type.clear();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode readNumbering(PC pc, Ordering &numbering)
{
  std::string          type;
  Owned<IS, ISDestroy> rows, columns;
  const PetscInt      *order;

  PetscFunctionBegin;
  PetscCall(readOrderingType(pc, type));
  if (type.empty() || !pc->pmat->rmap->n) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetOrdering(pc->pmat, type.c_str(), rows.put(), columns.put()));
  std::vector<std::int32_t> originals(rows ? pc->pmat->rmap->n : 0);
  if (!rows) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(ISGetIndices(rows, &order));
  std::copy_n(order, originals.size(), originals.begin());
  PetscCall(ISRestoreIndices(rows, &order));
  numbering = Ordering(std::move(originals));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The arrays of a factor stay where they are while it lives. One with inodes has lost its method for them, which the matrix of its type has.
PetscErrorCode viewArrays(Mat factor, Mat matrix, Csr &csr)
{
  PetscInt        rows;
  const PetscInt *start, *column;
  PetscBool       done = PETSC_FALSE;
  Scalar         *values;

  PetscFunctionBegin;
  const PetscObjectState state = object(factor)->state;
  if (const auto getRows = (factor->ops->getrowij || !hasType(matrix, object(factor)->type_name) ? factor : matrix)->ops->getrowij) {
    done = PETSC_TRUE;
    PetscCall(getRows(factor, 0, PETSC_FALSE, PETSC_FALSE, &rows, &start, &column, &done)); // which makes no copy
  }
  PetscCall(hasType(factor, MATSEQAIJ) ? MatSeqAIJGetArray(factor, &values) : MatSeqSBAIJGetArray(factor, &values));
  if (done) csr = {rows, rows, start, start + 1, column, values};
  PetscCall(hasType(factor, MATSEQAIJ) ? MatSeqAIJRestoreArray(factor, &values) : MatSeqSBAIJRestoreArray(factor, &values));

  object(factor)->state = state;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The rows of L come first. Those of U follow from the last row up, and each ends with its diagonal entry, inverted.
bool readLU(const Csr &arrays, Index entries, OpenFactors &open)
{
  Index k = arrays.entries();
  for (PetscInt row = arrays.rows - 1; row >= 0; --row, ++k) {
    open.begin[row] = static_cast<PetscInt>(k);
    while (k < entries && arrays.column[k] > row) ++k;
    if (k == entries || arrays.column[k] != row || (arrays.length(row) && arrays.column[arrays.end[row] - 1] >= row)) return false;
    open.end[row]      = static_cast<PetscInt>(k);
    open.diagonal[row] = arrays.value[k];
  }
  open.factors                     = {{arrays, -1}, {arrays, -1, open.diagonal.data()}, open.diagonal.data()};
  open.factors.upper.entries.start = open.begin.data();
  open.factors.upper.entries.end   = open.end.data();
  return true;
}

// Only U is stored, and each row ends with its diagonal entry, inverted.
bool readCholesky(const Csr &arrays, OpenFactors &open)
{
  Csr upper = arrays;
  upper.end = open.end.data();
  for (PetscInt row = 0; row < arrays.rows; ++row) {
    open.end[row] = arrays.end[row] - 1;
    if (!arrays.length(row) || arrays.column[open.end[row]] != row) return false;
    open.diagonal[row] = arrays.value[open.end[row]];
  }
  open.factors = {{}, {upper}, open.diagonal.data()};
  return true;
}

// Without a factor that it can read, this makes ILU(0) from the matrix.
PetscErrorCode openFactors(PC pc, Mat factor, OpenFactors &result)
{
  Csr     arrays;
  MatInfo info;

  PetscFunctionBegin;
  if (!factor) {
    PetscCall(describeMatrix(pc->pmat).open(Access::kLocalOnly, result.rows));
    result.valid = result.split();
    if (result.valid) result.eliminate();
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (hasType(pc->pmat, MATSEQAIJ)) PetscCall(describeMatrix(pc->pmat).open(Access::kWhole, result.rows));
  PetscCall(readNumbering(pc, result.numbering));
  PetscCall(viewArrays(factor, pc->pmat, arrays));
  PetscCall(MatGetInfo(factor, MAT_LOCAL, &info));
  result.begin.resize(arrays.rows);
  result.end.resize(arrays.rows);
  result.diagonal.allocate(arrays.rows);
  result.valid = arrays.rows == factor->rmap->n &&
                 (hasType(factor, MATSEQAIJ) ? readLU(arrays, static_cast<Index>(info.nz_used), result) : readCholesky(arrays, result));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  Mat            factor;
  PetscBool      inPlace;
  PetscInt       levels;
  PCFailedReason failure;
  std::string    ordering;

  PetscFunctionBegin;
  PetscCall(PCFactorGetUseInPlace(pc, &inPlace));
  PetscCall(getLocalFailure(pc, &failure));
  result.obstacle = inPlace ? "its factors have overwritten the matrix, by -pc_factor_in_place" : "its factorisation failed";
  if (inPlace || failure != PC_NOERROR) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCFactorGetMatrix(pc, &factor));
  PetscCall(PCFactorGetLevels(pc, &levels));
  const bool own      = factor->solvertype && !std::strcmp(factor->solvertype, MATSOLVERPETSC) && !hasType(pc->pmat, MATSEQSELL);
  const bool readable = own && (hasType(factor, MATSEQAIJ) || (hasType(factor, MATSEQSBAIJ) && factor->rmap->bs == 1));

  inspection.addStructure(object(factor)->id, levels);
  inspection.addValues(object(pc->pmat)->id, pc->matstate, object(factor)->state);
  if (own && !readable) {
    PetscCall(inspection.addMatrix(pc->pmat));
    PetscCall(readOrderingType(pc, ordering));
  }
  const bool reused     = recordedState(pc->matstate) != object(pc->pmat)->state;
  const bool repeatable = own && !levels && ordering.empty() && !reused && describeMatrix(pc->pmat).isPetscOnHost();
  result.obstacle =
      "its native operator does not know its options: it needs PETSc's own factors, and in blocks no fill, no reordering and no reuse";
  if (readable || repeatable)
    result.kind =
        describe::Sweeps{[pc, shown = readable ? factor : nullptr](OpenFactors &open) { return openFactors(pc, shown, open); }, !readable};
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Reader kFactors({PCILU, PCICC}, kSweepCosts, read);

} // namespace
} // namespace sstepcg
