// The promise: CG's answer, for CG's operator applications, with one reduction a block.
#include "allocations.hpp"
#include "fixture.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>

namespace {

using namespace test;

// Counts the solver's own calls of MatMult() and PCApply(), and not those inside the preconditioner
struct Calls {
  PetscInt products = 0, applications = 0;
  bool     inside                           = false;
  PetscErrorCode (*multiply)(Mat, Vec, Vec) = nullptr;
  PetscErrorCode (*apply)(PC, Vec, Vec)     = nullptr;
} calls;

void watch(Mat A, PC pc)
{
  calls.multiply = std::exchange(A->ops->mult, [](Mat B, Vec in, Vec out) {
    calls.products += !calls.inside;
    return calls.multiply(B, in, out);
  });
  calls.apply    = std::exchange(pc->ops->apply, [](PC self, Vec in, Vec out) {
    ++calls.applications;
    calls.inside              = true;
    const PetscErrorCode code = calls.apply(self, in, out);
    calls.inside              = false;
    return code;
  });
}

void unwatch(Mat A, PC pc)
{
  A->ops->mult   = calls.multiply;
  pc->ops->apply = calls.apply;
}

class Counts : public testing::TestWithParam<std::tuple<bool, std::string>> {};

TEST_P(Counts, MatchCG)
{
  const auto &[varying, pc] = GetParam();
  if (pc == "hypre" && !PetscDefined(HAVE_HYPRE)) GTEST_SKIP() << "this PETSc has no hypre";
  const OwnedMat A = poisson(27, PetscDefined(USE_DEBUG) ? 12 : 24, varying);
  const OwnedVec b = constant(A, 1);
  const Solver   owner(KSPCG, A, "-pc_type " + pc);
  owner.solve(b);

  for (const std::string norm : kNorms) {
    const auto run = [&](const Solver &solver, bool watched) {
      OK(KSPSetPC(solver, owner.pc()));
      calls.products = calls.applications = 0;
      if (watched) watch(A, owner.pc());
      Result result = solver.solve(b);
      if (watched) unwatch(A, owner.pc());
      --calls.products; // the test's own b - Ax
      return result;
    };
    const Result cg      = run(Solver(KSPCG, A, "-ksp_norm_type " + norm), true);
    const Calls  cgCalls = calls;
    for (const int s : {2, 4, 8}) {
      for (const bool fused : {false, true}) {
        if (fused && pc != "none" && pc != "jacobi") continue;
        const std::string options =
            "-ksp_norm_type " + norm + " -ksp_sstepcg_s " + std::to_string(s) + " -ksp_sstepcg_fused " + (fused ? "on" : "off");
        SCOPED_TRACE(options);
        const Solver   solver(KSPSSTEPCG, A, options);
        const Result   result   = run(solver, !fused);
        const PetscInt products = solver.count(KSP_SSTEPCG_COUNT_MATMULTS), applications = solver.count(KSP_SSTEPCG_COUNT_PCAPPLIES);
        EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0, fused);
        EXPECT_TRUE(fused || calls.products == products);
        EXPECT_TRUE(fused || pc == "none" || calls.applications == applications);
        EXPECT_GT(result.reason, 0);
        EXPECT_LE(products, 1.05 * cgCalls.products + 3);
        EXPECT_LE(applications, 1.05 * cgCalls.applications + 3);
        EXPECT_LE(result.reductions - reductionsInPC(owner, b, applications), 1.0 * cg.steps / s + 7);
        EXPECT_LE(result.residual, 10 * cg.residual);
        if (!rank() && std::getenv("SSTEPCG_PRINT_COUNTS"))
          std::cout << "counts " << pc << ' ' << s << ' ' << products - cgCalls.products << ' ' << applications - cgCalls.applications
                    << ' ' << static_cast<double>(result.reductions) - 1.0 * cg.steps / s << ' ' << result.residual / cg.residual << '\n';
      }
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Poisson, Counts, testing::Combine(testing::Bool(), testing::Values("none", "jacobi", "bjacobi", "gamg", "hypre")));

// With a penalty, b's norm is all in a few rows, and the first step takes nearly all of it.
TEST(Cost, ABriefSolveBuildsLittlePastItsEnd)
{
  if (!PetscDefined(HAVE_HYPRE) || PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "this PETSc has no hypre";
  for (const PetscReal penalty : {0.0, 1e8, 1e12}) {
    const OwnedMat A = laplace(50);
    const OwnedVec b = noise(A), weights = constant(A, 0);
    for (PetscInt row = 0; row < 50; ++row) OK(VecSetValue(weights, row, penalty, INSERT_VALUES));
    OK(VecAssemblyBegin(weights));
    OK(VecAssemblyEnd(weights));
    OK(MatDiagonalSet(A, weights, ADD_VALUES));
    OK(VecAXPY(b, 1, weights));
    const Solver solver(KSPSSTEPCG, A, "-pc_type hypre");
    const Result cg = solve(KSPCG, A, b, "-pc_type hypre");
    expectLike(solver.solve(b), cg);
    EXPECT_LE(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 1.15 * cg.steps + 2) << penalty;
  }
}

TEST(Cost, ThePowerMethodStopsOnceItsBoundHasSettled)
{
  std::vector<PetscReal> values(100, 1);
  std::fill_n(values.begin(), 50, 4);
  const OwnedMat D = diagonal(values);
  const Solver   solver(KSPSSTEPCG, D, "-pc_type none -ksp_sstepcg_estimator power");
  EXPECT_LT(solver.solve(noise(D)).residual, 1e-8);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 20);
}

TEST(Cost, ASecondSolveKeepsTheInterval)
{
  const OwnedMat A = laplace(24);
  const Solver   solver(KSPSSTEPCG, A, "-pc_type sor -ksp_norm_type none -ksp_max_it 16");
  solver.solve(noise(A));
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 6); // 1 + 2 + 4 + 4 + 4 + 1 steps
  solver.solve(noise(A, 2));
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 4);
}

