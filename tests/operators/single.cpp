// Single storage: the preconditioner takes fewer bytes, stays symmetric and near PETSc's, and stays in double where floats would spoil it.
#include "loaded.hpp"

namespace {

using namespace test;

class Single : public testing::Test {
protected:
  void SetUp() override
  {
    if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "complex scalars are never narrowed";
  }

  static OwnedMat mesh(PetscInt size, PetscInt unknowns)
  {
    OwnedMat A;
    OK(harness::createMesh(PETSC_COMM_WORLD, size, unknowns, true, A.put()));
    return A;
  }
};

struct Findings {
  PetscReal error = 0, asymmetry = 0, bytes = 0;
};

Findings examine(Mat A, const std::string &pc, bool single)
{
  const std::string options = "-ksp_max_it 1 -pc_type " + pc;
  const Solver      solver(KSPCG, A, options);
  const Options     scope(options);
  LoadedOperators   loaded(solver);
  const OwnedVec    u = noise(A, 1), v = noise(A, 2), fromU = constant(A, 0), fromV = constant(A, 0), work = constant(A, 0);
  Findings          found;
  PetscScalar       one, other, size;

  loaded.forms.single = single;
  EXPECT_TRUE(loaded.load() && loaded.passesComparison());
  for (const auto &[name, kernels] : instructionSets()) {
    loaded.forms.useKernels(*kernels);
    loaded.apply(u, fromU, work);
    EXPECT_LT(distance(work, image(A, fromU)), 1e-12) << name; // A stays double
    loaded.apply(v, fromV, work);
    OK(PCApply(solver.pc(), u, work));
    OK(VecDot(u, fromV, &one));
    OK(VecDot(v, fromU, &other));
    OK(VecDot(u, fromU, &size));
    found.error     = std::max(found.error, distance(fromU, work));
    found.asymmetry = std::max(found.asymmetry, PetscAbsScalar((one - other) / size));
  }
  found.bytes = static_cast<PetscReal>(loaded.forms.preconditioner().bytes());
  OK(MPI_Allreduce(MPI_IN_PLACE, &found.bytes, 1, MPIU_REAL, MPIU_SUM, PETSC_COMM_WORLD));
  return found;
}

TEST_F(Single, RoundsEachFormatSymmetrically)
{
  const OwnedMat matrices[] = {poisson(7, 14), mesh(14, 1), mesh(8, 3), laplace(50)};
  for (const OwnedMat &A : matrices)
    for (const std::string pc :
         {"bjacobi", "bjacobi -sub_pc_type icc -sub_pc_factor_levels 1", "gamg", PetscDefined(HAVE_HYPRE) ? "hypre" : "gamg"}) {
      SCOPED_TRACE(pc + " on matrix " + std::to_string(&A - matrices));
      const Findings narrow = examine(A, pc, true), wide = examine(A, pc, false);
      EXPECT_GT(narrow.error, 100 * wide.error);
      EXPECT_LT(narrow.error, 1e-5);
      EXPECT_LT(narrow.asymmetry, 1e-11);
      EXPECT_LT(narrow.bytes, wide.bytes);
    }
}

TEST_F(Single, LeavesRepeatedCyclesAndSORInDouble)
{
  const OwnedMat A = mesh(12, 1);
  for (const char *pc : {"gamg -pc_mg_cycle_type w -pc_gamg_coarse_eq_limit 5", "gamg -pc_mg_multiplicative_cycles 2", "sor"})
    EXPECT_LT(examine(A, pc, true).error, 1e-12) << pc;
}

TEST_F(Single, GivesWayToDoubleBeyondTheRangeOfAFloatAndFollowsNewValues)
{
  for (const PetscReal unit : {1.0, 1e60}) {
    const OwnedMat A = laplace(40);
    OK(MatScale(A, unit));
    const OwnedVec b = noise(A);
    const Solver cg(KSPCG, A, "-pc_type gamg -ksp_atol 0"), ours(KSPSSTEPCG, A, "-pc_type gamg -ksp_atol 0 -ksp_sstepcg_pc_storage single");
    for (int solve = 0; solve < 3; ++solve) {
      if (solve == 2) OK(MatShift(A, 0.01 * unit));
      expectLike(ours.solve(b), cg.solve(b));
      EXPECT_GE(ours.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), ours.count(KSP_SSTEPCG_COUNT_BLOCKS)); // from the first step on
      EXPECT_THAT(ours.view(), HasSubstr(unit > 1 ? "storage of the preconditioner: double" : "storage of the preconditioner: single"));
    }
  }
}

} // namespace
