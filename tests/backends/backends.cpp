// Every back end against the oracle `vec`, and `vec` against cg.
#include "fixture.hpp"

#include <random>

namespace {

using namespace test;

const std::string kOracle = " -ksp_sstepcg_backend vec -ksp_sstepcg_fused off";

std::string fixedSteps(int steps, int s)
{
  return " -ksp_rtol 1e-30 -ksp_max_it " + std::to_string(steps) + " -ksp_sstepcg_s " + std::to_string(s);
}

TEST(Backends, IteratesAreCGsAndTheLimitIsMetExactly)
{
  const OwnedMat A = laplace(21);
  const OwnedVec b = noise(A);
  for (const std::string pc : {"none", "jacobi", "sor"}) {
    for (const int steps : {1, 2, 5, 8, 23}) {
      const Result cg = solve(KSPCG, A, b, "-pc_type " + pc + fixedSteps(steps, 1));
      for (const int s : {1, 3, 4, 8}) {
        const Result result = solve(KSPSSTEPCG, A, b, "-pc_type " + pc + fixedSteps(steps, s).append(kOracle));
        EXPECT_EQ(result.steps, steps);
        EXPECT_EQ(result.reason, KSP_DIVERGED_ITS);
        EXPECT_LT(distance(result.x, cg.x), 1e-10) << pc << ", " << steps << " steps, s = " << s;
      }
    }
  }
}

class InstructionSet : public testing::TestWithParam<std::string> {};

TEST_P(InstructionSet, MatchesVecForEveryS)
{
  const OwnedMat    A = laplace(37);
  const OwnedVec    b = noise(A), x = noise(A);
  const std::string host = "-ksp_sstepcg_backend host -ksp_sstepcg_simd " + GetParam();
  const Solver      probe(KSPSSTEPCG, A, host);
  if (errorOf([&] { return KSPSolve(probe, b, x); }).find("not available") != std::string::npos) GTEST_SKIP() << "not on this processor";
  EXPECT_THAT(probe.view(), HasSubstr("back end: host, " + GetParam()));

  for (int s = 1; s <= KSP_SSTEPCG_MAX_S; ++s) {
    const std::string options = fixedSteps(37, s) + " -ksp_norm_type " + kNorms[s % 3] + (s % 4 == 1 ? " -pc_type none" : "") +
                                (s == 1 ? " -ksp_sstepcg_adaptive 0" : ""); // or it takes no blocks
    const Solver      vec(KSPSSTEPCG, A, options + kOracle);
    const Result      oracle = vec.solve(b);
    for (const std::string fused : {" -ksp_sstepcg_fused off", " -ksp_sstepcg_fused on", " -ksp_sstepcg_backend vec"}) {
      SCOPED_TRACE(options + fused);
      const Solver solver(KSPSSTEPCG, A, std::string(host).append(options).append(fused));
      EXPECT_LT(distance(solver.solve(b).x, oracle.x), 1e-10);
      EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_BLOCKS), vec.count(KSP_SSTEPCG_COUNT_BLOCKS));
      // AQ is updated, not multiplied, and its rounding errors grow with the cancellation in each block. From s = 5 they can reach, once in
      // these 37 steps, the size at which one plain step forms the image anew. More than that would hide a faulty kernel.
      EXPECT_LE(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), s > 4);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Host, InstructionSet, testing::Values("baseline", "avx2", "avx512"));

// Checks that the fused kernel ran, and gave the oracle's iterate
void expectFusedMatches(const Solver &solver, Mat A, const std::string &options)
{
  const OwnedVec b = noise(A);
  EXPECT_LT(distance(solver.solve(b).x, solve(KSPSSTEPCG, A, b, options + kOracle).x), 1e-10);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
}

void expectFusedMatches(Mat A, const std::string &options = fixedSteps(14, 4))
{
  expectFusedMatches(Solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on"), A, options);
}

// A diagonally dominant matrix on a random graph with edges of that reach
std::vector<Entry> randomGraph(PetscInt size, PetscInt reach, unsigned seed)
{
  std::mt19937       random(seed);
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < size; ++i) {
    entries.push_back({i, i, 0.1});
    for (auto edges = 1 + random() % 4; edges > 0; --edges) {
      const PetscInt j = (i + 1 + static_cast<PetscInt>(random() % reach)) % size;
      entries.insert(entries.end(), {{i, i, 1}, {j, j, 1}, {i, j, -1}, {j, i, -1}});
    }
  }
  return entries;
}

TEST(Fused, ServesAnyPattern)
{
  OwnedMat shuffled = poisson(27, 12);
  OK(harness::shuffle(shuffled.address()));
  expectFusedMatches(shuffled);
  expectFusedMatches(poisson(7, 13));
  expectFusedMatches(matrix(3001, randomGraph(3001, 20, 1)));
  if (PetscDefined(USE_DEBUG)) return;
  expectFusedMatches(poisson(27, 44), fixedSteps(14, 6));             // planes that are cut into strips
  expectFusedMatches(matrix(150000, randomGraph(150000, 149999, 2))); // columns beyond 16 bits
}

TEST(Fused, ServesSeveralUnknownsANode)
{
  std::vector<Entry> entries;
  for (const Entry &entry : laplaceEntries(15))
    for (PetscInt k = 0; k < 9; ++k)
      entries.push_back({3 * entry.row + k / 3, 3 * entry.column + k % 3, entry.value * (k % 4 ? 0.2 : 1.0)});
  expectFusedMatches(matrix(3 * 15 * 15, entries));
}

