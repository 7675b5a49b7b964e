#include "run.hpp"

#include "problems.hpp"
#include "reductions.hpp"

#include <sstepcg.h>

namespace harness {
namespace {

using namespace sstepcg;

// Once block Jacobi is set up. Its blocks would not see an option among the solver's own.
PetscErrorCode useOnBlocks(KSP ksp, PCType type)
{
  PetscInt count;
  KSP     *blocks;
  PC       pc;

  PetscFunctionBeginUser;
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCBJacobiGetSubKSP(pc, &count, nullptr, &blocks));
  for (PetscInt k = 0; k < count; ++k) {
    PetscCall(KSPGetPC(blocks[k], &pc));
    PetscCall(PCSetType(pc, type));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Older releases leave this to a split's first application.
PetscErrorCode setUpFields(KSP ksp)
{
  PetscInt count;
  KSP     *fields;
  PC       pc;

  PetscFunctionBeginUser;
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCFieldSplitGetSubKSP(pc, &count, &fields));
  for (PetscInt k = 0; k < count; ++k) PetscCall(KSPSetUp(fields[k]));
  PetscCall(PetscFree(fields));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Gives the solver a shell in the place of the matrix; and the preconditioner too, unless that keeps it
PetscErrorCode hideMatrix(KSP ksp, Mat A, bool kept)
{
  PetscErrorCode (*multiply)(Mat, Vec, Vec) = [](Mat self, Vec in, Vec out) {
    Mat hidden;
    PetscCall(MatShellGetContext(self, &hidden));
    return MatMult(hidden, in, out);
  };
  OwnedMat shell;
  PetscInt rows;

  PetscFunctionBeginUser;
  PetscCall(MatGetLocalSize(A, &rows, nullptr));
  PetscCall(MatCreateShell(PETSC_COMM_WORLD, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, A, shell.put()));
  PetscCall(MatShellSetOperation(shell, MATOP_MULT, reinterpret_cast<Operation>(reinterpret_cast<void (*)()>(multiply))));
  PetscCall(KSPSetOperators(ksp, shell, kept ? A : shell));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Replaces the preconditioner by a shell that divides by the matrix's diagonal
PetscErrorCode hideJacobi(KSP ksp, Mat A, OwnedVec &inverse)
{
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(MatCreateVecs(A, inverse.put(), nullptr));
  PetscCall(MatGetDiagonal(A, inverse));
  PetscCall(VecReciprocal(inverse));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetContext(pc, static_cast<Vec>(inverse)));
  PetscCall(PCShellSetApply(pc, [](PC self, Vec in, Vec out) {
    Vec scaling;
    PetscCall(PCShellGetContext(self, &scaling));
    return VecPointwiseMult(out, scaling, in);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A test of the program's own, on the 2-norm of the residual that it builds
struct OwnTest {
  OwnedVec  work, residual;
  PetscReal tolerance = 0;

  static PetscErrorCode converged(KSP ksp, PetscInt, PetscReal, KSPConvergedReason *reason, void *context)
  {
    const OwnTest &self = *static_cast<OwnTest *>(context);
    Vec            r;
    PetscReal      norm;

    PetscFunctionBeginUser;
    PetscCall(KSPBuildResidual(ksp, self.work, self.residual, &r));
    PetscCall(VecNorm(r, NORM_2, &norm));
    *reason = norm < self.tolerance ? KSP_CONVERGED_RTOL : KSP_CONVERGED_ITERATING;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode attach(KSP ksp, Vec b, PetscReal rtol)
  {
    PetscFunctionBeginUser;
    PetscCall(VecDuplicate(b, work.put()));
    PetscCall(VecDuplicate(b, residual.put()));
    PetscCall(VecNorm(b, NORM_2, &tolerance));
    tolerance *= rtol;
    PetscCall(KSPSetConvergenceTest(ksp, converged, this, nullptr));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
};

// Makes the next system of a series: b is the image of x and of some noise, so that x is off by that noise
PetscErrorCode disturb(Mat A, Vec x, PetscReal size, unsigned seed, Vec work, Vec b)
{
  PetscFunctionBeginUser;
  PetscCall(fillWithNoise(work, seed));
  PetscCall(VecAYPX(work, size, x));
  PetscCall(MatMult(A, work, b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// As in a step of Newton's method. The set-up that follows is timed as one.
PetscErrorCode changeValues(KSP ksp, Mat A, Vec work, Run &run)
{
  PetscFunctionBeginUser;
  PetscCall(MatGetDiagonal(A, work));
  PetscCall(VecScale(work, 1e-6));
  PetscCall(MatDiagonalSet(A, work, ADD_VALUES));
  PetscCall(KSPSetOperators(ksp, A, A));
  run.setUp -= MPI_Wtime();
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSetUpOnBlocks(ksp));
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  run.setUp += MPI_Wtime();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode timeSolves(const Series &series, KSP ksp, Mat A, Vec b, Vec x, Run &run)
{
  OwnedVec  work;
  OwnTest   test;
  PetscReal rtol;

  PetscFunctionBeginUser;
  PetscCall(KSPGetTolerances(ksp, &rtol, nullptr, nullptr, nullptr));
  if (series.digits > 0) {
    PetscCall(VecDuplicate(b, work.put()));
    PetscCall(fillWithNoise(x, 1));
    PetscCall(MatMult(A, x, b));
    PetscCall(KSPSetInitialGuessNonzero(ksp, PETSC_TRUE));
  }
  if (series.ownTest) PetscCall(test.attach(ksp, b, rtol));
  for (PetscInt solve = 0; solve < series.solves; ++solve) {
    PetscInt steps, products;
    if (solve && series.newValues) PetscCall(changeValues(ksp, A, x, run));
    if (work) PetscCall(disturb(A, x, rtol * PetscPowReal(10, series.digits * (1.3 * noise(solve) - 0.3)), solve + 2, work, b));
    if (work) PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
    run.reductions -= reductionCount();
    run.solve -= MPI_Wtime();
    PetscCall(KSPSolve(ksp, b, x));
    run.solve += MPI_Wtime();
    run.reductions += reductionCount();

    PetscCall(KSPGetIterationNumber(ksp, &steps));
    products = steps + (work ? 1 : 0);
    if (hasType(ksp, KSPSSTEPCG)) PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_MATMULTS, &products));
    run.steps    = steps + (work ? run.steps : 0);
    run.products = products + (work ? run.products : 0);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The run gets the steps of the last column, and the worst residual.
PetscErrorCode timeColumns(const Series &series, KSP ksp, Mat A, Vec b, Run &run)
{
  OwnedMat B, X;
  Vec      load, x;

  PetscFunctionBeginUser;
  for (OwnedMat *block : {&B, &X}) PetscCall(createColumns(b, series.columns, block->put()));
  for (PetscInt j = 0; j < series.columns; ++j) {
    MatNullSpace nullSpace;
    PetscCall(MatGetNullSpace(A, &nullSpace));
    PetscCall(MatDenseGetColumnVecWrite(B, j, &load));
    PetscCall(j ? fillWithNoise(load, j + 1) : VecCopy(b, load));
    if (nullSpace) PetscCall(MatNullSpaceRemove(nullSpace, load));
    PetscCall(MatDenseRestoreColumnVecWrite(B, j, &load));
  }
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  run.reductions -= reductionCount();
  run.solve -= MPI_Wtime();
  for (PetscInt solve = 0; solve < series.solves; ++solve) PetscCall(KSPMatSolve(ksp, B, X));
  run.solve += MPI_Wtime();
  run.reductions += reductionCount();

  PetscCall(KSPGetIterationNumber(ksp, &run.steps));
  PetscCall(KSPGetTotalIterations(ksp, &run.products));
  run.products /= series.solves;
  if (hasType(ksp, KSPSSTEPCG)) PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_MATMULTS, &run.products));
  for (PetscInt j = 0; j < series.columns; ++j) {
    PetscReal residual;
    PetscCall(MatDenseGetColumnVecRead(B, j, &load));
    PetscCall(MatDenseGetColumnVecRead(X, j, &x));
    PetscCall(relativeResidual(A, load, x, &residual));
    PetscCall(MatDenseRestoreColumnVecRead(X, j, &x));
    PetscCall(MatDenseRestoreColumnVecRead(B, j, &load));
    if (!(residual <= run.residual)) run.residual = residual;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode timeRun(const Series &series, const std::string &solver, const std::string &pc, Mat A, Vec given, OwnedPC *kept, Run &run)
{
  OwnedOptions   options;
  OwnedKSP       ksp;
  OwnedVec       x, b, inverse;
  OwnedMat       sell, changing;
  PetscLogDouble before, after;

  PetscFunctionBeginUser;
  PetscCall(VecDuplicate(given, x.put()));
  PetscCall(VecDuplicate(given, b.put()));
  PetscCall(VecCopy(given, b));
  if (series.newValues) {
    MatNullSpace modes;
    PetscCall(MatGetNearNullSpace(A, &modes));
    PetscCall(MatDuplicate(A, MAT_COPY_VALUES, changing.put()));
    PetscCall(MatSetNearNullSpace(A = changing, modes));
  }
  PetscCall(createSolver(solver, pc, A, kept, options, ksp));
  if (series.hidden || series.matrixFree) PetscCall(hideMatrix(ksp, A, !series.hidden));
  if (series.hidden) PetscCall(hideJacobi(ksp, A, inverse));
  PetscCall(PetscMemoryGetCurrentUsage(&before));
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));

  emulateLatency(1e-6 * series.latency);
  run.setUp = -MPI_Wtime();
  if (solver == "cg_sell") {
    PetscCall(MatConvert(A, MATSELL, MAT_INITIAL_MATRIX, sell.put()));
    PetscCall(KSPSetOperators(ksp, sell, A));
  }
  PetscCall(KSPSetUp(ksp));
  if (pc == PCFIELDSPLIT && !series.hidden) PetscCall(setUpFields(ksp));
  if (pc == PCICC && !series.hidden) PetscCall(useOnBlocks(ksp, PCICC));
  PetscCall(KSPSetUpOnBlocks(ksp));
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  run.setUp += MPI_Wtime();
  emulateMessageLatency(1e-6 * series.messageLatency);
  PetscCall(series.columns ? timeColumns(series, ksp, A, b, run) : timeSolves(series, ksp, A, b, x, run));
  emulateMessageLatency(0);
  emulateLatency(0);

  PetscCall(PetscMemoryGetCurrentUsage(&after));
  run.megabytes = (after - before) / 1e6;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &run.solve, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &run.setUp, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &run.megabytes, 1, MPI_DOUBLE, MPI_SUM, PETSC_COMM_WORLD));
  PetscCall(KSPGetConvergedReason(ksp, &run.reason));
  if (series.view) PetscCall(KSPView(ksp, PETSC_VIEWER_STDOUT_WORLD));
  if (!series.columns) PetscCall(relativeResidual(A, b, x, &run.residual));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace harness
