// The logged flops are true. The summary is printed when a program ends, so test_summary.py has its tests.
#include "fixture.hpp"

namespace {

using namespace test;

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
