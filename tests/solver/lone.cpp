// A KSP's only solve, and the lean steps that serve where blocks would not pay.
#include "fixture.hpp"

namespace {

using namespace test;

TEST(Lean, TakesCGsStepsWithTwoReductionsEachAtAnSOfOne)
{
  const OwnedMat A = laplace(40);
  const OwnedVec b = noise(A);
  for (const char *norm : kNorms)
    for (const std::string pc : {"jacobi", "bjacobi -ksp_sstepcg_fused on"}) {
      const std::string options = "-ksp_sstepcg_s 1 -pc_type " + pc + " -ksp_norm_type " + norm;
      SCOPED_TRACE(options);
      const Solver ours(KSPSSTEPCG, A, options);
      const Result result = ours.solve(b), cg = solve(KSPCG, A, b, options);
      expectLike(result, cg);
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), result.steps);
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_MATMULTS), result.steps);
      EXPECT_LE(result.reductions, 2 * result.steps + 5);
      EXPECT_THAT(ours.view(), HasSubstr("lean steps of plain CG, as s is 1"));
    }
}

TEST(Lean, ServesASmootherOfAFewSteps)
{
  const OwnedMat    A       = laplace(20);
  const OwnedVec    b       = noise(A);
  const std::string options = "-ksp_norm_type none -ksp_max_it 4";
  const Solver      ours(KSPSSTEPCG, A, options);
  EXPECT_LT(distance(ours.solve(b).x, solve(KSPCG, A, b, options).x), 1e-13);
  EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 4);
  EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PCAPPLIES), 4);
}

TEST(LoneCycle, IsNativeFromTheFirstBlockIfTheToleranceRepaysIt)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "complex scalars have native operators only on request";
  const OwnedMat A = poisson(27, 20);
  const OwnedVec b = noise(A);
  for (const bool tight : {false, true}) {
    const std::string options = std::string("-pc_type gamg -ksp_rtol ") + (tight ? "1e-8" : "1e-1");
    const Solver      ours(KSPSSTEPCG, A, options);
    expectLike(ours.solve(b), solve(KSPCG, A, b, options));
    EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), tight ? ours.count(KSP_SSTEPCG_COUNT_BLOCKS) : 0);
    EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_ANALYSES), tight);
  }
  const Solver idle(KSPSSTEPCG, A, "-pc_type gamg");
  EXPECT_EQ(idle.solve(constant(A, 0)).steps, 0);
  EXPECT_EQ(idle.count(KSP_SSTEPCG_COUNT_ANALYSES), 0);
}

} // namespace
