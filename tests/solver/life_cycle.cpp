// The kinds of fault in a KSP's life, one by one: stale or wrong native operators in any units, ranks that are unlike, and what programs do around a solve.
#include "fixture.hpp"

#include <petscdmda.h>

#include <numeric>
#include <random>

namespace {

using namespace test;

const std::string kOn = " -ksp_sstepcg_fused on";

// Each has a preconditioner of its own.
struct Twins {
  Twins(Mat A, const std::string &options, Mat P = nullptr) : cg(KSPCG, A, options, P), ours(KSPSSTEPCG, A, options, P) {}

  void expectSame(Vec b, Vec guess = nullptr) const
  {
    const Result expected = cg.solve(b, guess), result = ours.solve(b, guess);
    EXPECT_EQ(result.reason, expected.reason);
    EXPECT_NEAR(result.steps, expected.steps, 1 + expected.steps / 30.0);
    EXPECT_LT(distance(result.x, expected.x), 1e-5);
  }

  template <class Action>
  void each(const Action &action) const
  {
    for (const Solver *solver : {&cg, &ours}) OK(action(*solver));
  }

  Solver cg, ours;
};

std::vector<Entry> realGrid(PetscInt side)
{
  std::vector<Entry> entries = laplaceEntries(side, true);
  for (PetscInt i = 0; i < side; ++i) entries.push_back({i, i, 1});
  return entries;
}

// The last rank's rows are shuffled.
OwnedMat unlikeRanks(PetscInt side)
{
  std::vector<Entry>    entries = realGrid(side);
  std::vector<PetscInt> number(static_cast<std::size_t>(side) * side);
  std::iota(number.begin(), number.end(), 0);
  std::shuffle(number.end() - side * side / ranks(), number.end(), std::mt19937(side));
  for (Entry &entry : entries) entry = {number[entry.row], number[entry.column], entry.value};
  return matrix(side * side, entries);
}

// While PETSc's linear solver server waits, the first rank's vectors are in shared memory. A nested KSP solves there, without the server.
TEST(SolverServer, LeavesANestedSolveItsSharedVectors)
{
#if PETSC_VERSION_GE(3, 22, 0)
  if (ranks() > 1) GTEST_SKIP() << "only one rank runs the program";
  const OwnedMat A  = laplace(20);
  const OwnedVec b  = noise(A);
  const Result   cg = solve(KSPCG, A, b);
  // PETSc cannot free work vectors that share one array there, under any solver.
  const Solver solver(KSPSSTEPCG, A, "-vec_mdot_use_gemv 0 -vec_maxpy_use_gemv 0");
  OK(KSPSetNestLevel(solver, 1));
  PCMPIServerActive = PETSC_TRUE;
  {
    const OwnedVec shared = noise(A);
    expectLike(solver.solve(shared), cg);
    OK(KSPReset(solver));
  }
  PCMPIServerActive = PETSC_FALSE;
#else
  GTEST_SKIP() << "the server has shared memory from PETSc 3.22";
#endif
}

TEST(StaleForms, APenaltyIsRaised)
{
  const auto penalised = [](PetscReal penalty) {
    std::vector<Entry> entries = realGrid(40);
    for (PetscInt i = 0; i < 40; ++i) entries.push_back({i, i, penalty});
    return matrix(1600, entries);
  };
  const OwnedMat A = penalised(1e12);
  const Twins    twins(A, "-pc_type bjacobi" + kOn);
  for (const PetscReal penalty : {1e12, 1e20}) {
    copyValues(penalised(penalty), A);
    twins.expectSame(image(A, noise(A)));
  }
}

TEST(StaleForms, TheSmallerOfTwoFieldsChanges)
{
  const auto fields = [](PetscReal first, PetscReal second) {
    std::vector<Entry> entries;
    for (const Entry &entry : realGrid(24))
      entries.insert(entries.end(),
                     {{entry.row, entry.column, first * entry.value}, {entry.row + 576, entry.column + 576, second * entry.value}});
    return matrix(1152, entries);
  };
  for (const std::string pc : {"bjacobi", "sor", "gamg", PetscDefined(HAVE_HYPRE) ? "hypre" : "jacobi"}) {
    SCOPED_TRACE(pc);
    const OwnedMat A = fields(2e11, 1);
    const Twins    twins(A, std::string("-pc_type ").append(pc).append(kOn));
    for (const auto &[first, second] : {std::pair(2e11, 1.0), {2e11, 1.0}, {2e11, 5.0}, {2e14, 5.0}}) {
      copyValues(fields(first, second), A);

      twins.expectSame(image(A, noise(A)));
    }
  }
}

// Only the upper triangle of its diagonal blocks is filled, so MatGetRow() does not give the matrix that MatMult() applies.
TEST(WrongForms, AreSeenBesideAPenalty)
{
  OwnedMat A;
  PetscInt begin, end;
  OK(MatCreateSBAIJ(PETSC_COMM_WORLD, 3, PETSC_DECIDE, PETSC_DECIDE, 576, 576, 5, nullptr, 5, nullptr, A.put()));
  OK(MatGetOwnershipRange(A, &begin, &end));
  for (const Entry &entry : realGrid(24))
    if (begin <= entry.row && entry.row < end && entry.row <= entry.column)
      OK(MatSetValue(A, entry.row, entry.column, entry.value, ADD_VALUES));
  for (PetscInt row = begin; row < end; ++row)
    if (row % 24 == 0) OK(MatSetValue(A, row, row, 1e20, ADD_VALUES));
  OK(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  OK(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  Twins(A, kOn).expectSame(noise(A));
}

TEST(WrongForms, SOROnInodesInLargeUnits)
{
  std::vector<Entry> entries = realGrid(20);
  for (Entry &entry : entries) entry.value *= 1e21;
  entries.push_back({400, 400, 1});
  const OwnedMat A = withBlocks(401, entries, 2, 1.9);
  Twins(A, "-pc_type sor -ksp_norm_type natural" + kOn).expectSame(image(A, noise(A)));
}

TEST(UnlikeRanks, StayTogetherWhenAFormIsRefusedOrReused)
{
  for (const std::string pc : {"bjacobi -sub_pc_factor_mat_ordering_type nd", "sor -pc_sor_diagonal_shift 0.5", "bjacobi"}) {
    const OwnedMat A = unlikeRanks(90);
    const Twins    twins(A, "-pc_type " + pc);
    twins.each([](KSP ksp) { return KSPSetTolerances(ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, 3); });
    twins.expectSame(constant(A, 1));
    OK(MatShift(A, 1e-4));
    twins.each([](KSP ksp) { return KSPSetReusePreconditioner(ksp, PETSC_TRUE); });
    twins.each([](KSP ksp) { return KSPSetTolerances(ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, 9999); });
    twins.expectSame(constant(A, 1));
  }
}

TEST(UnlikeRanks, CacheTheNormOfXTogether)
{
  const OwnedMat A = unlikeRanks(40);
  const OwnedVec b = constant(A, 1), x = constant(A, 0);
  const Solver   solver(KSPSSTEPCG, A, kOn);
  PetscReal      norm = 1;
  OK(KSPMonitorSet(
      solver, [](KSP ksp, PetscInt, PetscReal, void *value) { return VecNorm(ksp->vec_sol, NORM_2, static_cast<PetscReal *>(value)); },
      &norm, nullptr));
  for (const PetscScalar value : {1.0, 1.0, 0.0}) {
    OK(VecSet(b, value));
    OK(KSPSolve(solver, b, x));
    OK(VecNorm(x, NORM_2, &norm));
    EXPECT_EQ(norm > 0, value != 0.0);
  }
}

TEST(UnlikeRanks, OneWatches)
{
  const OwnedMat A = matrix(1600, realGrid(40));
  const Twins    vec(A, "-ksp_sstepcg_backend vec"), gamg(A, "-pc_type gamg" + kOn);
  if (!rank())
    vec.each([](KSP ksp) {
      return KSPMonitorSet(ksp, [](KSP, PetscInt, PetscReal, void *) -> PetscErrorCode { return PETSC_SUCCESS; }, nullptr, nullptr);
    });
  for (int solve = 0; solve < 3; ++solve) {
    vec.expectSame(noise(A));
    gamg.expectSame(noise(A));
    if (solve == 1 && !rank())
      gamg.each([](KSP ksp) {
        OK(PCMGGetSmoother(ksp->pc, 1, &ksp));
        return KSPSetResidualHistory(ksp, nullptr, 100, PETSC_TRUE);
      });
  }
  EXPECT_THAT(gamg.ours.view(), HasSubstr("watches a level's smoother"));
}

// Under a test of its own, one rank plans a plain step where the other plans a block. The operators send no messages.
TEST(UnlikeRanksErrors, ThatDecideDifferentlyAreStopped)
{
  if (ranks() == 1) GTEST_SKIP() << "it needs two ranks";
  const OwnedMat A = diagonal({1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12});
  const OwnedVec b = noise(A), x = noise(A), scaling = noise(A);
  Apply          multiply = [&](Vec in, Vec out) { OK(VecPointwiseMult(out, scaling, in)); };
  const OwnedMat shell    = shellMatrix(A, multiply);
  const Solver   solver(KSPSSTEPCG, shell, "-pc_type none");
  OK(MatGetDiagonal(A, scaling));
  if (rank())
    OK(KSPSetConvergenceTest(
        solver,
        [](KSP, PetscInt, PetscReal, KSPConvergedReason *reason, void *) -> PetscErrorCode {
          *reason = KSP_CONVERGED_ITERATING;
          return PETSC_SUCCESS;
        },
        nullptr, nullptr));
  EXPECT_THAT(errorOf([&] { return KSPSolve(solver, b, x); }), HasSubstr("took different decisions"));
}

TEST(Life, ASetterInAMonitor)
{
  const OwnedMat A = laplace(30);
  const Twins    twins(A, "");
  OK(KSPMonitorSet(
      twins.ours,
      [](KSP ksp, PetscInt step, PetscReal, void *) -> PetscErrorCode {
        return step == 10 ? KSPSStepCGSetEigenvalues(ksp, 2, 0.01) : PETSC_SUCCESS;
      },
      nullptr, nullptr));
  for (int solve = 0; solve < 2; ++solve) twins.expectSame(constant(A, 1));
}

TEST(Life, AGuessOutlivesAChangeOfTheMatrixAtStepZero)
{
  const OwnedMat A        = laplace(30);
  const OwnedVec solution = noise(A), b = image(A, solution);
  const Twins    twins(A, "-ksp_convergence_test skip -ksp_max_it 8");
  twins.each([&](KSP ksp) {
    return KSPMonitorSet(
        ksp,
        [](KSP, PetscInt step, PetscReal, void *B) -> PetscErrorCode {
          return step ? PETSC_SUCCESS : MatShift(static_cast<Mat>(B), 1e-14);
        },
        static_cast<Mat>(A), nullptr);
  });
  OK(VecScale(solution, 1 + 1e-6));
  twins.expectSame(b, solution);
}

// The levels have been inspected and not yet loaded when the monitor destroys them.
TEST(Life, NothingIsLoadedFromLevelsDestroyedAtStepZero)
{
  const OwnedMat A = laplace(30);
  const Solver   solver(KSPSSTEPCG, A, "-pc_type gamg" + kOn);
  const auto     rebuild = [](KSP ksp, PetscInt step, PetscReal, void *B) -> PetscErrorCode {
    if (step) return PETSC_SUCCESS;
    OK(MatShift(static_cast<Mat>(B), 1));
    PC pc;
    OK(KSPGetPC(ksp, &pc));
    return PCSetUp(pc);
  };
  OK(KSPMonitorSet(solver, rebuild, static_cast<Mat>(A), nullptr));
  const Result result = solver.solve(noise(A), noise(A, 2));
  EXPECT_GT(result.reason, 0);
  EXPECT_LT(result.residual, 1e-6);
}

TEST(Life, NothingIsLoadedFromBlocksDestroyedAtStepZero)
{
  const OwnedMat A = laplace(30);
  for (const std::string pc : {"bjacobi", "asm -pc_asm_type basic", "sor"})
    for (const char *s : {"4", "1"}) {
      const Solver solver(KSPSSTEPCG, A, ("-pc_type " + pc).append(kOn).append(" -ksp_sstepcg_s ").append(s));
      const auto   replace = [](KSP ksp, PetscInt step, PetscReal, void *) { return step ? PETSC_SUCCESS : PCSetType(ksp->pc, PCJACOBI); };
      OK(KSPMonitorSet(solver, replace, nullptr, nullptr));
      const Result result = solver.solve(noise(A), noise(A, 2));
      EXPECT_GT(result.reason, 0) << pc << ' ' << s;
      EXPECT_LT(result.residual, 1e-6) << pc << ' ' << s;
      EXPECT_THAT(solver.view(), HasSubstr("its diagonal")) << pc << ' ' << s;
    }
}

// The native operators have already served the first test.
TEST(Life, FormsFollowAChangeOfTheMatrixAtStepZero)
{
  for (const std::string pc : {"jacobi", "bjacobi", "gamg"}) {
    const OwnedMat A = laplace(30);
    const OwnedVec b = noise(A);
    const Solver   solver(KSPSSTEPCG, A, ("-pc_type " + pc).append(kOn));
    OK(KSPMonitorSet(
        solver,
        [](KSP, PetscInt step, PetscReal, void *B) -> PetscErrorCode { return step ? PETSC_SUCCESS : MatShift(static_cast<Mat>(B), 1); },
        static_cast<Mat>(A), nullptr));
    const Result result = solver.solve(b, noise(A, 2));
    EXPECT_GT(result.reason, 0) << pc;
    EXPECT_LT(result.residual, 1e-6) << pc;
  }
}

// PETSc's usual test takes the norm of b after the monitors have run.
TEST(Life, TheToleranceFollowsAChangeOfThePreconditionerAtStepZero)
{
  const OwnedMat A = laplace(30), P = converted(A, MATAIJ);
  const OwnedVec b   = noise(A);
  const auto     run = [&](const char *type) {
    const Solver solver(type, A, "-pc_type jacobi -ksp_rtol 1e-8 -ksp_divtol 1e10");
    OK(KSPMonitorSet(
        solver,
        [](KSP ksp, PetscInt step, PetscReal, void *B) -> PetscErrorCode {
          Mat kept;
          OK(KSPGetOperators(ksp, &kept, nullptr));
          return step ? PETSC_SUCCESS : KSPSetOperators(ksp, kept, static_cast<Mat>(B));
        },
        static_cast<Mat>(P), nullptr));
    return solver.solve(b, noise(A, 2));
  };
  OK(MatScale(P, 1e4));
  expectLike(run(KSPSSTEPCG), run(KSPCG));
}

TEST(Life, WorkVectorsHaveTheDMOfTheSetUp)
{
  const OwnedMat A        = poisson(7, 8);
  DM             grid     = nullptr;
  Apply          multiply = [&](Vec in, Vec out) {
    DM has = nullptr;
    OK(VecGetDM(in, &has));
    EXPECT_EQ(has, grid);
    OK(MatMult(A, in, out));
  };
  const OwnedMat shell = shellMatrix(A, multiply);
  OwnedVec       b, x;
  const Solver   solver(KSPSSTEPCG, shell, "-pc_type none");
  PetscInt       rows;
  OK(MatGetLocalSize(A, &rows, nullptr));
  OK(VecCreateMPI(PETSC_COMM_WORLD, rows, PETSC_DETERMINE, b.put())); // on one rank, of another type than the DM's
  OK(VecSet(b, 1));
  OK(VecDuplicate(b, x.put()));
  OK(MatGetDM(A, &grid));
  OK(KSPSetDM(solver, grid));
  static_cast<KSP>(solver)->dmActive = {};
  OK(KSPSetUp(solver));
  OK(KSPSolve(solver, b, x));
  EXPECT_LT(residual(A, b, x), 1e-6);
}

// Fieldsplit refuses a vector without its block size.
TEST(Life, WorkVectorsHaveTheBlockSizeOfTheSetUp)
{
  const OwnedMat A = withBlocks(144, laplaceEntries(12), 2);
  const OwnedVec b = noise(A);
  const Solver   solver(KSPSSTEPCG, A, "-pc_type fieldsplit -pc_fieldsplit_type additive");
  OwnedVec       x;
  PetscInt       rows, blockSize;
  OK(MatGetLocalSize(A, &rows, nullptr));
  OK(VecCreateMPI(PETSC_COMM_WORLD, rows, PETSC_DETERMINE, x.put())); // on one rank, of another type than the matrix's
  solver.solve(b);
  OK(KSPSolve(solver, b, x));
  EXPECT_LT(residual(A, b, x), 1e-6);
  OK(VecGetBlockSize(x, &blockSize));
  EXPECT_EQ(blockSize, 1);
}

// In parallel, PETSc 3.18's conversion leaves a matrix that multiplies, but does not know which rows are whose.
TEST(Life, AMatrixConvertedToSELL)
{
  OwnedMat A = matrix(1600, realGrid(40));
  OK(MatConvert(A, MATSELL, MAT_INPLACE_MATRIX, A.address()));
  OwnedVec b;
  OK(MatCreateVecs(A, b.put(), nullptr));
  OK(VecSet(b, 1.0));
  Twins(A, "-pc_type none" + kOn).expectSame(b);
}

// The program changes its matrix, and just solves again.
TEST(Life, AHierarchyIsRebuiltInsideItsFirstApplication)
{
  const OwnedMat    A = matrix(1600, realGrid(40));
  const OwnedVec    b = noise(A), x = noise(A);
  const std::string options = "-pc_type gamg -pc_gamg_reuse_interpolation 0 -pc_gamg_threshold 0.05" + kOn;
  const Twins       twins(A, options);
  const Options     scope(options);
  PetscInt          steps[2] = {};
  for (int solve = 0; solve < 4; ++solve) {
    if (solve == 2) OK(MatShift(A, 30));
    for (const int k : {0, 1}) {
      OK(KSPSolve(k ? twins.ours : twins.cg, b, x));
      OK(KSPGetIterationNumber(k ? twins.ours : twins.cg, &steps[k]));
    }
    EXPECT_EQ(steps[0], steps[1]);
    EXPECT_LT(residual(A, b, x), 1e-6);
  }
}

TEST(Life, FactorsInPlace)
{
  if (ranks() > 1) GTEST_SKIP() << "they are sequential";
  const OwnedMat A = laplace(30), first = converted(A, MATAIJ), second = converted(A, MATAIJ);
  const OwnedVec b = noise(A);
  const Solver   ours(KSPSSTEPCG, A, "-pc_type ilu -pc_factor_in_place" + kOn, second);
  expectLike(ours.solve(b), Solver(KSPCG, A, "-pc_type ilu -pc_factor_in_place", first).solve(b));
  EXPECT_THAT(ours.view(), HasSubstr("-pc_factor_in_place"));
}

// Unless the clock has found them slower
TEST(Life, FormsComeBackAfterOneOddSolve)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "they are not used by default";
  const OwnedMat A = matrix(3600, realGrid(60));
  const Solver   solver(KSPSSTEPCG, A, "-pc_type bjacobi -ksp_rtol 1e-30 -ksp_max_it 14");
  for (int solve = 0; solve < 20; ++solve) {
    if (solve == 12) OK(MatShift(A, 1e-3));
    solver.solve(noise(A, solve));
  }
  EXPECT_THAT(solver.view(), AnyOf(HasSubstr("incomplete factors"), HasSubstr("timed slower")));
}

TEST(Life, FormsComeBackAfterASecondSetUp)
{
  const OwnedMat A = matrix(1600, realGrid(40));
  const Solver   solver(KSPSSTEPCG, A, "-pc_type gamg -pc_gamg_reuse_interpolation 0" + kOn);
  const Options  scope("-pc_gamg_reuse_interpolation 0");
  OK(KSPSetUp(solver));
  OK(MatShift(A, 1e-6));
  OK(KSPSetOperators(solver, A, A));
  EXPECT_GT(solver.solve(noise(A)).reason, 0);
  EXPECT_THAT(solver.view(), HasSubstr("multigrid cycle"));
}

TEST(LifeErrors, NoExceptionReachesC)
{
  const OwnedMat A = laplace(9);
  const OwnedVec b = noise(A), x = noise(A);
  const Solver   solver(KSPSSTEPCG, A);
  OK(KSPSetConvergenceTest(
      // NOLINTNEXTLINE(bugprone-std-exception-baseclass): a program may throw anything
      solver, [](KSP, PetscInt, PetscReal, KSPConvergedReason *, void *) -> PetscErrorCode { throw 1; }, nullptr, nullptr));
  EXPECT_THAT(errorOf([&] { return KSPSolve(solver, b, x); }), HasSubstr("exception"));
}

} // namespace
