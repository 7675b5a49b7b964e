// KSPMatSolve(), against that of cg. SSTEPCG_DRAWS=first,count chooses other draws.
#include "columns.hpp"

#include "allocations.hpp"

#include <random>
#include <sstream>

namespace {

using namespace test;

const std::string kHypre  = PetscDefined(HAVE_HYPRE) && !PetscDefined(USE_COMPLEX) ? "hypre" : "sor";
constexpr bool    kCounts = !PetscDefined(USE_DEBUG), kNative = !PetscDefined(USE_COMPLEX); // at the default options

// Both have one preconditioner, since GAMG may draw another hierarchy each time.
struct Pair {
  Pair(Mat matrix, const std::string &text, Mat P = nullptr) : A(matrix), options(text), cg(KSPCG, A, text, P), ours(KSPSSTEPCG, A, text, P)
  {
    const Options scope(options);
    OK(KSPSetUp(cg));
    OK(KSPSetUpOnBlocks(cg));
    OK(KSPSetPC(ours, cg.pc()));
  }

  ColumnResults expectSame(const Vectors &loads, const Vectors &guesses = {}) const
  {
    ColumnResults results = solveColumns(ours, loads, guesses);
    expectLike(A, loads, results, solveColumns(cg, loads, guesses));
    return results;
  }

  const Mat         A;
  const std::string options;
  const Solver      cg, ours;
};

void annihilateConstants(Mat A, bool transposeToo)
{
  Owned<MatNullSpace, MatNullSpaceDestroy> constants;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, constants.put()));
  OK(MatSetNullSpace(A, constants));
  if (transposeToo) OK(MatSetTransposeNullSpace(A, constants));
}

// Zero, equal to the one before, or scaled; and noise, its image, smooth, or nearly solved by its guess
void drawColumns(std::mt19937 &random, Mat A, bool singular, Vectors &loads, Vectors &guesses)
{
  const unsigned count   = 1 + random() % (random() % 3 ? 12 : 40);
  const bool     guessed = random() % 3 == 0;

  for (unsigned j = 0; j < count; ++j) {
    const unsigned  kind  = random() % 8;
    const PetscReal scale = random() % 2 ? 1 : std::pow(10, static_cast<int>(random() % 25) - 12);
    OwnedVec        x     = noise(A, random() % 1000);
    if (kind == 2) x = image(A, image(A, x));
    if (kind == 3) OK(VecShift(x, 1e3));
    OK(VecScale(x, kind ? scale : 0));
    OwnedVec b = image(A, x);
    if (kind == 1 && j) OK(VecCopy(loads.back(), b));
    if (kind == 4 && !singular) OK(VecCopy(x, b));
    loads.push_back(std::move(b));
    OK(VecScale(x, kind == 1 || kind == 4 ? 0 : 1 - std::pow(10, -static_cast<int>(random() % 12))));
    if (guessed) guesses.push_back(std::move(x));
  }
}

