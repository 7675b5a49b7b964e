// A cycle whose small levels are collapsed is still PETSc's, and sends fewer messages. tests/operators/drawn.cpp draws many more.
#include "loaded.hpp"

namespace {

using namespace test;

constexpr bool kHypre = PetscDefined(HAVE_HYPRE) && !PetscDefined(USE_COMPLEX);
const char    *kGamg  = "-ksp_max_it 1 -pc_type gamg -pc_gamg_coarse_eq_limit 10 ";

class Collapse : public testing::Test {
protected:
  void SetUp() override
  {
    if (ranks() == 1) GTEST_SKIP() << "one rank sends no messages";
  }

  // Says whether levels were collapsed. Either way, the operator must be PETSc's but for A's null space.
  static bool collapses(LoadedOperators &loaded)
  {
    const Mat      A  = loaded.system.A;
    const OwnedVec in = image(A, noise(A, 7)), z = constant(A, 0), expected = constant(A, 0), product = constant(A, 0);
    MatNullSpace   nullSpace;

    EXPECT_TRUE(loaded.load());
    OK(loaded.forms.expect(1e9));
    loaded.apply(in, z, product);
    OK(PCApply(loaded.system.ksp->pc, in, expected));
    OK(MatGetNullSpace(A, &nullSpace));
    for (Vec vector : {static_cast<Vec>(z), static_cast<Vec>(expected)})
      if (nullSpace) OK(MatNullSpaceRemove(nullSpace, vector));
    EXPECT_LT(distance(product, image(A, expected)), 1e-10);
    if (nullSpace) {
      EXPECT_LT(distance(z, expected), 1e-10);
    }
    return loaded.says("collapsed");
  }

  static bool collapses(Mat A, const std::string &options)
  {
    SCOPED_TRACE(options);
    const Solver    solver(KSPCG, A, options);
    const Options   scope(options);
    LoadedOperators loaded(solver);
    return collapses(loaded);
  }

