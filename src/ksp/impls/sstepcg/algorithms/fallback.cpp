// The parts of a preconditioner that stay PETSc's. Each copies our arrays into PETSc's vectors, calls PETSc, and copies the result back.
#include "algorithms.hpp"

#include <algorithm>
#include <limits>

namespace sstepcg {
namespace {

// A failure is passed on to the outer preconditioner, and spoils the result.
PetscErrorCode solveWithin(PC outer, KSP solver, Vec in, Vec out)
{
  PetscFunctionBegin;
  PetscCall(KSPSolve(solver, in, out));
  PetscCall(KSPCheckSolve(solver, outer, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The same on this rank, with PCApply() in the place of a solver around it
PetscErrorCode applyWithin(PC outer, PC pc, Vec in, Vec out)
{
  PCFailedReason failure;
  PetscInt       rows;
  Scalar        *values;

  PetscFunctionBegin;
  PetscCall(PCApply(pc, in, out));
  PetscCall(getLocalFailure(pc, &failure));
  if (failure == PC_NOERROR || outer == pc) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCSetFailedReason(outer, PC_SUBPC_ERROR));
  PetscCall(VecGetLocalSize(out, &rows));
  PetscCall(VecGetArray(out, &values));
  std::fill_n(values, rows, std::numeric_limits<Real>::infinity());
  PetscCall(VecRestoreArray(out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A preconditioner; or the solver around it, if one is given
class PetscOperator final : public Operator {
public:
  PetscOperator(Executor &executor, PC pc, KSP solver, PC outer, const char *obstacle)
      : Operator(executor), pc_(pc), solver_(solver), outer_(outer), obstacle_(obstacle)
  {
  }

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle_; }
  const char *obstacle() const override { return obstacle_; }
  bool        communicates() const override { return true; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    PetscCall(throughPetsc(in, out,
                           [this](Vec b, Vec x) { return solver_ ? solveWithin(outer_, solver_, b, x) : applyWithin(outer_, pc_, b, x); }));
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PC          pc_;
  KSP         solver_;
  PC          outer_;
  const char *obstacle_;
};

// A shell may leave entries of its result as they are, so nothing else writes to that vector.
class PetscMatrix final : public ParallelMatrix {
public:
  using ParallelMatrix::ParallelMatrix;

  std::string describe() const override { return "by PETSc's own product"; }
  std::size_t bytes() const override { return image_.bytes(); }

  PetscErrorCode multiply(const FusedSpmv &operation, const RowVisitor &after) override
  {
    Scalar *const image = operation.image ? operation.image : image_.data();
    FusedSpmv     rest  = operation;

    PetscFunctionBegin;
    PetscCall(executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write(ordering(), operation.input, space_.in));
      PetscCall(executor_.traps->lend([&] { return MatMult(source(), space_.in, result_); }));
      PetscCall(executor_.read(ordering(), result_, image));
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
    rest.input = image;
    rest.image = nullptr;
    if (rest.next) combine(rest);
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (!result_) PetscCall(VecDuplicate(space_.out, result_.put()));
    *loaded = *loaded && fitsInMemory([this] { executor_.allocate(image_, length()); });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  OwnedVec   result_;
  WorkVector image_;
};

class PetscSmoother final : public Smoother {
public:
  PetscSmoother(Executor &executor, const describe::Level &level) : Smoother(executor), level_(level) {}

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle(); }
  const char *obstacle() const override
  {
    return "it is not Chebyshev or Richardson of a fixed degree, on a matrix that can be copied, or makes sweeps of its own that are not "
           "native";
  }

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(solve(level_.solvers[0], b, guess, x));
    if (r) PetscCall(residual(b, x, r, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode postSmooth(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, length());
    PetscCall(solve(level_.solvers[1], b, guess, x));
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write(ordering(), b, space_.in));
      PetscCall(executor_.write(ordering(), x, space_.out));
      PetscCall(executor_.traps->lend([&] { return level_.residual(level_.A.handle, space_.in, space_.out, level_.r); }));
      PetscCall(executor_.read(ordering(), level_.r, r));
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // A solver that is just its preconditioner is passed by. In newer releases KSPPREONLY would add a reduction, to tell all ranks of a
  // failure; without it, that shows in the next norm.
  PetscErrorCode solve(KSP solver, const Scalar *b, const Scalar *guess, Scalar *x)
  {
    NullSpaces spaces;
    PC         pc;

    PetscFunctionBegin;
    PetscCall(spaces.read(solver));
    PetscCall(KSPGetPC(solver, &pc));
    if (!spaces.any() && hasType(solver, KSPPREONLY))
      PetscFunctionReturn(throughPetsc(b, x, [&](Vec in, Vec out) { return applyWithin(level_.outer, pc, in, out); }));
    const auto fromGuess = [&](Vec in, Vec out) -> PetscErrorCode {
      PetscFunctionBegin;
      if (!guess) PetscCall(VecSet(out, 0.0));
      PetscCall(solveWithin(level_.outer, solver, in, out));
      PetscFunctionReturn(PETSC_SUCCESS);
    };
    PetscCall(throughPetsc(b, x, fromGuess, guess));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  const describe::Level &level_;
};

class PetscTransfer final : public Transfer {
public:
  using Transfer::Transfer;

  PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse) override
  {
    return executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write(ordering(), fine, space_.in));
      PetscCall(MatRestrict(level_.restriction.handle, space_.in, coarser.in));
      PetscCall(executor_.read(*coarser.ordering, coarser.in, coarse));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }

  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override
  {
    *visit = {};
    return executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write(*coarser.ordering, coarse, coarser.out));
      PetscCall(executor_.write(ordering(), fine, space_.out));
      PetscCall(MatInterpolateAdd(level_.interpolation.handle, coarser.out, space_.out, space_.out));
      PetscCall(executor_.read(ordering(), space_.out, fine));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }
};

} // namespace

std::unique_ptr<Operator> createPetscPreconditioner(Executor &executor, PC pc, PC outer, const char *obstacle)
{
  return std::make_unique<PetscOperator>(executor, pc, nullptr, outer, obstacle);
}

std::unique_ptr<Operator> createPetscSolver(Executor &executor, const describe::Part &part, const char *obstacle)
{
  return std::make_unique<PetscOperator>(executor, nullptr, part.solver, part.outer, obstacle);
}

std::unique_ptr<ParallelMatrix> createPetscMatrix(Executor &executor, const describe::Matrix &A)
{
  return std::make_unique<PetscMatrix>(executor, A);
}

std::unique_ptr<Smoother> createPetscSmoother(Executor &executor, const describe::Level &level)
{
  return level.solvers[0] ? std::make_unique<PetscSmoother>(executor, level) : nullptr;
}

std::unique_ptr<Transfer> createPetscTransfer(Executor &executor, const describe::Level &level)
{
  return level.interpolation.handle ? std::make_unique<PetscTransfer>(executor, level) : nullptr;
}

} // namespace sstepcg
