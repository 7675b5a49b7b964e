// The cycles of PCMG and PCGAMG. PETSc builds the hierarchy and does the coarse solve, and any smoothing or transfer that has no fast form.
#include "petsc/pc/hierarchy.hpp"
#include "exec/host/matrix.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

class PetscSmoother final : public Smoother {
public:
  PetscSmoother(PC outer, const PC_MG_Levels &level, Mat A) : outer_(outer), level_(level), A_(A) {}

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle(); }
  const char *obstacle() const override
  {
    return "it is not Chebyshev or Richardson of a fixed degree, on a matrix that can be copied, or makes sweeps of its own that have no "
           "fast form";
  }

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

  PetscErrorCode solve(KSP solver, const Scalar *b, const Scalar *guess, Scalar *x)
  {
    bool bare;

    PetscFunctionBegin;
    PetscCall(isBarePreconditioner(solver, &bare));
    if (bare) PetscFunctionReturn(throughPetsc(b, x, [solver](Vec in, Vec out) { return PCApply(solver->pc, in, out); }));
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

// Whether the type of a matrix can be copied. A product that has been overridden on any rank leaves the whole cycle to PETSc.
PetscErrorCode canCopy(Mat A, Inspection &inspection, bool *answer)
{
  bool usual;

  PetscFunctionBegin;
  PetscCall(MatrixOperator::serves(A, answer, &usual));
  if (*answer && !usual) inspection.veto = "a level's matrix has a product of its own";
  if (*answer) PetscCall(inspection.addMatrix(A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createSmoother(PC pc, const LevelDescription &given, Inspection &inspection, std::unique_ptr<Smoother> &smoother)
{
  Smoothing halves[2]{{nullptr, given.polynomials[0]}, {nullptr, given.polynomials[1]}};
  bool      copied = false;

  PetscFunctionBegin;
  if (given.polynomial()) PetscCall(canCopy(given.A, inspection, &copied));
  for (const bool up : {false, true}) {
    const PC inner = given.smoother(up)->pc;
    if (copied && (!up || inner != given.smoother(false)->pc)) PetscCall(createOperator(inner, inspection, halves[up].inverse));
    if (copied && given.polynomials[up].inPlace) // which only the form of SOR does; and PETSc then sweeps with Pmat alone
      copied = hasType(inner, PCSOR) && inner->pmat == given.A && !halves[up && halves[1].inverse].inverse->obstacle();
  }
  inspection.addStructure(copied);
  if (copied) smoother = createPolynomialSmoother(given.A, std::move(halves[0]), std::move(halves[1]));
  else smoother = std::make_unique<PetscSmoother>(pc, *given.source, given.A);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc tells by its size whether either matrix is to be transposed.
PetscErrorCode createTransfer(const LevelDescription &given, Inspection &inspection, std::unique_ptr<Transfer> &transfer)
{
  const PetscInt fineSize = given.A->rmap->N;
  bool           copied   = true;

  PetscFunctionBegin;
  for (Mat matrix : {given.source->interpolate, given.source->restrct}) {
    copied = copied && hasType(matrix, MATSEQAIJ, MATMPIAIJ) && matrix->rmap->N == fineSize && matrix->cmap->N != fineSize;
    if (copied) PetscCall(canCopy(matrix, inspection, &copied));
  }
  if (copied) transfer = std::make_unique<CopiedTransfer>(*given.source);
  else transfer = std::make_unique<PetscTransfer>(*given.source);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  Hierarchy         hierarchy;
  std::deque<Level> levels;

  PetscFunctionBegin;
  *obstacle = "its fast form does not know its options: it serves multiplicative and additive cycles of two levels or more";
  PetscCall(hierarchy.read(pc, inspection));
  for (const LevelDescription &given : hierarchy.levels) {
    Level &level     = levels.emplace_back();
    level.space.rows = given.A->rmap->n;
    level.visits     = given.visits;
    if (&given != &hierarchy.levels.back()) {
      level.space.in  = given.source->b;
      level.space.out = given.source->x;
    }
    PetscCall(createSmoother(pc, given, inspection, level.smoother));
    if (given.source->level) PetscCall(createTransfer(given, inspection, level.transfer));
  }
  if (!levels.empty()) form = std::make_unique<Cycle>("the multigrid cycle", std::move(levels), hierarchy.repeats, hierarchy.additive);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The set-up and the comparison cost about 3 of CG's steps, and the form saves over half of one. Step 0 alone repays a look.
const Registration kMultigrid({PCGAMG, PCMG}, {0, 5, 5}, create);

} // namespace
} // namespace sstepcg
