// Callbacks see every step as cg shows it, and the solve ends where they say.
#include "contract.hpp"
#include "trace.hpp"

namespace {

using namespace test;

class Steps : public Contract {};

TEST_P(Steps, AreCGs)
{
  OwnedMat shuffled = poisson(7, 8);
  OK(harness::shuffle(shuffled.address()));
  for (Mat matrix : {static_cast<Mat>(A), static_cast<Mat>(shuffled)}) {
    const OwnedVec rhs = noise(matrix), guess = noise(matrix, 2);
    OK(MatShift(matrix, 0.5));
    int turn = 0;
    for (const std::string pc : {"none", "jacobi", kIncomplete, "gamg"}) {
      if (PetscDefined(USE_COMPLEX) && pc == "gamg" && matrix == A) continue; // which is then not Hermitian
      for (const std::string norm : {"preconditioned", "unpreconditioned", "natural", "none -ksp_max_it 6"}) {
        const std::string options = std::string("-ksp_rtol 1e-6").append(" -pc_type ").append(pc).append(" -ksp_norm_type ").append(norm);
        const Solver      cg(KSPCG, matrix, options), ksp = solver(matrix, options);
        SCOPED_TRACE(options);
        OK(KSPSetPC(ksp, cg.pc()));
        for (int solve = 0; solve < 2; ++solve) {
          Vec start = ++turn % 3 ? nullptr : static_cast<Vec>(guess);
          // Without a preconditioner, the last steps magnify rounding, in cg too.
          Trace::of(ksp, rhs, start).expectLike(Trace::of(cg, rhs, start), pc == "none" ? 1e-3 : 1e-4);
        }
      }
    }
  }
}

TEST_P(Steps, AMonitorChangesNothingAndCostsNothing)
{
  OwnedMat shuffled = laplace(18);
  OK(harness::shuffle(shuffled.address()));
  for (Mat matrix : {static_cast<Mat>(A), static_cast<Mat>(shuffled)}) {
    for (const std::string norm : kNorms) {
      for (const char *pc : {" -pc_type jacobi", " -pc_type bjacobi"}) {
        const Solver quiet = solver(matrix, "-ksp_norm_type " + norm + pc), watched = solver(matrix, "-ksp_norm_type " + norm + pc);
        const Result result = quiet.solve(b);
        const Trace  trace  = Trace::of(watched, b);
        EXPECT_EQ(trace.seen.back().step, result.steps);
        // Newer releases of VecMDot() round by where the vectors lie in memory.
        const bool exact =
            !PetscDefined(USE_COMPLEX) && (PETSC_VERSION_LT(3, 21, 0) || GetParam().options.find("vec") == std::string::npos);
        EXPECT_LE(distance(trace.seen.back().x, result.x), exact ? 0 : 1e-13);
        for (const KSPSStepCGCount which : {KSP_SSTEPCG_COUNT_REDUCTIONS, KSP_SSTEPCG_COUNT_MATMULTS, KSP_SSTEPCG_COUNT_PCAPPLIES})
          EXPECT_TRUE(isCG() || watched.count(which) == quiet.count(which));
      }
    }
  }
}

TEST_P(Steps, TheSolveEndsWhereTheTestSays)
{
  const Trace  cg  = Trace::of(Solver(KSPCG, A), b);
  const Solver ksp = solver(A);
  PetscInt     last;
  OK(KSPSetConvergenceTest(
      ksp,
      [](KSP, PetscInt step, PetscReal, KSPConvergedReason *reason, void *context) -> PetscErrorCode {
        *reason = step == *static_cast<PetscInt *>(context) ? KSP_CONVERGED_ITS : KSP_CONVERGED_ITERATING;
        return PETSC_SUCCESS;
      },
      &last, nullptr));
  for (const PetscInt step : {50, 41, 34, 27, 10, 1}) { // each is sooner than the solves before suggest
    last                = step;
    const Result result = ksp.solve(b);
    OwnedVec     r;
    PetscReal    norm;
    OK(KSPBuildResidual(ksp, nullptr, nullptr, r.put()));
    OK(KSPGetResidualNorm(ksp, &norm));
    EXPECT_EQ(result.steps, last);
    EXPECT_EQ(result.reason, KSP_CONVERGED_ITS);
    EXPECT_LT(distance(result.x, cg.seen[last].x), 1e-9);
    EXPECT_LT(distance(r, cg.seen[last].r), 1e-6);
    EXPECT_NEAR(norm / cg.seen[last].norm, 1, 1e-6);
  }
}

TEST_P(Steps, CallbacksFindTheirStepInTheProgramsVectorAndInTheEigenvalues)
{
  const Trace  cg  = Trace::of(Solver(KSPCG, A), b);
  const Solver ksp = solver(A);
  OK(KSPSetComputeEigenvalues(ksp, PETSC_TRUE));
  OK(KSPMonitorSet(
      ksp,
      [](KSP self, PetscInt step, PetscReal, void *context) -> PetscErrorCode {
        Vec                    x;
        std::vector<PetscReal> real(step + 1), imaginary(step + 1);
        PetscInt               count;
        OK(KSPGetSolution(self, &x));
        OK(KSPComputeEigenvalues(self, step, real.data(), imaginary.data(), &count));
        EXPECT_EQ(count, step);
        EXPECT_LT(step ? distance(x, static_cast<const Trace *>(context)->seen.at(step).x) : 0, 1e-8);
        return PETSC_SUCCESS;
      },
      const_cast<Trace *>(&cg), nullptr));
  EXPECT_GT(ksp.solve(b).reason, 0);
}

TEST_P(Steps, AMonitorMayChangeTheMatrixAtStepZero)
{
  const OwnedMat changed = converted(A, MATAIJ);
  OK(MatShift(changed, 1));
  const Result expected = solve(KSPCG, changed, b, "-pc_type none");
  for (const bool hidden : {false, true}) {
    const OwnedMat shifting = converted(A, MATAIJ);
    Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(shifting, in, out)); };
    const OwnedMat shell    = shellMatrix(A, multiply);
    const Solver   ksp      = solver(hidden ? shell : shifting, "-pc_type none");
    ksp.solve(b);
    OK(KSPMonitorSet(
        ksp, [](KSP, PetscInt step, PetscReal, void *matrix) { return step ? PETSC_SUCCESS : MatShift(static_cast<Mat>(matrix), 1); },
        static_cast<Mat>(shifting), nullptr));
    const Result result = ksp.solve(b);
    expectLike(result, expected);
    EXPECT_EQ(result.steps, expected.steps);
  }
}

INSTANTIATE_TEST_SUITE_P(, Steps, testing::ValuesIn(kVariants), nameOf);

} // namespace
