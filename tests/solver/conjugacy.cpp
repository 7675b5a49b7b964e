// Long solves in which rounding errors add up from block to block.
#include "trace.hpp"

#include <cmath>
#include <utility>

namespace {

using namespace test;

const char *const kForms[] = {" -ksp_sstepcg_fused off", " -ksp_sstepcg_fused on", " -ksp_sstepcg_backend vec",
                              " -ksp_sstepcg_backend vec -ksp_sstepcg_fused off"};

TEST(Conjugacy, WideBlocksHoldBesideATailOfEigenvalues)
{
  for (const PetscReal sign : {1, -1}) {
    const OwnedMat A = withTail(3000, 20, 1.5), P = diagonal(std::vector<PetscReal>(3000, 1e9));
    const OwnedVec b = noise(A);
    OK(MatScale(A, sign * 1e9));
    const Result cg = solve(KSPCG, A, b, "-pc_type none");
    for (const std::string form : kForms)
      for (const std::string s : {"8", "16"}) {
        SCOPED_TRACE(s + form);
        const Solver solver(KSPSSTEPCG, A, std::string("-ksp_sstepcg_s ").append(s).append(form), P);
        const Result result = solver.solve(b);
        expectLike(result, cg);
        EXPECT_LT(result.reductions, 0.25 * cg.steps);
        EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 1.12 * cg.steps);
        EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0.005 * cg.steps);
        EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), solver.count(KSP_SSTEPCG_COUNT_PCAPPLIES) + 2) << "for fresh images";
      }
  }
}

TEST(Conjugacy, AMonitorSeesEachStepAsItIs)
{
  const OwnedMat A = withTail(600, 12, 1.6);
  const OwnedVec b = noise(A);
  for (const std::string form : kForms)
    for (const std::string norm : kNorms) {
      SCOPED_TRACE(norm + form);
      const Trace trace =
          Trace::of(Solver(KSPSSTEPCG, A, std::string("-pc_type none -ksp_sstepcg_s 8 -ksp_norm_type ").append(norm).append(form)), b);
      for (const Trace::Seen &now : trace.seen) {
        PetscReal size;
        OK(VecNorm(now.r, NORM_2, &size));
        EXPECT_NEAR(now.norm, size, 1e-3 * size) << "step " << now.step;
      }
    }
}

// Near the attainable accuracy an image is formed afresh every few steps.
TEST(Conjugacy, FreshImagesCostFewProducts)
{
  const OwnedMat A = withTail(3000, 12, 1.6);
  const Solver   solver(KSPSSTEPCG, A, "-pc_type none -ksp_rtol 1e-13");
  const Result   cg = solve(KSPCG, A, noise(A), "-pc_type none -ksp_rtol 1e-13");
  expectLike(solver.solve(noise(A)), cg);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 1.08 * cg.steps);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
}

TEST(Conjugacy, APreconditionerInSinglePrecisionGetsPlainSteps)
{
  const OwnedMat A     = withTail(1000, 12, 1.6);
  Apply          apply = [](Vec in, Vec out) {
    PetscInt     rows;
    PetscScalar *values;
    OK(VecCopy(in, out));
    OK(VecGetLocalSize(out, &rows));
    OK(VecGetArray(out, &values));
    for (PetscInt i = 0; i < rows; ++i) values[i] += static_cast<float>(PetscRealPart(values[i])) - PetscRealPart(values[i]);
    OK(VecRestoreArray(out, &values));
  };
  const Solver cg(KSPCG, A), solver(KSPSSTEPCG, A, "-ksp_sstepcg_s 16");
  useShellPC(cg, apply);
  useShellPC(solver, apply);
  const Result expected = cg.solve(noise(A));
  expectLike(solver.solve(noise(A)), expected);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 1.06 * expected.steps);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), expected.steps / 2);
}

// The second solve follows a fresh start, so it reaches that step by plain CG.
TEST(Conjugacy, ASignThatTurnsInRoundingEndsNoSolve)
{
  std::vector<PetscReal> values(200);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 1 + 0.2 * harness::noise(i);
  const OwnedMat A      = diagonal(values);
  const OwnedVec b      = noise(A);
  bool           turned = false;
  PetscReal      first;
  OK(VecNorm(b, NORM_2, &first));
  Apply apply = [&](Vec in, Vec out) {
    PetscReal size;
    OK(VecCopy(in, out));
    OK(VecNorm(in, NORM_2, &size));
    if (size < 1e-11 * first && !std::exchange(turned, true)) OK(VecScale(out, -1));
  };
  const Solver solver(KSPSSTEPCG, A, "-ksp_rtol 1e-14 -ksp_sstepcg_s 1");
  useShellPC(solver, apply);
  for (const int solve : {1, 2}) {
    SCOPED_TRACE(solve);
    turned              = false;
    const Result result = solver.solve(b);
    EXPECT_TRUE(turned);
    EXPECT_GT(result.reason, 0);
    EXPECT_LT(result.residual, 1e-13);
  }
}

// Fourth differences, which take CG more steps than they have rows
TEST(Conjugacy, ADelayedSolveIsDelayedLittleMore)
{
  const OwnedMat A = beam(200, 1, 0);
  for (const std::string pc : {"jacobi", "gamg -pc_gamg_coarse_eq_limit 10 -pc_gamg_agg_nsmooths 0 -mg_levels_ksp_max_it 1"}) {
    const Result cg = solve(KSPCG, A, noise(A), "-pc_type " + pc);
    const Solver solver(KSPSSTEPCG, A, "-pc_type " + pc);
    const Result result = solver.solve(noise(A));
    EXPECT_GT(result.reason, 0);
    EXPECT_LT(result.residual, 10 * cg.residual);
    EXPECT_LT(result.steps, 1.35 * cg.steps);
    EXPECT_TRUE(pc == "jacobi" || solver.count(KSP_SSTEPCG_COUNT_BLOCKS) < result.steps / 10) << "cycles are too dear for blocks here";
  }
}

} // namespace