  static OwnedMat grid(harness::Boundary boundary = harness::Boundary::kEliminated)
  {
    OwnedMat A;
    OK(harness::createPoisson(PETSC_COMM_WORLD, 7, 10, true, A.put(), boundary));
    return A;
  }
};

TEST_F(Collapse, ServesEachKindOfCycle)
{
  const OwnedMat A = grid();
  for (const char *kind : {"", "-pc_mg_cycle_type w", "-pc_mg_type additive", "-pc_mg_multiplicative_cycles 2", "-mg_levels_pc_type sor",
                           "-mg_coarse_pc_type redundant", "-pc_mg_distinct_smoothup -mg_levels_up_ksp_max_it 3"})
    EXPECT_TRUE(collapses(A, std::string(kGamg) + kind)) << kind;
  for (const char *kind : {"cycle_type V", "cycle_type W", "relax_type_all SOR/Jacobi"})
    EXPECT_TRUE(!kHypre || collapses(A, std::string("-ksp_max_it 1 -pc_type hypre -pc_hypre_boomeramg_") + kind)) << kind;
}

TEST_F(Collapse, ServesRanksWithNoRows)
{
  const OwnedMat A = matrix(900, laplaceEntries(30), rank() == 1 ? 900 : 0);
  EXPECT_TRUE(collapses(A, kGamg));
  EXPECT_TRUE(!kHypre || collapses(A, "-ksp_max_it 1 -pc_type hypre"));
}

TEST_F(Collapse, ServesASingularCoarseLevel)
{
  const OwnedMat A = grid(harness::Boundary::kNeumann);
  EXPECT_TRUE(collapses(A, kGamg)); // whose LU has a pivot that is all rounding
  EXPECT_TRUE(collapses(A, std::string(kGamg) + "-mg_coarse_pc_type svd"));
  EXPECT_TRUE(!kHypre || collapses(A, "-ksp_max_it 1 -pc_type hypre"));
}

// The coarsest solve magnifies a vector that nobody removes, and a dense row would lose the rest beside it.
TEST_F(Collapse, GivesWayToANearlySingularCoarseLevel)
{
  const OwnedMat A = grid(harness::Boundary::kNeumann);
  OK(MatSetNullSpace(A, nullptr));
  OK(MatSetTransposeNullSpace(A, nullptr));
  OK(MatShift(A, 1e-9));
  EXPECT_FALSE(collapses(A, kGamg));
}

TEST_F(Collapse, FollowsNewValues)
{
  const OwnedMat    A       = grid();
  const std::string options = std::string(kGamg) + "-pc_gamg_reuse_interpolation";
  const Solver      solver(KSPCG, A, options);
  const Options     scope(options);
  LoadedOperators   loaded(solver);
  EXPECT_TRUE(collapses(loaded));
  OK(MatShift(A, 30));
  OK(KSPSolve(solver, noise(A), loaded.model));
  EXPECT_TRUE(collapses(loaded));
}

// No matrix changes, and no object.
TEST_F(Collapse, FollowsAnotherCoarseSolve)
{
  const OwnedMat    A       = grid();
  const OwnedVec    b       = noise(A);
  const std::string options = std::string(kGamg) + "-ksp_max_it 3 -mg_coarse_pc_type redundant -ksp_sstepcg_fused on";
  const Solver      cg(KSPCG, A, options), ours(KSPSSTEPCG, A, options);
  KSP               coarse, inner;

  const Result first = cg.solve(b);
  OK(KSPSetPC(ours, cg.pc()));
  EXPECT_LT(distance(ours.solve(b).x, first.x), 1e-10);
  EXPECT_THAT(ours.view(), HasSubstr("collapsed"));
  OK(PCMGGetCoarseSolve(cg.pc(), &coarse));
  OK(PCRedundantGetKSP(coarse->pc, &inner));
  OK(PCSetType(inner->pc, PCNONE));
  const Result second = cg.solve(b);
  EXPECT_GT(distance(second.x, first.x), 1e-8);
  EXPECT_LT(distance(ours.solve(b).x, second.x), 1e-10);
}

// A cycle gives it only vectors in the range of its matrix. On any other it diverges, and PETSc never forgets that failure.
TEST_F(Collapse, DoesNotProbeAnIterativeCoarseSolve)
{
  const OwnedMat A = grid(harness::Boundary::kNeumann);
  const OwnedVec b = image(A, noise(A));
  for (const std::string inner : {"cg", "gmres"})
    expectLikeCG(A, b,
                 "-ksp_sstepcg_fused on -pc_type gamg -mg_coarse_pc_type redundant -mg_coarse_redundant_pc_type jacobi "
                 "-mg_coarse_redundant_ksp_type " +
                     inner);
}

TEST_F(Collapse, WaitsUntilItIsRepaid)
{
  const OwnedMat  A = grid();
  const Solver    solver(KSPCG, A, kGamg);
  const Options   scope(kGamg);
  LoadedOperators loaded(solver);
  ASSERT_TRUE(loaded.load());
  for (const auto &[applications, expected] : {std::pair(1.0, false), {1e4, true}, {1.0, true}, {0.0, false}}) {
    OK(loaded.forms.expect(applications));
    EXPECT_EQ(loaded.says("collapsed"), expected) << applications;
  }
}

// On the rank that has the most. The default options take each shortcut once it is repaid, which for BoomerAMG's second level takes
// hundreds of cycles. With the native operators switched on, all are taken at once.
TEST(ManyRanks, SendTwoThirdsOfCGsRoundsWithMultigrid)
{
  if (ranks() < 27) GTEST_SKIP() << "on few ranks messages cost too little to save them";
  const OwnedMat A = poisson(27, static_cast<PetscInt>(std::lround(12 * std::cbrt(ranks()))));
  const OwnedVec b = constant(A, 1);
  for (const std::string pc :
       {"gamg", kHypre ? "hypre -pc_hypre_boomeramg_coarsen_type HMIS -pc_hypre_boomeramg_interp_type ext+i" : "gamg"}) {
    const Solver cg(KSPCG, A, "-pc_type " + pc), ours(KSPSSTEPCG, A), eager(KSPSSTEPCG, A, "-ksp_sstepcg_fused on");
    const auto   rounds = [&](const Solver &solver, Result &result) {
      long count = -harness::roundCount();
      result     = solver.solve(b);
      count += harness::roundCount();
      MPI_Allreduce(MPI_IN_PLACE, &count, 1, MPI_LONG, MPI_MAX, PETSC_COMM_WORLD);
      return static_cast<double>(count) / static_cast<double>(result.steps);
    };
    Result expected = cg.solve(b), result{};
    for (const Solver *solver : {&ours, &eager}) OK(KSPSetPC(*solver, cg.pc()));
    const double theirs = rounds(cg, expected), first = rounds(ours, result);
    for (int solve = 0; solve < 8; ++solve) ours.solve(b);
    eager.solve(b);
    const double least = rounds(eager, result);
    EXPECT_EQ(result.steps, expected.steps);
    EXPECT_LE(least, theirs * 2 / 3);
    const double own = rounds(ours, result);
    expectLike(result, expected);
    EXPECT_EQ(result.steps, expected.steps);
    EXPECT_LE(own, theirs * (pc == "gamg" ? 2.0 / 3 : 0.85));
    EXPECT_EQ(result.reductions, ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS));
    EXPECT_LE(result.reductions, ours.count(KSP_SSTEPCG_COUNT_BLOCKS) + 4); // the look, the last test, and the check of the success
    if (!rank())
      std::cout << pc << ": " << own << " rounds a step, " << least << " with all shortcuts, " << first << " in the first solve, and "
                << theirs << " with cg\n";
  }
}

} // namespace
