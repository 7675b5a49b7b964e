// A success is measured. These tests put an error into one product, which leaves a gap between the solver's r and b - Ax, as drift would.
#include "fixture.hpp"

namespace {

using namespace test;

class Gap : public testing::TestWithParam<std::string> {
protected:
  // A solve in which the product with that number, counted from 1, is wrong by that share of its size
  Result solveWithSlip(const Solver &solver, int call, PetscReal share)
  {
    slipAt   = call;
    slip     = share;
    products = 0;
    return solver.solve(b);
  }

  Solver solver(const std::string &options) const { return {KSPSSTEPCG, shell, GetParam() + ' ' + options, A}; }

  const OwnedMat A = laplace(40);
  const OwnedVec b = noise(A), error = noise(A, 7);
  int            products = 0, slipAt = 0;
  PetscReal      slip     = 0;
  Apply          multiply = [this](Vec in, Vec out) {
    PetscReal size;
    OK(MatMult(A, in, out));
    if (++products != slipAt) return;
    OK(VecNorm(out, NORM_INFINITY, &size));
    OK(VecAXPY(out, slip * size / 4, error));
  };
  const OwnedMat shell = shellMatrix(A, multiply);
};

TEST_P(Gap, IsClosedBeforeASuccessInEveryNorm)
{
  for (const std::string norm : kNorms)
    for (const std::string replacement : {"0", "1"}) {
      const std::string options =
          std::string("-ksp_rtol 1e-11 -ksp_sstepcg_residual_replacement ").append(replacement).append(" -ksp_norm_type ").append(norm);
      SCOPED_TRACE(options);
      const Solver ours   = solver(options);
      const Result result = solveWithSlip(ours, 6, 1e-7), cg = solve(KSPCG, A, b, options);
      EXPECT_GT(result.reason, 0);
      EXPECT_LT(result.residual, 3 * cg.residual);
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_REPLACEMENTS), 1);
      EXPECT_LT(result.steps, (replacement == "1" ? 1.15 : 1.7) * cg.steps) << "on the way, a replacement costs few steps";
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS) > 0, replacement == "1") << "and a plain step joins the directions to it";
    }
}

TEST_P(Gap, IsClosedUnderTheProgramsOwnTest)
{
  const Solver ours = solver("-ksp_norm_type unpreconditioned -ksp_rtol 0.1");
  PetscReal    tolerance;
  OK(VecNorm(b, NORM_2, &tolerance));
  tolerance *= 1e-11;
  const auto test = [](KSP, PetscInt, PetscReal norm, KSPConvergedReason *reason, void *bound) -> PetscErrorCode {
    *reason = norm < *static_cast<PetscReal *>(bound) ? KSP_CONVERGED_ATOL : KSP_CONVERGED_ITERATING;
    return PETSC_SUCCESS;
  };
  OK(KSPSetConvergenceTest(ours, test, &tolerance, nullptr));
  const Result result = solveWithSlip(ours, 6, 1e-7);
  EXPECT_GT(result.reason, 0);
  EXPECT_LT(result.residual, 2e-11);
}

TEST_P(Gap, DoesNotOutlastATestThatPassesAtOneStep)
{
  const Solver ours = solver("-ksp_sstepcg_residual_replacement 0");
  const auto   test = [](KSP, PetscInt step, PetscReal, KSPConvergedReason *reason, void *) -> PetscErrorCode {
    *reason = step == 200 ? KSP_CONVERGED_RTOL : KSP_CONVERGED_ITERATING;
    return PETSC_SUCCESS;
  };
  OK(KSPSetConvergenceTest(ours, test, nullptr, nullptr));
  const Result result = solveWithSlip(ours, 6, 1e-7);
  EXPECT_GT(result.reason, 0);
  EXPECT_EQ(result.steps, 200);
  EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_REPLACEMENTS), 1);
}

// A block's inner steps are tested after a replacement that follows it, by norms from before. Here A grows just as r is replaced.
TEST_P(Gap, ThatAReplacementClosedDoesNotPassByTheOldNorm)
{
  struct Watch {
    const int &products;
    int        replacedAt = 0; // the number of that product
    PetscReal  bound      = 0; // the first norm shown after it
  };
  const auto test = [](KSP ksp, PetscInt, PetscReal norm, KSPConvergedReason *reason, void *data) {
    Watch   &watch = *static_cast<Watch *>(data);
    PetscInt replaced;
    OK(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_REPLACEMENTS, &replaced));
    if (replaced && !watch.replacedAt) {
      watch.replacedAt = watch.products;
      watch.bound      = norm;
    }
    *reason = replaced && norm <= watch.bound ? KSP_CONVERGED_ATOL : KSP_CONVERGED_ITERATING;
    return PetscErrorCode{PETSC_SUCCESS};
  };
  const Apply slipping = multiply;

  for (const std::string norm : kNorms) {
    Watch watch{products};
    for (const bool grows : {false, true}) {
      const Solver ours = solver("-ksp_rtol 1e-11 -ksp_norm_type " + norm);
      multiply          = [&](Vec in, Vec out) {
        slipping(in, out);
        if (grows && products >= watch.replacedAt) OK(VecScale(out, 1.5));
      };
      OK(KSPSetConvergenceTest(ours, test, &watch, nullptr));
      const Result result = solveWithSlip(ours, 6, 1e-7);
      EXPECT_GT(result.reason, 0) << norm;
      EXPECT_LT(result.residual, 0.05) << norm;
    }
  }
}