TEST(Columns, EndAsCGsDoInADraw)
{
  const std::string pcs[]   = {"jacobi",
                               "none",
                               "pbjacobi",
                               "bjacobi",
                               "bjacobi",
                               kIncomplete,
                               "sor",
                               "gamg",
                               "gamg",
                               "gamg -mg_levels_pc_type sor",
                               kHypre,
                               kHypre,
                               "asm -pc_asm_type basic",
                               "bjacobi -sub_pc_type lu"};
  const char *const modes[] = {"",
                               "",
                               "",
                               "",
                               "",
                               " -ksp_sstepcg_s 1",
                               " -ksp_sstepcg_s 8",
                               " -ksp_sstepcg_fused on -ksp_sstepcg_cache_size 0.05",
                               " -ksp_sstepcg_fused off",
                               " -ksp_sstepcg_pc_storage single",
                               " -ksp_matsolve_batch_size 5",
                               " -ksp_sstepcg_backend vec"};
  unsigned          first = 500 * ranks(), count = PetscDefined(USE_DEBUG) ? 6 : 60, native = 0;
  PetscInt          ourSteps = 0, cgSteps = 0;
  char              comma;
  if (const char *chosen = std::getenv("SSTEPCG_DRAWS")) std::istringstream(chosen) >> first >> comma >> count;

  for (unsigned seed = first; seed < first + count; ++seed) {
    std::mt19937   random(seed);
    const unsigned shape = random() % 6;
    const auto     side  = static_cast<PetscInt>(20 + random() % 30);
    OwnedMat       A;
    if (shape < 2) A = poisson(shape ? 7 : 27, side / 3);
    else if (shape == 2) A = withBlocks((side / 2) * (side / 2), laplaceEntries(side / 2), static_cast<PetscInt>(2 + seed % 3));
    else if (shape == 3) OK(harness::createMesh(PETSC_COMM_WORLD, side / 3, 1, seed % 2, A.put()));
    else A = laplace(side, shape == 5);
    if (shape == 5) annihilateConstants(A, seed % 2);
    std::string options = "-pc_type " + (shape == 5 ? pcs[random() % 2 * 6] : pcs[random() % std::size(pcs)]);
    options += " -ksp_norm_type " + std::string(kNorms[random() % 3]);
    options += " -ksp_rtol 1e-" + std::to_string(4 + random() % 7);
    options += modes[random() % std::size(modes)];
    SCOPED_TRACE("seed " + std::to_string(seed) + ", shape " + std::to_string(shape) + ": " + options);

    const Pair pair(A, options);
    for (int call = 0; call < 2; ++call) {
      Vectors loads, guesses;
      drawColumns(random, A, shape == 5, loads, guesses);
      const ColumnResults ours = solveColumns(pair.ours, loads, guesses), cg = solveColumns(pair.cg, loads, guesses);
      expectLike(A, loads, ours, cg);
      ourSteps += ours.allSteps;

      cgSteps += cg.allSteps;
      native += pair.ours.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0;
      if (random() % 2) continue;
      const OwnedVec b = image(A, noise(A, seed));
      expectLike(pair.ours.solve(b), pair.cg.solve(b));
    }
  }
  if (!rank())
    std::cout << 2 * count << " calls, " << native << " with native operators; " << ourSteps << " steps for cg's " << cgSteps << '\n';
  EXPECT_TRUE(!kNative || count < 20 || native > count / 2);
}

TEST(Columns, ShareReductionsAndMessages)
{
  if (!kCounts || !kNative) GTEST_SKIP() << "for an optimised build with real scalars";
  const OwnedMat regular = poisson(7, 20), singular = laplace(80, true);
  annihilateConstants(singular, true);
  for (const auto &[A, options] : {std::pair<Mat, std::string>(regular, "jacobi"),
                                   {regular, "bjacobi"},
                                   {regular, "gamg"},
                                   {regular, kHypre},
                                   {regular, "gamg -ksp_sstepcg_s 1"},
                                   {regular, "jacobi -ksp_sstepcg_fused off"},
                                   {singular, "sor"}})
    for (const bool guessed : {false, true}) {
      SCOPED_TRACE(options + (guessed ? ", with guesses" : ""));
      Vectors loads, guesses;
      long    reductions = 0, rounds = 0;
      for (const OwnedVec &x : noises(A, 8)) loads.push_back(image(A, x));
      for (int j = 0; guessed && j < 8; ++j) guesses.push_back(noise(A, 20 + j));
      const Pair pair(A, "-pc_type " + options);
      for (int j = 0; j < 8; ++j) {
        const Solver alone(KSPSSTEPCG, A, pair.options);
        OK(KSPSetPC(alone, pair.cg.pc()));
        const long before = harness::roundCount();
        reductions        = std::max(reductions, alone.solve(loads[j], guessed ? guesses[j] : Vec()).reductions);
        rounds            = std::max(rounds, harness::roundCount() - before);
      }
      MPI_Allreduce(MPI_IN_PLACE, &rounds, 1, MPI_LONG, MPI_MAX, PETSC_COMM_WORLD);
      const ColumnResults together = pair.expectSame(loads, guesses);
      if (!rank())
        std::cout << options << (guessed ? ", with guesses: " : ": ") << together.reductions << " reductions and " << together.rounds
                  << " rounds for eight, " << reductions << " and " << rounds << " for the slowest alone\n";
      if (ranks() == 1) continue; // where a newer PETSc reduces in each coarse solve, with nobody
      EXPECT_LE(together.reductions, 1.5 * reductions);
      EXPECT_LE(together.rounds, 1.5 * rounds);
    }
}

