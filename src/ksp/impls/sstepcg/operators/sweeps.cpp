// ILU(0), ICC(0) and symmetric SOR, alone or as a rank's one block of block Jacobi. Each is a forward and a backward
// sweep with the pattern of the matrix, and for a symmetric matrix ICC(0) is ILU(0).
#include "form.hpp"
#include "sparse/triangular.hpp"

#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

enum class Kind {
  kUnknown,
  kFactors,
  kRelaxation
};

// What this rank's preconditioner does. Options that it does not ask about show in the comparison with PCApply().
PetscErrorCode identify(PC pc, Kind *kind, Real *omega)
{
  PetscFunctionBegin;
  *kind = Kind::kUnknown;
  if (hasType(pc, PCBJACOBI)) {
    PetscInt    count = 0;
    PetscMPIInt ranks = 0;
    KSP        *solvers;
    if (pc->setupcalled) PetscCall(PCBJacobiGetSubKSP(pc, &count, nullptr, &solvers));
    if (count == 1) PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(solvers[0])), &ranks));
    if (ranks != 1 || !hasType(solvers[0], KSPPREONLY)) PetscFunctionReturn(PETSC_SUCCESS);
    pc = solvers[0]->pc;
  }
  if (hasType(pc, PCILU, PCICC)) {
    PetscInt levels;
    PetscCall(PCFactorGetLevels(pc, &levels));
    if (!levels) *kind = Kind::kFactors;
  } else if (hasType(pc, PCSOR)) {
    MatSORType sweep;
    PetscInt   outer, inner;
    PetscCall(PCSORGetSymmetric(pc, &sweep));
    PetscCall(PCSORGetIterations(pc, &outer, &inner));
    PetscCall(PCSORGetOmega(pc, omega));
    if ((sweep == SOR_SYMMETRIC_SWEEP || sweep == SOR_LOCAL_SYMMETRIC_SWEEP) && outer * inner == 1) *kind = Kind::kRelaxation;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A copy of the matrix that becomes L, D and U, for inv(M) = inv(I - U) D inv(I - L)
class Factors {
public:
  // Fails if a row lacks its diagonal entry, or its columns do not ascend
  bool start(const Csr &matrix, const Ordering &ordering)
  {
    if (ordering.natural()) {
      copy_.value.allocate(matrix.entries());
      std::copy_n(matrix.value, matrix.entries(), copy_.value.data());
      view_       = matrix;
      view_.value = copy_.value.data();
    } else permute(matrix, ordering);

    diagonal_.resize(view_.rows);
    for (PetscInt row = 0; row < view_.rows; ++row) {
      const PetscInt *first = view_.column + view_.start[row], *last = view_.column + view_.end[row], *found = std::find(first, last, row);
      if (found == last || !std::is_sorted(first, last)) return false;
      diagonal_[row] = static_cast<PetscInt>(found - view_.column);
    }
    return true;
  }

  void eliminate()
  {
    Scalar *const       value = copy_.value.data();
    std::vector<Scalar> work(view_.rows); // the row, spread out. What falls outside its pattern is never read.
    for (PetscInt row = 0; row < view_.rows; ++row) {
      forEachEntry(view_, row, [&](PetscInt column, const Scalar &entry) { work[column] = entry; });
      for (PetscInt k = view_.start[row]; k < diagonal_[row]; ++k) {
        const PetscInt pivot = view_.column[k];
        const Scalar   entry = work[pivot];
        value[k]             = -entry * value[diagonal_[pivot]];
        for (PetscInt j = diagonal_[pivot] + 1, end = view_.end[pivot]; j < end; ++j) work[view_.column[j]] += entry * value[j];
      }
      const Scalar inverse  = Real(1) / work[row];
      value[diagonal_[row]] = inverse;
      for (PetscInt k = diagonal_[row] + 1; k < view_.end[row]; ++k) value[k] = -inverse * work[view_.column[k]];
    }
  }

  void relax(Real omega)
  {
    Scalar *const       value = copy_.value.data();
    std::vector<Scalar> inverse(view_.rows);
    for (PetscInt row = 0; row < view_.rows; ++row) {
      inverse[row] = omega / value[diagonal_[row]];
      for (PetscInt k = view_.start[row]; k < view_.end[row]; ++k) value[k] *= -inverse[std::min(row, view_.column[k])];
      value[diagonal_[row]] = (2 - omega) * inverse[row];
    }
  }

  const Csr      &view() const { return view_; }
  const PetscInt *diagonal() const { return diagonal_.data(); }

private:
  void permute(const Csr &matrix, const Ordering &ordering)
  {
    copy_.allocate(matrix.rows, matrix.columns, matrix.entries());
    for (PetscInt row = 0, end = 0; row < matrix.rows; copy_.start[++row] = end)
      forEachEntry(matrix, ordering.originalOf(row), [&](PetscInt original, const Scalar &value) {
        const auto column = static_cast<PetscInt>(ordering.positionOf(original));
        PetscInt   k      = end++;
        for (; k > copy_.start[row] && copy_.column[k - 1] > column; --k) {
          copy_.column[k] = copy_.column[k - 1];
          copy_.value[k]  = copy_.value[k - 1];
        }
        copy_.column[k] = column;
        copy_.value[k]  = value;
      });
    view_ = copy_.view();
  }

  OwnedCsr              copy_;
  Csr                   view_;
  std::vector<PetscInt> diagonal_;
};

class SweepForm final : public Form {
public:
  std::string describe() const override { return kind_ == Kind::kFactors ? "sweeps with incomplete factors" : "sweeps of symmetric SOR"; }
  Probe       probe() const override { return Probe::kNoise; }
  std::size_t bytes() const override { return pair_.bytes(); }

  // The factors cost about 7 of CG's steps and the matrix 4, and they save a third of a step.
  Costs costs() const override { return {8, 24, 36}; }

  PetscErrorCode knows(PC pc, bool *answer) const override
  {
    Kind         kind;
    Real         omega;
    Rows::Format format;

    PetscFunctionBegin;
    PetscCall(identify(pc, &kind, &omega));
    PetscCall(Rows::formatOf(pc->pmat, &format));
    *answer = kind != Kind::kUnknown && format != Rows::Format::kUnknown;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode reorder(PC pc, const Rows &rows, Ordering &ordering) const override
  {
    Rows other;

    PetscFunctionBegin;
    if (pc->pmat != rows.matrix) PetscCall(other.open(pc->pmat, true));
    (void)fitsInMemory([&] { ordering = sweepOrdering(other.matrix ? other : rows); });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(Site &site, bool *loaded) override
  {
    Rows rows;
    Real omega = 1;

    PetscFunctionBegin;
    PetscCall(knows(site.pc(), loaded));
    if (!*loaded) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(identify(site.pc(), &kind_, &omega));
    PetscCall(rows.open(site.pc()->pmat, true));
    bool started = false;
    *loaded      = rows.complete && SlicedMatrix::canHold(rows.local) && fitsInMemory([&] {
                Factors factors;
                started = factors.start(rows.local, site.ordering);
                if (!started) return;
                if (kind_ == Kind::kFactors) factors.eliminate();
                else factors.relax(omega);
                pair_.build(factors.view(), factors.diagonal());
                   }) &&
                   started;
    entries_     = rows.local.entries();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode apply(Site &site, const Scalar *in, Scalar *out, const Product *then, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.sweeps, site.pc(), 0, 0, 0));
    pair_.solve(*site.kernels, in, out);
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
    PetscCall(PetscLogEventEnd(events.sweeps, site.pc(), 0, 0, 0));
    if (then) PetscCall(site.matrix.multiply(*site.kernels, *then, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  Kind           kind_ = Kind::kUnknown;
  TriangularPair pair_;
  Index          entries_ = 0;
};

} // namespace

std::unique_ptr<Form> createSweepForm()
{
  return std::make_unique<SweepForm>();
}

} // namespace sstepcg