TEST_P(Gap, AtTheLastStepAllowedIsNoSuccess)
{
  const std::string      options = "-ksp_rtol 1e-11 -ksp_sstepcg_residual_replacement 0";
  const Solver           free    = solver(options);
  std::vector<PetscReal> norms(1000);
  OK(KSPSetResidualHistory(free, norms.data(), 1000, PETSC_TRUE));
  solveWithSlip(free, 6, 1e-7);
  const auto passed = std::find_if(norms.begin(), norms.end(), [&](PetscReal norm) { return norm < 1e-11 * norms[0]; }) - norms.begin();

  const Result result = solveWithSlip(solver(options + " -ksp_max_it " + std::to_string(passed)), 6, 1e-7);
  EXPECT_EQ(result.reason, KSP_DIVERGED_ITS);
  EXPECT_EQ(result.steps, passed);
}

TEST_P(Gap, WithinTheToleranceIsLeftAlone)
{
  const Solver ours = solver("-ksp_rtol 1e-5");
  EXPECT_EQ(solveWithSlip(ours, 6, 1e-8).steps, solve(KSPCG, A, b, "-ksp_rtol 1e-5").steps);
  EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_REPLACEMENTS), 0);
}

TEST_P(Gap, ThatRoundingLeavesCGTooIsLeftAlone)
{
  const Solver ours   = solver("-ksp_rtol 1e-18");
  const Result result = ours.solve(b), cg = solve(KSPCG, A, b, "-ksp_rtol 1e-18");
  EXPECT_GT(result.reason, 0);
  EXPECT_LT(result.steps, 1.15 * cg.steps);
  EXPECT_LT(result.residual, 5 * cg.residual);
}

// Its square overflows, or underflows.
TEST_P(Gap, IsClosedWhereItCannotBeMeasured)
{
  for (const PetscReal scale : {1e170, 1e-170}) {
    const OwnedVec scaled = noise(A);
    OK(MatScale(A, scale));
    OK(VecScale(scaled, scale));
    slipAt              = products + 6;
    slip                = 1e-7;
    const Result result = solver("-ksp_rtol 1e-11").solve(scaled);
    OK(MatScale(A, 1 / scale));
    EXPECT_GT(result.reason, 0);
    EXPECT_LT(residual(A, b, result.x), 1e-10);
  }
}

// With no test, the same steps are taken and nothing is measured.
TEST_P(Gap, CostsAnEasySolveTwoProductsAndOneReduction)
{
  const Solver tested = solver("-ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,2");
  tested.solve(b); // PETSc ends its set-up here, with reductions
  const Result      result = tested.solve(b);
  const PetscInt    blocks = tested.count(KSP_SSTEPCG_COUNT_BLOCKS);
  const std::string steps  = std::to_string(4 * (blocks + 1)); // with the block whose reduction brought the last norm
  const Solver      fixed  = solver("-ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,2 -ksp_norm_type none -ksp_max_it " + steps);
  OK(KSPSetPC(fixed, tested.pc()));
  const Result bare = fixed.solve(b);
  EXPECT_GT(result.reason, 0);
  EXPECT_EQ(tested.count(KSP_SSTEPCG_COUNT_MATMULTS), fixed.count(KSP_SSTEPCG_COUNT_MATMULTS) + 2);
  EXPECT_EQ(tested.count(KSP_SSTEPCG_COUNT_PCAPPLIES), fixed.count(KSP_SSTEPCG_COUNT_PCAPPLIES));
  EXPECT_EQ(result.reductions, bare.reductions + 2); // a shell's step 0 is tested alone too
}

INSTANTIATE_TEST_SUITE_P(, Gap, testing::Values("", "-ksp_sstepcg_backend vec", "-ksp_sstepcg_backend vec -ksp_sstepcg_fused off"));

// Two entries of x decide what rounding leaves, and one probe of it can miss that by far.
TEST(GapBesideASpring, CausesFewRestarts)
{
  int               restarted = 0;
  const std::string options   = "-ksp_norm_type unpreconditioned -ksp_divtol 1e30";
  for (PetscInt i = 0; i < 399; i += 2) {
    std::vector<Entry> entries = laplaceEntries(20);
    entries.insert(entries.end(), {{i, i, 1e10}, {i + 1, i + 1, 1e10}, {i, i + 1, -1e10}, {i + 1, i, -1e10}});
    const OwnedMat A = matrix(400, entries);
    const Solver   solver(KSPSSTEPCG, A, options);
    solver.solve(constant(A, 1));
    restarted += solver.count(KSP_SSTEPCG_COUNT_REPLACEMENTS) > 0;
  }
  EXPECT_LT(restarted, 40) << "of 200; a single probe restarts a third";
}

// Beside stiff links, b - Ax has a part in the null space far above the rounding of b. No step could remove it from a replaced r.
TEST(GapInASingularSystem, IsClosedOutsideTheNullSpace)
{
  std::vector<Entry> entries = laplaceEntries(20, true);
  for (PetscInt i = 45; i < 55; ++i) entries.insert(entries.end(), {{i, i, 1e8}, {i + 1, i + 1, 1e8}, {i, i + 1, -1e8}, {i + 1, i, -1e8}});
  const OwnedMat A = matrix(400, entries);
  const OwnedVec b = noise(A), error = image(laplace(20, true), noise(A, 7));
  int            products = 0;
  Apply          multiply = [&](Vec in, Vec out) {
    OK(MatMult(A, in, out));
    ++products;
    if (products == 6 || products == 30) OK(VecAXPY(out, 1e-3, error)); // the first only refuses its block
  };
  const OwnedMat                           shell = shellMatrix(A, multiply);
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatNullSpaceRemove(space, b));
  OK(MatSetNullSpace(shell, space));
  const Solver solver(KSPSSTEPCG, shell, "-ksp_rtol 1e-12", A);
  const Result result = solver.solve(b);
  EXPECT_GT(result.reason, 0);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_REPLACEMENTS), 0);
  EXPECT_LT(result.residual, 2e-5);
}

} // namespace