TEST(Columns, CostNothingOnceTheyHaveEnded)
{
  const OwnedMat A = poisson(7, 12);
  const Pair     pair(A, "-pc_type bjacobi");
  Vectors        loads, guesses;
  for (int j = 0; j < 8; ++j) {
    guesses.push_back(j % 2 ? noise(A, j) : constant(A, 0));
    loads.push_back(image(A, guesses.back()));
  }
  OK(VecSet(guesses[3], 0));
  const ColumnResults results = pair.expectSame(loads, guesses);
  EXPECT_EQ(results.steps, 0);
  EXPECT_LE(pair.ours.count(KSP_SSTEPCG_COUNT_MATMULTS), results.allSteps + 3 + 6); // three residuals; the last block, and the checks
  EXPECT_LE(pair.ours.count(KSP_SSTEPCG_COUNT_PCAPPLIES), results.allSteps + 3 + 5);
}

// The safeguards would turn a wrong operator into plain steps, and the answers would still be right.
TEST(Columns, KeepToBlocksAsTheyEndOneByOne)
{
  const OwnedMat A = poisson(7, 14), blocks = withBlocks(900, laplaceEntries(30), 3);
  for (const auto &[matrix, pc] :
       {std::pair<Mat, std::string>(A, "none"), {A, "jacobi"}, {blocks, "pbjacobi"}, {A, "sor"}, {blocks, "bjacobi"}})
    for (const std::string form : {"on", "on -ksp_sstepcg_cache_size 0.05", "off"}) {
      const Pair pair(matrix, std::string("-ksp_rtol 1e-10 -pc_type ").append(pc).append(" -ksp_sstepcg_fused ").append(form));
      Vectors    loads, guesses = noises(matrix, 7);
      SCOPED_TRACE(pair.options);
      for (int j = 0; j < 7; ++j) {
        loads.push_back(image(matrix, guesses[j]));
        OK(VecScale(guesses[j], j == 3 ? 0.5 : 1 - std::pow(10, -2.0 - j)));
      }
      OK(VecScale(guesses[6], 0.999));
      pair.expectSame(loads, guesses);
      EXPECT_EQ(pair.ours.count(KSP_SSTEPCG_COUNT_SHORTENINGS), 0);
      EXPECT_LE(pair.ours.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 4 * 7);
    }
}

TEST(Columns, OneThatIsNotFiniteHarmsNoOther)
{
  const OwnedMat A = poisson(7, 10);
  for (const std::string &pc : {std::string("jacobi"), std::string("bjacobi"), std::string("gamg"), kHypre})
    for (const PetscReal bad : {std::numeric_limits<PetscReal>::quiet_NaN(), std::numeric_limits<PetscReal>::infinity(), 1e200})
      for (const std::string more : {"", " -ksp_matsolve_batch_size 3"}) {
        SCOPED_TRACE(std::string(pc).append(more).append(", ").append(std::to_string(std::log10(bad))));
        const Pair          pair(A, std::string("-ksp_sstepcg_fused on -pc_type ").append(pc).append(more));
        Vectors             loads    = noises(A, 7);
        const ColumnResults expected = solveColumns(pair.cg, loads);
        if (!rank()) OK(VecSetValue(loads[1], 5, bad, INSERT_VALUES));
        OK(VecAssemblyBegin(loads[1]));
        OK(VecAssemblyEnd(loads[1]));
        const ColumnResults results = solveColumns(pair.ours, loads);
        EXPECT_EQ(results.reason, KSP_DIVERGED_NANORINF);
        EXPECT_EQ(results.steps, expected.steps);
        for (const int j : {0, 2, 3, 4, 5, 6}) EXPECT_LT(distance(results.x[j], expected.x[j]), 1e-7) << "column " << j;
        pair.expectSame(noises(A, 7));
      }
}

