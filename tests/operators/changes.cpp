// Solves with the native operators switched on give cg's answer, whatever the native operators do not know and whatever has changed.
#include "fixture.hpp"

#include <numeric>
#include <regex>

namespace {

using namespace test;

// Two solvers with one preconditioner
struct Pair {
  Pair(Mat A, const std::string &options, Mat P = nullptr)
      : cg(KSPCG, A, options, P), ours(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on", P), b(image(A, noise(A)))
  {
    OK(KSPSetPC(ours, cg.pc()));
  }

  void expectSame(const std::string &form) const
  {
    const Result expected = cg.solve(b), result = ours.solve(b);
    expectLike(result, expected);
    EXPECT_NEAR(result.steps, expected.steps, 1 + expected.steps / 40.0);
    EXPECT_LT(distance(result.x, expected.x), 1e-6);
    EXPECT_THAT(ours.view(), HasSubstr(form));
  }

  Solver   cg, ours;
  OwnedVec b;
};

TEST(Changes, OptionsThatAFormDoesNotKnow)
{
  OwnedMat A = laplace(16);
  for (int shuffled = 0; shuffled < 2; ++shuffled) {
    for (const std::string options : {"-pc_type sor -pc_sor_diagonal_shift 0.5", "-pc_type sor -pc_sor_its 2"})
      Pair(A, options).expectSame("does not know its options");
    const OwnedMat blocks = converted(withBlocks(256, laplaceEntries(16), 2), MATBAIJ);
    const Pair     pair(shuffled ? blocks : A, shuffled ? "-pc_type bjacobi -sub_pc_factor_mat_ordering_type nd"
                                                        : "-pc_type bjacobi -sub_ksp_type richardson -sub_ksp_max_it 1");
    for (int solve = 0; solve < 2; ++solve) pair.expectSame(shuffled ? "no reordering" : "more than one application");
    OK(harness::shuffle(A.address()));
  }
}

TEST(Changes, NewValuesReuseAndAnotherMatrix)
{
  const std::pair<const char *, const char *> cases[] = {{"jacobi", "its diagonal"},
                                                         {"pbjacobi", "point-block"},
                                                         {"bjacobi", "incomplete factors"},
                                                         {"gamg", "multigrid cycle"},
                                                         {"gamg -pc_gamg_reuse_interpolation", "multigrid cycle"}};
  for (const auto &[pc, usual] : cases) {
    for (const std::string type : {MATAIJ, MATBAIJ}) {
      if (type == MATBAIJ && pc[0] == 'g') continue;
      SCOPED_TRACE(type + ' ' + pc);
      const OwnedMat A = converted(withBlocks(196, laplaceEntries(14), 2), type.c_str()), P = converted(A, type.c_str());
      const Pair     pair(A, std::string("-pc_type ") + pc), apart(A, std::string("-pc_type ") + pc, P);
      for (int solve = 0; solve < 2; ++solve) {
        // A new copy of a BAIJ matrix takes new factors, which are not those that PETSc reuses.
        const std::string form = solve && type == MATBAIJ && pc[0] == 'b' ? "kernel: used" : usual;
        pair.expectSame(form);
        apart.expectSame(form);
        OK(MatShift(A, 0.3));
        pair.expectSame(form);
        apart.expectSame(form);
        OK(MatShift(P, 0.2));
        OK(KSPSetReusePreconditioner(pair.cg, PETSC_TRUE));
      }
    }
  }
}

// PETSc sets nothing up again, so the finest level goes on smoothing with the first matrix. The copy that it shared is now the second's.
TEST(Changes, AnotherMatrixUnderTheSamePreconditioner)
{
  for (const std::string smoother : {"jacobi", "sor"}) {
    SCOPED_TRACE(smoother);
    const OwnedMat first = poisson(7, 9), second = poisson(7, 9); // real, since PETSc's GAMG of a complex matrix is not Hermitian
    const Pair     pair(first, "-pc_type gamg -mg_levels_pc_type " + smoother);
    OK(MatShift(second, 1));
    for (Mat A : {static_cast<Mat>(first), static_cast<Mat>(second), static_cast<Mat>(first)}) {
      OK(KSPSetOperators(pair.ours, A, first));
      pair.expectSame("multigrid cycle");
    }
  }
}

TEST(Changes, AnotherPreconditioner)
{
  const OwnedMat A = laplace(16);
  const Pair     pair(A, "-pc_type sor");
  pair.expectSame("symmetric SOR");
  OK(PCSORSetOmega(pair.cg.pc(), 1.5));
  pair.expectSame("symmetric SOR");
  OK(PCSetType(pair.cg.pc(), PCJACOBI));
  pair.expectSame("its diagonal");
}

// In turn, and each as the first change that a solver meets
TEST(Changes, ASmootherThatIsAlteredBehindItsBack)
{
  const OwnedMat                               A         = poisson(7, 10);
  const std::function<PetscErrorCode(PC, KSP)> changes[] = {
      [](PC, KSP smoother) { return KSPChebyshevSetEigenvalues(smoother, 4, 0.5); },
      [](PC, KSP smoother) { return KSPSetTolerances(smoother, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT, 5); },
      [](PC pc, KSP) { return PCMGSetCycleType(pc, PC_MG_CYCLE_W); }, [](PC, KSP smoother) { return PCSetType(smoother->pc, PCSOR); }};
  for (const auto *first = std::begin(changes); first != std::end(changes); ++first) {
    const Pair pair(A, "-pc_type gamg -pc_gamg_coarse_eq_limit 10");
    KSP        smoother;
    PetscInt   levels;
    for (int solve = 0; solve < 2; ++solve) pair.expectSame("multigrid cycle");
    OK(PCMGGetLevels(pair.cg.pc(), &levels));
    OK(PCMGGetSmoother(pair.cg.pc(), levels - 1, &smoother));
    for (const auto *change = first; change != std::end(changes); ++change) {
      OK((*change)(pair.cg.pc(), smoother));
      pair.expectSame("multigrid cycle");
      EXPECT_LT(distance(pair.ours.solve(pair.b).x, pair.cg.solve(pair.b).x), 2e-10);
    }
  }
}

// The new entry is on the last rank only.
TEST(Changes, AMatrixThatLosesItsSymmetry)
{
  if (PetscDefined(USE_COMPLEX) || ranks() > 2) GTEST_SKIP() << "only a real matrix with long diagonals is stored by its upper half";
  const OwnedMat A = laplace(24);
  const Pair     pair(A, "-ksp_max_it 12 -ksp_sstepcg_adaptive 0 -ksp_sstepcg_s 1 -ksp_sstepcg_cache_size 0.01");
  const Solver   plain(KSPSSTEPCG, A, "-ksp_max_it 12 -ksp_sstepcg_adaptive 0 -ksp_sstepcg_s 1 -ksp_sstepcg_fused off");
  for (const auto &[change, analyses] : {std::pair(0.0, 1), {2e-16, 0}, {1e-6, 1}}) {
    OK(MatAXPY(A, change, matrix(576, {{500, 501, 1}}), SUBSET_NONZERO_PATTERN));
    EXPECT_LT(distance(pair.ours.solve(pair.b).x, plain.solve(pair.b).x), 1e-12);
    EXPECT_EQ(pair.ours.count(KSP_SSTEPCG_COUNT_ANALYSES), analyses);
    EXPECT_EQ(pair.ours.view().find("upper half") != std::string::npos, change < 1e-10 || ranks() > 1);
  }
}

// Beside such a diagonal entry a whole column is below rounding, but it counts in the other rows. A first solve that is zero in those
// rows does not show it.
TEST(Changes, APenaltyInRowsWhoseColumnsStay)
{
  for (const PetscInt size : {1, 3}) {
    const OwnedMat        A = withBlocks(96 * 96, laplaceEntries(96), size);
    const OwnedVec        x = constant(A, 1), homogeneous = constant(A, 1);
    std::vector<PetscInt> rows(rank() ? 0 : 96 * size);
    std::iota(rows.begin(), rows.end(), 0);
    OK(MatSetOption(A, MAT_KEEP_NONZERO_PATTERN, PETSC_TRUE));
    OK(MatZeroRows(A, static_cast<PetscInt>(rows.size()), rows.data(), 1e35, constant(A, 0), homogeneous));
    const OwnedVec b = image(A, x);
    const Solver   solver(KSPSSTEPCG, A, "-ksp_sstepcg_fused on -ksp_sstepcg_cache_size 0.01");
    ASSERT_LT(distance(solve(KSPCG, A, b).x, x), 1e-5);
    EXPECT_GT(solver.solve(homogeneous).reason, 0);
    EXPECT_LT(distance(solver.solve(b).x, x), 1e-5) << size;
    EXPECT_THAT(solver.view(), testing::Not(HasSubstr("upper half")));
  }
}

// The rows of the wall are decoupled, and zero in b. Undamped steps leave them zero in z too, so that cg never meets the eigenvalue
// that they gained when their diagonal grew behind the preconditioner's back.
TEST(Changes, DirichletRowsThatGrowUnderAnOldPreconditioner)
{
  for (const PetscInt size : {1, 3})
    for (const std::string smoother : {"sor", "sor -mg_levels_pc_sor_its 2", "sor -mg_levels_ksp_max_it 1", "jacobi", "bjacobi"}) {
      SCOPED_TRACE(std::to_string(size) + smoother);
      const auto withWall = [&](PetscReal diagonal) {
        std::vector<Entry> entries = laplaceEntries(24);
        for (Entry &entry : entries) entry.value = entry.row < 24 || entry.column < 24 ? 0 : PetscRealPart(entry.value);
        for (PetscInt row = 0; row < 576; ++row) entries.push_back({row, row, row < 24 ? diagonal : 0.5});
        return withBlocks(576, entries, size, smoother[0] == 's' ? 0.5 : 0);
      };
      const OwnedMat P = withWall(smoother[0] == 's' ? 1e20 : 1), A = withWall(1e22);
      const Pair     pair(P, "-pc_type gamg -mg_levels_ksp_type richardson -ksp_rtol 1e-10 -mg_levels_pc_type " + smoother);
      const OwnedVec b = image(withWall(0), noise(A));
      pair.cg.solve(b);
      OK(KSPSetReusePreconditioner(pair.cg, PETSC_TRUE));
      OK(KSPSetOperators(pair.cg, A, A));
      const Result expected = pair.cg.solve(b), result = pair.ours.solve(b);
      expectLike(result, expected);
      EXPECT_EQ(distance(image(A, result.x), image(P, result.x)), 0); // as x is zero on the wall
      EXPECT_THAT(pair.ours.view(), HasSubstr("multigrid cycle"));
    }
}

// With the ranks in a 3D grid
TEST(ManyRanks, TakeCGsStepsWithFewReductions)
{
  const OwnedMat A = poisson(27, 24);
  for (const auto &[pc, form] : {std::pair("jacobi", "its diagonal"), {"bjacobi", "incomplete factors"}, {"gamg", "multigrid cycle"}}) {
    const Pair   pair(A, std::string("-pc_type ") + pc);
    const Result expected = pair.cg.solve(pair.b);
    for (int solve = 0; solve < 2; ++solve) {
      const Result result  = pair.ours.solve(pair.b);
      const int    atSetUp = !solve && pc[0] == 'g' ? 3 : 0;
      expectLike(result, expected);
      EXPECT_EQ(result.steps, expected.steps) << pc;
      // PETSc applies the preconditioner in the first steps of the first solve, and for the comparison in each. On
      // one rank, the reductions of a rank's own block cannot be told from the others.
      // A debug build of PETSc adds more, to check its arguments.
      const long ours = PetscDefined(USE_DEBUG) ? pair.ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS)
                                                : result.reductions - reductionsInPC(pair.cg, pair.b, solve ? 2 : 4);
      EXPECT_TRUE(ranks() == 1 || ours <= expected.steps / 4.0 + 6 + atSetUp) << pc << ": " << ours;
      EXPECT_THAT(pair.ours.view(), HasSubstr(form));
      if (!rank() && ranks() > 8) std::cout << pc << ": " << result.steps << " steps, " << result.reductions << " reductions\n";
    }
  }
}

// By count, on every rank: each views the solver by itself.
void expectLongRuns(Mat A, const std::string &options)
{
  const Solver solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on -ksp_sstepcg_cache_size 4 -ksp_rtol 1e-30 -ksp_max_it 6");
  const Result result = solver.solve(noise(A));
  EXPECT_LT(distance(result.x, solve(KSPCG, A, noise(A), options + " -ksp_rtol 1e-30 -ksp_max_it 6").x), 1e-10);

  const std::string text = captured([&](PetscViewer viewer) { OK(static_cast<KSP>(solver)->ops->view(solver, viewer)); }, PETSC_COMM_SELF);
  std::smatch       found;
  int               run = std::regex_search(text, found, std::regex("in runs of ([0-9]+) rows")) ? std::stoi(found[1]) : 0;
  MPI_Allreduce(MPI_IN_PLACE, &run, 1, MPI_INT, MPI_MIN, PETSC_COMM_WORLD);
  EXPECT_GE(run, 500) << options;
  if (!rank() && ranks() >= 8) std::cout << options << ": the shortest mean run has " << run << " rows\n";
}

// Each rank has 20,000 rows or more: in a 3D grid of ranks, and in an unstructured mesh.
TEST(ManyRanks, StreamTheirRowsInLongRuns)
{
  if (PetscDefined(USE_DEBUG) || (ranks() != 2 && ranks() != 8 && ranks() != 27)) GTEST_SKIP() << "it is large";
  OwnedMat A;
  if (ranks() == 27) A = poisson(7, 84);
  else OK(harness::createMesh(PETSC_COMM_WORLD, static_cast<PetscInt>(std::cbrt(20000 * ranks())) + 1, 1, true, A.put()));
  for (const char *pc : {"-pc_type jacobi", "-pc_type bjacobi", "-pc_type gamg"}) expectLongRuns(A, pc);
}

} // namespace