TEST(Fused, ServesUnsymmetricPatternsAndIsolatedRows)
{
  std::vector<Entry> entries = randomGraph(500, 30, 3);
  for (PetscInt i = 500; i < 600; ++i) entries.insert(entries.end(), {{i, i, 2}, {i, i % 7 * 70, 0}});
  expectFusedMatches(matrix(600, entries));
}

TEST(Fused, ServesUnsortedRows)
{
  if (ranks() > 1 || PetscDefined(USE_DEBUG)) GTEST_SKIP() << "only a sequential matrix of an optimised build can be unsorted";
  constexpr PetscInt       kSize = 200;
  std::vector<PetscInt>    start{0}, columns;
  std::vector<PetscScalar> values;
  for (PetscInt i = 0; i < kSize; ++i) {
    for (const PetscInt j : {i, i + 1, i - 1}) {
      if (j < 0 || j == kSize) continue;
      columns.push_back(j);
      values.emplace_back(i == j ? 2.01 : -1);
    }
    start.push_back(static_cast<PetscInt>(columns.size()));
  }
  OwnedMat A;
  OK(MatCreateSeqAIJWithArrays(PETSC_COMM_WORLD, kSize, kSize, start.data(), columns.data(), values.data(), A.put()));
  const std::string options = "-pc_type none" + fixedSteps(14, 4);
  const Solver      solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on");
  expectFusedMatches(solver, A, options);

  values[0] = 3; // behind PETSc's back
  expectFusedMatches(solver, A, options);
}

TEST(Fused, ServesEveryJacobi)
{
  const OwnedMat A = laplace(20);
  for (const char *variant : {"-pc_jacobi_type rowmax", "-pc_jacobi_type rowsum -pc_jacobi_abs", "-pc_jacobi_abs"}) {
    OK(MatShift(A, 3));
    expectFusedMatches(A, variant + fixedSteps(10, 4));
  }
}

TEST(Fused, FollowsValuesAndPatterns)
{
  const OwnedMat    A       = laplace(20);
  const std::string options = fixedSteps(14, 4);
  const Solver      solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on");
  expectFusedMatches(solver, A, options);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 1);

  OK(MatShift(A, 0.5));
  expectFusedMatches(solver, A, options);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 0);

  OK(MatAXPY(A, 1, matrix(400, {{0, 0, 1}, {9, 9, 1}, {0, 9, -1}, {9, 0, -1}}), DIFFERENT_NONZERO_PATTERN)); // on the first rank only
  expectFusedMatches(solver, A, options);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 1);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 14);
}

TEST(Fused, ServesEveryBlockOfARepeatedSolve)
{
  const OwnedMat    A       = laplace(20);
  const std::string options = fixedSteps(12, 4);
  const Solver      solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on");
  expectFusedMatches(solver, A, options);
  expectFusedMatches(solver, A, options);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 3);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 3 + 2); // the check of the copy, and the last norm
}

std::string viewOfSolve(Mat A, const std::string &options)
{
  const Solver solver(KSPSSTEPCG, A, options);
  solver.solve(noise(A));
  return solver.view();
}

TEST(Fused, SwitchesOnOnlyWhereItPays)
{
  const OwnedMat A = poisson(7, 20);
  if (PetscDefined(USE_COMPLEX)) {
    EXPECT_THAT(viewOfSolve(A, ""), HasSubstr("complex"));
    return;
  }
  EXPECT_THAT(viewOfSolve(A, ""), HasSubstr("long enough to repay"));
  EXPECT_THAT(viewOfSolve(A, "-ksp_max_it 10"), HasSubstr("too short"));
  EXPECT_THAT(viewOfSolve(A, "-ksp_sstepcg_fused off"), HasSubstr("switched off"));
  EXPECT_THAT(viewOfSolve(A, "-pc_type gamg -ksp_rtol 1e-3"), HasSubstr("too short"));
  EXPECT_THAT(viewOfSolve(converted(laplace(9), MATDENSE), ""), HasSubstr("not of the type aij"));

  std::vector<Entry> arrow = laplaceEntries(30);
  for (PetscInt i = 1; i < 900; ++i) arrow.insert(arrow.end(), {{0, i, 1e-4}, {i, 0, 1e-4}});
  EXPECT_THAT(viewOfSolve(matrix(900, arrow), ""), HasSubstr("differ too much in length"));
}

TEST(Fused, LeavesAnOverriddenProductAlone)
{
  const OwnedMat A = laplace(20);
  const OwnedVec b = noise(A);
  const Solver   used(KSPSSTEPCG, A, "-ksp_sstepcg_fused on");
  used.solve(b);

  PetscErrorCode (*shifted)(Mat, Vec, Vec) = [](Mat B, Vec in, Vec out) { return MatMultAdd(B, in, in, out); };
  OK(MatSetOperation(A, MATOP_MULT, reinterpret_cast<sstepcg::Operation>(reinterpret_cast<void (*)()>(shifted))));
  EXPECT_LT(distance(used.solve(b).x, solve(KSPCG, A, b, "").x), 1e-6);
  EXPECT_EQ(used.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0);
  expectLikeCG(A, noise(A), "-ksp_sstepcg_fused on");
  EXPECT_THAT(viewOfSolve(A, "-ksp_sstepcg_fused on"), HasSubstr("a product of its own"));
}

} // namespace