TEST(Columns, TheReasonShowsAFailureThatALoopWouldHide)
{
  const OwnedMat A = poisson(7, 10);
  for (const std::string more : {"", " -ksp_matsolve_batch_size 2", " -ksp_matsolve_batch_size 1"}) {
    const Pair pair(A, "-ksp_max_it 5" + more);
    Vectors    loads = noises(A, 4);
    for (const int j : {1, 2, 3}) OK(VecSet(loads[j], 0));
    const ColumnResults results = solveColumns(pair.ours, loads), cg = solveColumns(pair.cg, loads);
    EXPECT_GT(cg.reason, 0);
    EXPECT_EQ(results.reason, KSP_DIVERGED_ITS);
    EXPECT_EQ(results.allSteps, 5);
    EXPECT_LT(distance(results.x[0], cg.x[0]), 1e-10);
    OK(VecSet(loads[0], 0));
    EXPECT_EQ(solveColumns(pair.ours, loads).reason, cg.reason);
  }
}

// A Krylov solver inside the preconditioner fails on it, and stays marked as failed.
TEST(Columns, OneWhoseSquareOverflowsSparesTheOthers)
{
  const OwnedMat A = poisson(7, 8);
  const Solver   solver(KSPSSTEPCG, A, "-pc_type bjacobi -sub_pc_type ksp -sub_ksp_ksp_type cg -sub_ksp_ksp_rtol 1e-14 -ksp_rtol 1e-8");
  const Options  scope("-sub_pc_type ksp -sub_ksp_ksp_type cg -sub_ksp_ksp_rtol 1e-14");
  const Vectors  loads = noises(A, 4);
  OK(VecScale(loads[2], 1e200));
  const ColumnResults results = solveColumns(solver, loads);
  EXPECT_LT(results.reason, 0);
  for (const int j : {0, 1, 3}) EXPECT_LT(distance(image(A, results.x[j]), loads[j]), 1e-6) << j;
}

TEST(Columns, LeaveTheLastOnesVectorsInTheKSP)
{
  const OwnedMat A = poisson(7, 8);
  for (const int zeros : {0, 1, 3}) {
    const Solver  solver(KSPSSTEPCG, A, "-pc_type jacobi");
    const Vectors loads = noises(A, 3);
    for (int j = 3 - zeros; j < 3; ++j) OK(VecSet(loads[j], 0));
    const ColumnResults results = solveColumns(solver, loads);
    Vec                 b, x;
    PetscBool           equal[2];
    OwnedVec            r;
    OK(KSPGetRhs(solver, &b));
    OK(KSPGetSolution(solver, &x));
    OK(VecEqual(b, loads[2], &equal[0]));
    OK(VecEqual(x, results.x[2], &equal[1]));
    EXPECT_TRUE(equal[0] && equal[1]) << zeros;
    OK(KSPBuildResidual(solver, nullptr, nullptr, r.put()));
  }
}

// The second call's X begins where the first's ended.
TEST(Columns, AFailureEndsWithItsCall)
{
  const OwnedMat A = poisson(7, 8), B = denseOf(noises(A, 4)), X = denseOf(noises(A, 4));
  const Solver   solver(KSPSSTEPCG, A, "-ksp_matsolve_batch_size 3");
  for (const PetscInt first : {0, 2}) {
    Mat                loads, solutions;
    KSPConvergedReason reason;
    OK(KSPSetTolerances(solver, 1e-8, 0, 1e5, first ? 1000 : 2));
    OK(MatDenseGetSubMatrix(B, PETSC_DECIDE, PETSC_DECIDE, first, first + 2, &loads));
    OK(MatDenseGetSubMatrix(X, PETSC_DECIDE, PETSC_DECIDE, first, first + 2, &solutions));
    OK(KSPMatSolve(solver, loads, solutions));
    OK(MatDenseRestoreSubMatrix(X, &solutions));
    OK(MatDenseRestoreSubMatrix(B, &loads));
    OK(KSPGetConvergedReason(solver, &reason));
    EXPECT_EQ(reason, first ? KSP_CONVERGED_RTOL : KSP_DIVERGED_ITS);
  }
}

// After any earlier error PETSc takes each solve for an inner one, for which too many steps are no error.
TEST(ColumnErrors, AFailureIsAnErrorOnRequest)
{
  const OwnedMat A = poisson(7, 8), B = denseOf(noises(A, 3)), X = denseOf(noises(A, 3));
  const Solver   solver(KSPSSTEPCG, A, "-ksp_divtol 0.5 -ksp_error_if_not_converged");
  EXPECT_THAT(errorOf([&] { return KSPMatSolve(solver, B, X); }), HasSubstr("DIVERGED_DTOL"));
}

