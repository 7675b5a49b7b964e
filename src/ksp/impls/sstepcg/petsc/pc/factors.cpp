// ILU(k) and ICC(k), in any ordering. The form reads PETSc's own factors, so it follows their shifts and their reuse.
#include "exec/host/sweeps.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>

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
  open.transposed = collectEntries(arrays.rows, arrays.rows, [&](const auto &add) {
    for (PetscInt row = 0; row < arrays.rows; ++row)
      forEachEntry(upper, row, [&](PetscInt column, const Scalar &value) { add(column, row, value); });
  });
  open.factors    = {{open.transposed.view()}, {upper}, open.diagonal.data()};
  return true;
}

class IncompleteFactors final : public Sweeps {
public:
  // Without a factor that it can read, the form makes ILU(0) from the matrix.
  IncompleteFactors(PC pc, Mat factor) : pc_(pc), factor_(factor) {}

  std::string describe() const override { return "sweeps with incomplete factors" + format(); }
  Real        effort(Real) const override { return factor_ ? 1 : 2; }

private:
  PetscErrorCode open(OpenFactors &result) const override
  {
    Csr     arrays;
    MatInfo info;

    PetscFunctionBegin;
    if (!factor_) {
      PetscCall(result.rows.open(pc_->pmat, true));
      result.valid = result.split();
      if (result.valid) result.eliminate();
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    if (hasType(pc_->pmat, MATSEQAIJ)) PetscCall(result.rows.open(pc_->pmat));
    PetscCall(readNumbering(pc_, result.numbering));
    PetscCall(viewArrays(factor_, pc_->pmat, arrays));
    PetscCall(MatGetInfo(factor_, MAT_LOCAL, &info));
    result.begin.resize(arrays.rows);
    result.end.resize(arrays.rows);
    result.diagonal.allocate(arrays.rows);
    result.valid = arrays.rows == factor_->rmap->n &&
                   (hasType(factor_, MATSEQAIJ) ? readLU(arrays, static_cast<Index>(info.nz_used), result) : readCholesky(arrays, result));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PC  pc_;
  Mat factor_;
};

PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  Mat            factor;
  PetscBool      inPlace;
  PetscInt       levels;
  Rows::Format   format;
  PCFailedReason failure;
  std::string    ordering;

  PetscFunctionBegin;
  PetscCall(PCFactorGetUseInPlace(pc, &inPlace));
  PetscCall(getLocalFailure(pc, &failure));
  *obstacle = inPlace ? "its factors have overwritten the matrix, by -pc_factor_in_place" : "its factorisation failed";
  if (inPlace || failure != PC_NOERROR) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCFactorGetMatrix(pc, &factor));
  PetscCall(PCFactorGetLevels(pc, &levels));
  PetscCall(Rows::formatOf(pc->pmat, &format));
  const bool own      = factor->solvertype && !std::strcmp(factor->solvertype, MATSOLVERPETSC) && !hasType(pc->pmat, MATSEQSELL);
  const bool readable = own && (hasType(factor, MATSEQAIJ) || (hasType(factor, MATSEQSBAIJ) && factor->rmap->bs == 1));

  inspection.addStructure(object(factor)->id, levels);
  inspection.addValues(object(pc->pmat)->id, pc->matstate, object(factor)->state);
  if (own && !readable) {
    PetscCall(inspection.addMatrix(pc->pmat));
    PetscCall(readOrderingType(pc, ordering));
  }
  const bool reused     = recordedState(pc->matstate) != object(pc->pmat)->state;
  const bool repeatable = own && !levels && ordering.empty() && !reused && format != Rows::Format::kUnknown;
  *obstacle = "its fast form does not know its options: it needs PETSc's own factors, and in blocks no fill, no reordering and no reuse";
  if (readable || repeatable) form = std::make_unique<IncompleteFactors>(pc, readable ? factor : nullptr);
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Registration kFactors({PCILU, PCICC}, kSweepCosts, create);

} // namespace
} // namespace sstepcg
