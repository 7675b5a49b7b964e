#include "dirichlet.hpp"

#include "petsc/matrix.hpp"

namespace sstepcg {
namespace {

// Rounding leaves u'Av - v'Au, and what should be zero, below this share of their terms.
constexpr Real kRounding = 1e4 * kEpsilon;

PetscErrorCode findRows(Mat A, std::vector<PetscInt> &found, std::vector<Scalar> &diagonal)
{
  Rows rows;

  PetscFunctionBegin;
  PetscCall(describeMatrix(A).open(Access::kWhole, rows));
  for (PetscInt row = 0; row < rows.local.rows; ++row) {
    const auto vanishes = [&](const Csr &block, PetscInt apartFrom) {
      for (PetscInt k = block.start[row]; k < block.end[row]; ++k)
        if (block.column[k] != apartFrom && block.value[k] != Scalar(0)) return false;
      return true;
    };
    if (!vanishes(rows.local, row) || (rows.halo.rows && !vanishes(rows.halo, -1))) continue;
    forEachEntry(rows.local, row, [&](PetscInt, const Scalar &value) {
      if (value == Scalar(0)) return;
      found.push_back(row);
      diagonal.push_back(value);
    });
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// This rank's shares of the products that show whether an operator A keeps vectors zero on the Dirichlet rows, and is symmetric on the other
// rows. The vectors u and v are noise on those other rows.
struct Symmetry {
  Scalar image, whole; // the squared norms of Av on the other rows, and of all Av
  Scalar u, uAv, vAu;  // u'u, u'Av and v'Au

  // Sets all but v'Au, from u as `first` and from Av as `product`, which this overwrites
  PetscErrorCode measure(const std::vector<PetscInt> &rows, Vec first, Vec product)
  {
    PetscFunctionBegin;
    PetscCall(localDots(product, 1, &first, &uAv));
    PetscCall(localDots(first, 1, &first, &u));
    PetscCall(localDots(product, 1, &product, &whole));
    PetscCall(zeroEntries(product, rows));
    PetscCall(localDots(product, 1, &product, &image));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  bool confined() const { return PetscAbsScalar(whole - image) <= kEpsilon * PetscAbsScalar(whole); }
  bool symmetric() const
  {
    return PetscAbsScalar(uAv - vAu) <= kRounding * PetscSqrtReal(PetscAbsScalar(u)) * PetscSqrtReal(PetscAbsScalar(image));
  }
};

// Whether the rows are the one reason that the operators are unsymmetric
PetscErrorCode testDirichletCause(const System &system, const std::vector<PetscInt> &rows, bool *isCause)
{
  struct {
    Symmetry matrix, preconditioner;
    Scalar   columns; // the squared norm, on the other rows, of A times noise on these
  } sums{};
  OwnedVec u, v, work;
  Scalar   any = vote(!rows.empty());

  PetscFunctionBegin;
  *isCause = false;
  PetscCall(system.reducer.sum(&any, 1));
  if (any == Scalar(0)) PetscFunctionReturn(PETSC_SUCCESS);
  for (OwnedVec *vector : {&u, &v, &work}) PetscCall(VecDuplicate(system.model, vector->put()));

  PetscCall(fillWithNoise(u, 4));
  PetscCall(VecCopy(u, v));
  PetscCall(zeroEntries(u, rows));
  PetscCall(VecAXPY(v, -1.0, u));
  PetscCall(system.multiply(v, work));
  PetscCall(zeroEntries(work, rows));
  PetscCall(localDots(work, 1, work.address(), &sums.columns));

  PetscCall(fillWithNoise(v, 5));
  PetscCall(zeroEntries(v, rows));
  PetscCall(system.multiply(u, work));
  PetscCall(localDots(v, 1, work.address(), &sums.matrix.vAu));
  PetscCall(system.multiply(v, work));
  PetscCall(sums.matrix.measure(rows, u, work));
  PetscCall(system.precondition(v, work));
  PetscCall(sums.preconditioner.measure(rows, u, work));

  PetscCall(system.reducer.sum(&sums.matrix.image, sizeof sums / sizeof(Scalar)));
  if (!(PetscRealPart(sums.columns) > 0 && sums.matrix.confined() && sums.matrix.symmetric() && sums.preconditioner.confined()))
    PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(system.precondition(u, work));
  PetscCall(localDots(v, 1, work.address(), &sums.preconditioner.vAu));
  PetscCall(system.reducer.sum(&sums.preconditioner.vAu, 1));
  *isCause = sums.preconditioner.symmetric();
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode solveDirichletRows(System &system, bool known, bool *solved)
{
  std::vector<PetscInt> rows;
  std::vector<Scalar>   diagonal;
  PetscBool             readable;
  const Scalar         *b;
  Scalar               *x;

  PetscFunctionBegin;
  PetscCall(PetscObjectBaseTypeCompareAny(object(system.A), &readable, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ, ""));
  *solved = readable && !system.hasNullSpace && !system.ksp->transpose_solve;
  if (*solved) PetscCall(findRows(system.A, rows, diagonal));
  if (*solved && !known) PetscCall(testDirichletCause(system, rows, solved));
  if (!*solved) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(VecGetArrayRead(system.b(), &b));
  PetscCall(VecGetArray(system.x(), &x));
  for (std::size_t k = 0; k < rows.size(); ++k) x[rows[k]] = b[rows[k]] / diagonal[k];
  PetscCall(VecRestoreArray(system.x(), &x));
  PetscCall(VecRestoreArrayRead(system.b(), &b));
  system.solvedRows = std::move(rows);
  system.rowsSolved = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