// The monitor is set on one rank alone.
TEST(Columns, AMonitorSeesEachColumnInTurn)
{
  const OwnedMat        A = poisson(7, 8);
  const Pair            pair(A, "-pc_type sor");
  std::vector<PetscInt> seen[2];
  const auto            note = [](KSP, PetscInt step, PetscReal, void *list) -> PetscErrorCode {
    static_cast<std::vector<PetscInt> *>(list)->push_back(step);
    return PETSC_SUCCESS;
  };
  if (!rank()) OK(KSPMonitorSet(pair.cg, note, &seen[0], nullptr));
  if (!rank()) OK(KSPMonitorSet(pair.ours, note, &seen[1], nullptr));
  const ColumnResults results = pair.expectSame(noises(A, 3));
  EXPECT_EQ(seen[0], seen[1]);
  EXPECT_EQ(seen[1].size(), rank() ? 0 : results.allSteps + 3);
}

TEST(Columns, KeepWhatKSPSolveDoesAroundASolve)
{
  const OwnedMat A         = poisson(7, 8);
  const bool     eisenstat = ranks() == 1 && PETSC_VERSION_LT(3, 19, 0); // it writes to b, which a newer KSPMatSolve() locks even for cg
  for (const char *options : {"-ksp_knoll", "-ksp_guess_type fischer",
                              !eisenstat ? "-ksp_diagonal_scale -ksp_diagonal_scale_fix" : "-pc_type eisenstat", "-ksp_sstepcg_auto_s"}) {
    SCOPED_TRACE(options);
    const Solver  cg(KSPCG, A, options), ours(KSPSSTEPCG, A, options);
    const Vectors loads = noises(A, 3);
    expectLike(A, loads, solveColumns(ours, loads), solveColumns(cg, loads));
  }
}

TEST(Columns, LoseTheirPartsInTheNullSpaceOfTheTranspose)
{
  const OwnedMat A      = laplace(20, true);
  const OwnedVec unit   = constant(A, 1.0 / 20);
  const Vec      vector = unit;
  for (const bool byVector : {false, true}) {
    Owned<MatNullSpace, MatNullSpaceDestroy> space;
    OK(MatNullSpaceCreate(PETSC_COMM_WORLD, byVector ? PETSC_FALSE : PETSC_TRUE, byVector, &vector, space.put()));
    OK(MatSetNullSpace(A, space));
    OK(MatSetTransposeNullSpace(A, space));
    const Pair pair(A, "-pc_type sor");
    Vectors    loads = noises(A, 5);
    for (const OwnedVec &b : loads) OK(VecShift(b, 3));
    const ColumnResults results = solveColumns(pair.ours, loads), cg = solveColumns(pair.cg, loads);
    for (const OwnedVec &b : loads) OK(MatNullSpaceRemove(space, b));
    expectLike(A, loads, results, cg);
  }
}

TEST(Columns, GoThroughAShellsOwnBlockOperations)
{
  static long    products, applications;
  static Mat     inner;
  const OwnedMat A        = poisson(7, 8);
  Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(A, in, out)); }, copy = [](Vec in, Vec out) { OK(VecCopy(in, out)); };
  const OwnedMat shell         = shellMatrix(A, multiply);
  const auto     multiplyBlock = [](Mat, Mat in, Mat out, void *) -> PetscErrorCode {
    OwnedMat product;
    ++products;
    OK(MatMatMult(inner, in, MAT_INITIAL_MATRIX, PETSC_DEFAULT, product.put()));
    return MatCopy(product, out, SAME_NONZERO_PATTERN);
  };
  inner    = A;
  products = applications = 0;
  OK(MatShellSetMatProductOperation(shell, MATPRODUCT_AB, nullptr, multiplyBlock, nullptr, MATDENSE, MATDENSE));
  const Solver solver(KSPSSTEPCG, shell);
  useShellPC(solver, copy);
  OK(PCShellSetMatApply(solver.pc(), [](PC, Mat in, Mat out) {
    ++applications;
    return MatCopy(in, out, SAME_NONZERO_PATTERN);
  }));
  const Vectors       loads   = noises(A, 6);
  const ColumnResults results = solveColumns(solver, loads);
  expectLike(A, loads, results, solveColumns(Solver(KSPCG, A, "-pc_type none"), loads));
  EXPECT_NEAR(products, results.steps, 10);
  EXPECT_NEAR(applications, results.steps, 10);
}