TEST(Cost, WorkVectorsAreFewAndTheLoopAllocatesNothing)
{
  const OwnedMat A = poisson(7, 24);
  const OwnedVec b = noise(A);
  PetscInt       rows;
  double         withPC = 0;
  PetscLogDouble used;

  OK(VecGetLocalSize(b, &rows));
  OK(PetscMallocGetCurrentUsage(&used));
  if (used == 0) GTEST_SKIP() << "needs -malloc_debug";
  for (const std::string pc : {"jacobi", "none"}) {
    const Solver solver(KSPSSTEPCG, A, "-ksp_max_it 40 -ksp_rtol 1e-30 -ksp_sstepcg_fused off -ksp_sstepcg_check_ranks 0 -pc_type " + pc);
    const Allocations allocations(32768);
    solver.solve(b);
    const double vectors =
        static_cast<double>(Allocations::bytes) / static_cast<double>((rows + 512) * sizeof(PetscScalar)); // with the padding
    EXPECT_GT(vectors, 10);
    EXPECT_LE(vectors, pc == "none" ? withPC - 0.5 : 4 * 4 + 4);
    withPC = vectors;

    // Between the first test and the last, neither PETSc's high-water mark moves nor is anything large allocated.
    OK(KSPMonitorSet(
        solver,
        [](KSP, PetscInt step, PetscReal, void *) -> PetscErrorCode {
          static PetscLogDouble first;
          static long           count;
          PetscLogDouble        peak;
          if (step) OK(PetscMallocPopMaximumUsage(0, &peak));
          else OK(PetscMallocGetCurrentUsage(&first));
          if (!step) count = Allocations::count;
          EXPECT_TRUE(!step || (peak == first && Allocations::count == count));
          if (step < 40) OK(PetscMallocPushMaximumUsage(0));
          return PETSC_SUCCESS;
        },
        nullptr, nullptr));
    EXPECT_EQ(solver.solve(b).steps, 40);
  }
}

// Its first residual lies in a small part of the spectrum that the solve before has found.
TEST(Reductions, StayFewInARepeatedSolve)
{
  for (const int points : {7, 27}) {
    const OwnedMat A = poisson(points, PetscDefined(USE_DEBUG) ? 12 : points == 7 ? 20 : 24);
    for (const std::string pc : {"bjacobi", "sor"}) {
      const Solver solver(KSPSSTEPCG, A, "-pc_type " + pc);
      for (int solve = 0; solve < 4; ++solve) {
        const Result result = solver.solve(solve % 2 ? image(A, noise(A)) : noise(A));
        EXPECT_LE(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), result.steps / 4.0 + 6) << points << ' ' << pc << ' ' << solve;
      }
    }
  }
}

} // namespace
