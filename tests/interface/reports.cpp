// What a user reads of a solve is true: the summary's counts, and the logged flops.
#include "fixture.hpp"

namespace {

using namespace test;

TEST(Summary, CountsAsPMPIDoes)
{
  const OwnedMat A     = poisson(7, 12);
  const OwnedVec b     = noise(A);
  long           steps = 0, reductions = 0;

  testing::internal::CaptureStdout();
  {
    const Solver solver(KSPSSTEPCG, A, "-ksp_sstepcg_summary -ksp_sstepcg_fused on");
    OK(PCApply(solver.pc(), b, image(A, b))); // PETSc ends the set-up of both at their first use
    for (int solve = 0; solve < 3; ++solve) {
      const Result result = solver.solve(b);
      steps += result.steps;
      reductions += result.reductions;
    }
  }
  const std::string text = testing::internal::GetCapturedStdout();
  EXPECT_EQ(text.empty(), rank() > 0);
  if (!rank() && !PetscDefined(USE_DEBUG)) { // where PETSc adds reductions
    EXPECT_THAT(text, HasSubstr("3 solves (0 failed), " + std::to_string(steps) + " steps, " + std::to_string(reductions) + " reductions"));
  }
  EXPECT_EQ(text.find("native operators: the matrix and the preconditioner; set up in") != std::string::npos, !rank());
}

// A block's inner products and updates add about 8s flops a row to each step.
TEST(Flops, AreNearCGs)
{
  if (!PetscDefined(USE_LOG)) GTEST_SKIP() << "this PETSc does not log";
  const OwnedMat A = poisson(27, 14);
  const OwnedVec b = noise(A);
  for (const std::string pc : {"jacobi", "bjacobi", "sor", "gamg"}) {
    const auto flops = [&](const char *type, const std::string &options) {
      const Solver   solver(type, A, ("-pc_type " + pc).append(options));
      PetscLogDouble before, after;
      solver.solve(b);
      OK(PetscGetFlops(&before));
      solver.solve(b);
      OK(PetscGetFlops(&after));
      after -= before;
      MPI_Allreduce(MPI_IN_PLACE, &after, 1, MPI_DOUBLE, MPI_SUM, PETSC_COMM_WORLD);
      return after;
    };
    const double cg = flops(KSPCG, ""), off = flops(KSPSSTEPCG, " -ksp_sstepcg_fused off"),
                 on = flops(KSPSSTEPCG, " -ksp_sstepcg_fused on");
    EXPECT_GT(off, cg) << pc;
    EXPECT_LT(off, 3 * cg) << pc;
    EXPECT_NEAR(on / off, 1, 0.25) << pc;
  }
}

} // namespace
