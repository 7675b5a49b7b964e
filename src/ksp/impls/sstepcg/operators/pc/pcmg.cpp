// The cycles of PCMG and PCGAMG. PETSc builds the hierarchy and does the coarse solve, and any smoothing or transfer that has no fast form.
#include "operators/matrix/matrix.hpp"
#include "smoother_model.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcmgimpl.h>

namespace sstepcg {
namespace {

class PetscSmoother final : public Smoother {
public:
  PetscSmoother(PC outer, const PC_MG_Levels &level, Mat A) : outer_(outer), level_(level), A_(A) {}

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle(); }
  const char *obstacle() const override { return "it is not Chebyshev or Richardson of a fixed degree, on a matrix that can be copied"; }

  PetscErrorCode descend(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(solve(level_.smoothd, b, guess, x));
    if (r) PetscCall(residual(b, x, r, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode ascend(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, padded());
    PetscCall(solve(level_.smoothu, b, guess, x));
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(ordering().write(b, space_.in));
    PetscCall(ordering().write(x, space_.out));
    PetscCall(space_.work->system->traps.lend([&] { return level_.residual(A_, space_.in, space_.out, level_.r); }));
    PetscCall(ordering().read(level_.r, r));
    if (after) after(0, padded());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode load(bool *) override { return PETSC_SUCCESS; }

  // In newer releases KSPPREONLY adds a reduction to its PCApply(), to tell all ranks of a failure. Here that shows in the next norm.
  PetscErrorCode solve(KSP solver, const Scalar *b, const Scalar *guess, Scalar *x)
  {
    MatNullSpace right, left;
    Mat          A;

    PetscFunctionBegin;
    PetscCall(KSPGetOperators(solver, &A, nullptr));
    PetscCall(MatGetNullSpace(A, &right));
    PetscCall(MatGetTransposeNullSpace(A, &left));
    if (!right && !left && hasType(solver, KSPPREONLY))
      PetscFunctionReturn(throughPetsc(b, x, [solver](Vec in, Vec out) { return PCApply(solver->pc, in, out); }));
    PetscCall(guess ? ordering().write(guess, space_.out) : VecSet(space_.out, 0.0));
    PetscCall(throughPetsc(b, x, [solver](Vec in, Vec out) { return KSPSolve(solver, in, out); }));
    PetscCall(KSPCheckSolve(solver, outer_, space_.out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PC                  outer_;
  const PC_MG_Levels &level_;
  Mat                 A_;
};

class PetscTransfer final : public Transfer {
public:
  explicit PetscTransfer(const PC_MG_Levels &level) : level_(level) {}

  PetscErrorCode load(const Space &fine, const Space &coarse, bool *) override
  {
    fine_   = fine;
    coarse_ = coarse;
    return PETSC_SUCCESS;
  }

  RowVisitor beginRestriction(const Scalar *, Scalar *) override { return {}; }

  PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse) override
  {
    PetscFunctionBegin;
    PetscCall(fine_.ordering->write(fine, fine_.in));
    PetscCall(MatRestrict(level_.restrct, fine_.in, coarse_.in));
    PetscCall(coarse_.ordering->read(coarse_.in, coarse));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override
  {
    PetscFunctionBegin;
    *visit = {};
    PetscCall(coarse_.ordering->write(coarse, coarse_.out));
    PetscCall(fine_.ordering->write(fine, fine_.out));
    PetscCall(MatInterpolateAdd(level_.interpolate, coarse_.out, fine_.out, fine_.out));
    PetscCall(fine_.ordering->read(fine_.out, fine));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  const PC_MG_Levels &level_;
  Space               fine_, coarse_;
};

class CopiedTransfer final : public TallTransfer {
public:
  explicit CopiedTransfer(const PC_MG_Levels &level) : level_(level) {}

  PetscErrorCode load(const Space &fine, const Space &coarse, bool *loaded) override
  {
    const bool first = !std::exchange(work_, fine.work);

    PetscFunctionBegin;
    if (level_.restrct != level_.interpolate) restriction_ = &other_;
    for (const auto &[source, copy] : {std::pair(level_.interpolate, &interpolation_), std::pair(level_.restrct, restriction_)}) {
      Rows rows;
      PetscCall(rows.open(source));
      if (first) PetscCall(copy->halo().setUp(rows, *fine.ordering, *coarse.ordering, loaded));
      if (*loaded && !fitsInMemory([&, tall = copy] { *loaded = tall->copy(rows.local, rows.halo, *fine.ordering, *coarse.ordering); }))
        *loaded = false;
      if (restriction_ == &interpolation_) break;
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  const PC_MG_Levels &level_;
};

class Describer {
public:
  Describer(PC pc, Inspection &inspection) : pc_(pc), inspection_(inspection) {}

  PetscErrorCode describe(const PC_MG_Levels &source, Level &level)
  {
    Mat A = source.A;

    PetscFunctionBegin;
    for (KSP smoother : {source.smoothd, source.smoothu}) {
      PetscCall(KSPSetUp(smoother));
      if (isWatched(smoother)) inspection_.veto = "the program watches a level's smoother, by a monitor, a viewer or a history";
      inspection_.addStructure(object(smoother)->id);
    }
    if (!A) PetscCall(KSPGetOperators(source.smoothd, &A, nullptr)); // as PCMG's next application would
    inspection_.addStructure(&source, object(A)->id, source.cycles, source.residual,
                             source.level + 1 < source.levels ? object(source.x)->id : 0);
    level.space.rows = A->rmap->n;
    if (source.level + 1 < source.levels) {
      level.space.in  = source.b;
      level.space.out = source.x;
    }
    level.visits = source.level > 1 ? static_cast<int>(source.cycles) : 1;
    if (source.level) PetscCall(describeSmoother(source, A, level));
    inspection_.addStructure(!level.smoother);
    if (!level.smoother) level.smoother = std::make_unique<PetscSmoother>(pc_, source, A);
    if (source.level) PetscCall(describeTransfer(source, A->rmap->N, level));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // Whether the type of a matrix can be copied. A product that has been overridden on any rank leaves the whole cycle to PETSc.
  PetscErrorCode canCopy(Mat A, bool *answer)
  {
    bool usual;

    PetscFunctionBegin;
    PetscCall(MatrixOperator::serves(A, answer, &usual));
    if (*answer && !usual) inspection_.veto = "a level's matrix has a product of its own";
    if (*answer) PetscCall(inspection_.addMatrix(A));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The powers are those of B less the middle of its spectrum: Jacobi's eigenvalues have the mean 1, and those of sweeps lie below that.
  PetscErrorCode describeSmoother(const PC_MG_Levels &source, Mat A, Level &level)
  {
    Smoothing halves[2];
    bool      copied;

    PetscFunctionBegin;
    PetscCall(canCopy(A, &copied));
    if (!copied || source.residual != PCMGResidualDefault) PetscFunctionReturn(PETSC_SUCCESS);
    for (const bool up : {false, true}) {
      const KSP   smoother   = up ? source.smoothu : source.smoothd;
      Polynomial &polynomial = halves[up].polynomial;
      if (up && smoother == source.smoothd) polynomial = halves[0].polynomial;
      else PetscCall(model_.read(smoother, hasType(smoother->pc, PCJACOBI, PCPBJACOBI) ? 1 : 0.5, &polynomial));
      if (!polynomial.terms || smoother->pc->mat != A) PetscFunctionReturn(PETSC_SUCCESS);
      if (!up || smoother->pc != source.smoothd->pc) PetscCall(createOperator(smoother->pc, inspection_, halves[up].inverse));
      inspection_.addStructure(polynomial.terms);
      inspection_.addValues(polynomial.centre, polynomial.c);
    }
    level.smoother = createPolynomialSmoother(A, std::move(halves[0]), std::move(halves[1]));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // PETSc tells by its size whether either matrix is to be transposed.
  PetscErrorCode describeTransfer(const PC_MG_Levels &source, PetscInt fineSize, Level &level)
  {
    bool copied = true;

    PetscFunctionBegin;
    for (Mat matrix : {source.interpolate, source.restrct}) {
      copied = copied && hasType(matrix, MATSEQAIJ, MATMPIAIJ) && matrix->rmap->N == fineSize && matrix->cmap->N != fineSize;
      if (copied) PetscCall(canCopy(matrix, &copied));
      inspection_.addStructure(object(matrix)->id);
    }
    if (copied) level.transfer = std::make_unique<CopiedTransfer>(source);
    else level.transfer = std::make_unique<PetscTransfer>(source);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PC            pc_;
  Inspection   &inspection_;
  SmootherModel model_;
};

// The full and the Kaskade cycles are not symmetric.
PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  const PC_MG      &hierarchy = *static_cast<const PC_MG *>(pc->data);
  Describer         describer(pc, inspection);
  std::deque<Level> levels;

  PetscFunctionBegin;
  *obstacle = "its fast form does not know its options: it serves multiplicative and additive cycles of two levels or more";
  if ((hierarchy.am != PC_MG_MULTIPLICATIVE && hierarchy.am != PC_MG_ADDITIVE) || hierarchy.nlevels < 2) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt l = 1; l < hierarchy.nlevels; ++l)
    if (const PC_MG_Levels &level = *hierarchy.levels[l]; level.cr || !level.residual || !level.interpolate || !level.restrct)
      PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt l = 0; l < hierarchy.nlevels; ++l) PetscCall(describer.describe(*hierarchy.levels[l], levels.emplace_back()));
  inspection.addStructure(hierarchy.am, hierarchy.cyclesperpcapply);
  form = std::make_unique<Cycle>("the multigrid cycle", std::move(levels), static_cast<int>(hierarchy.cyclesperpcapply),
                                 hierarchy.am == PC_MG_ADDITIVE);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The set-up and the comparison cost about 3 of CG's steps, and the form saves over half of one.
const Registration kMultigrid({PCGAMG, PCMG}, {2, 5, 6}, create);

} // namespace
} // namespace sstepcg