TEST(Columns, FailAsCGsDoWhenTheFirstStepsBreakDown)
{
  for (const char *pc : {"asm -pc_asm_type basic", "gamg", "gamg -mg_levels_pc_type sor"})
    for (int trial = 1; trial < 12; ++trial) {
      const OwnedMat A = laplace(16);
      OK(MatShift(A, -0.29 * trial));
      const Pair    pair(A, "-ksp_rtol 1e-11 -ksp_norm_type " + std::string(kNorms[trial % 3]) + " -pc_type " + pc);
      const Vectors loads = noises(A, 24), guesses = noises(A, trial % 2 * 24);
      EXPECT_LT(solveColumns(pair.cg, loads, guesses).reason, 0) << pc << ", " << trial;
      EXPECT_LT(solveColumns(pair.ours, loads, guesses).reason, 0) << pc << ", " << trial;
    }
}

TEST(Columns, KeepTheDMOfAnEarlierSolve)
{
  const OwnedMat P = poisson(7, 8);
  DM             grid;
  OwnedVec       b, x;
  OK(MatGetDM(P, &grid));
  OK(DMCreateGlobalVector(grid, b.put()));
  OK(VecDuplicate(b, x.put()));
  OK(VecSet(b, 1));
  Apply multiply = [&](Vec in, Vec out) {
    DM dm;
    OK(VecGetDM(in, &dm));
    EXPECT_EQ(dm, grid);
    OK(MatMult(P, in, out));
  };
  const Solver solver(KSPSSTEPCG, shellMatrix(P, multiply), "-pc_type jacobi", P);
  OK(KSPSolve(solver, b, x));
  EXPECT_GT(solveColumns(solver, noises(P, 3)).reason, 0);
}

TEST(Columns, TakeMemoryForOneBatch)
{
  const OwnedMat A         = poisson(7, 16);
  const auto     allocated = [&](int columns, const std::string &options) {
    const Solver      solver(KSPSSTEPCG, A, "-pc_type sor -ksp_rtol 1e-3 -ksp_sstepcg_fused on " + options);
    const Vectors     loads = noises(A, columns);
    const Allocations watch(sizeof(PetscScalar) * 16 * 16 * 16);
    EXPECT_GT(solveColumns(solver, loads).reason, 0);
    auto bytes = static_cast<double>(Allocations::bytes);
    MPI_Allreduce(MPI_IN_PLACE, &bytes, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD);
    return bytes;
  };
  const double one = allocated(1, ""), eight = allocated(8, ""), cap = (eight - one) / 2;
  EXPECT_GT(eight, 2 * one);
  EXPECT_LT(allocated(200, ""), 1.05 * eight);
  EXPECT_LT(allocated(8, "-ksp_matsolve_batch_size 2"), 0.5 * eight);
  EXPECT_LT(allocated(8, "-ksp_sstepcg_max_memory " + std::to_string(cap / (1 << 20))), one + cap);
}

// One rank fails each of its large allocations in turn.
TEST(Columns, EndWellWhereMemoryForTheOperatorsRunsOut)
{
  const OwnedMat      A     = poisson(7, 14);
  const Vectors       loads = noises(A, 4);
  const Pair          pair(A, "-pc_type gamg -ksp_sstepcg_fused on");
  const ColumnResults expected = solveColumns(pair.cg, loads);
  int                 failed   = 1;
  for (long failing = 0; failed; failing += 3) {
    const Solver solver(KSPSSTEPCG, A, pair.options);
    OK(KSPSetPC(solver, pair.cg.pc()));
    SCOPED_TRACE(failing);
    const Allocations watch(60000, rank() ? -1 : failing);
    expectLike(A, loads, solveColumns(solver, loads), expected);
    failed = Allocations::count > failing;
    MPI_Bcast(&failed, 1, MPI_INT, 0, PETSC_COMM_WORLD);
  }
}

} // namespace
