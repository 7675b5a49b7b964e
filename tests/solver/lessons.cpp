// What one solve has had to throw away, the next does not build.
#include "fixture.hpp"

namespace {

using namespace test;

PetscInt wasted(const Solver &solver, const Result &result)
{
  return solver.count(KSP_SSTEPCG_COUNT_MATMULTS) - result.steps;
}

void setNullSpace(Mat A, bool withConstant, std::vector<Vec> vectors = {})
{
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, withConstant ? PETSC_TRUE : PETSC_FALSE, static_cast<PetscInt>(vectors.size()), vectors.data(),
                        space.put()));
  OK(MatSetNullSpace(A, space));
}

// A singular coarse solve gives z a large constant part, as this shell does. Its removal cannot wait for a block's reduction.
class LargeNullPart : public testing::Test {
protected:
  LargeNullPart()
  {
    setNullSpace(A, true);
    useShellPC(solver, apply);
  }

  const OwnedMat A = laplace(30, true);
  const OwnedVec b = image(A, noise(A));
  const Solver   solver{KSPSSTEPCG, A, "-ksp_rtol 1e-2"};
  PetscReal      part  = 1e3;
  Apply          apply = [this](Vec in, Vec out) {
    PetscScalar share;
    OK(VecDot(in, b, &share));
    OK(VecCopy(in, out));
    OK(VecShift(out, part * share));
  };
};

TEST_F(LargeNullPart, CostsOnlyTheFirstSolveABlock)
{
  solver.solve(b);
  for (int solve = 0; solve < 12; ++solve) {
    const Result result = solver.solve(b);
    EXPECT_GT(result.reason, 0);
    EXPECT_LE(wasted(solver, result), 2);
  }
}

TEST_F(LargeNullPart, IsLookedForAgainInALongSolve)
{
  OK(KSPSetTolerances(solver, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  const Result first = solver.solve(b);
  EXPECT_TRUE(first.reductions > first.steps || PetscDefined(USE_DEBUG)); // which counts only the solver's own
  part = 0;
  expectLike(solver.solve(b), first);
  const Result third = solver.solve(b);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 0.4 * third.steps);
}

// The preconditioner is linear for the first two steps of a solve, as an inner solve that starts well may be.
TEST(Lessons, AnInexactPreconditionerIsCaughtOnce)
{
  const OwnedMat A = laplace(20);
  const OwnedVec b = noise(A), weights = noise(A, 3);
  int            calls = 0;
  bool           exact = false;
  Apply          apply = [&](Vec in, Vec out) {
    OK(VecPointwiseMult(out, weights, in));
    OK(VecAYPX(out, exact || ++calls < 3 ? 0 : 0.01 * (calls % 3), in));
  };
  OK(MatShift(A, 20));
  const Solver solver(KSPSSTEPCG, A);
  useShellPC(solver, apply);
  solver.solve(b);
  for (int solve = 1; solve < 20; ++solve) {
    calls               = 0;
    const Result result = solver.solve(b);
    EXPECT_GT(result.reason, 0);
    EXPECT_LE(wasted(solver, result), solve % 8 ? 0 : 2) << solve;
  }

  exact = true;
  for (int solve = 0; solve < 9; ++solve) solver.solve(b);
  const Result healed = solver.solve(b);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 0.7 * healed.steps);
}

// Its products are in single precision, so no residual is true to the tolerance, and cg reports success all the same.
TEST(Lessons, AnInexactMatrixCostsOnlyTheFirstSolveItsRestarts)
{
  const OwnedMat A        = laplace(20);
  const OwnedVec b        = noise(A);
  Apply          multiply = [&](Vec in, Vec out) {
    PetscInt     rows;
    PetscScalar *values;
    OK(MatMult(A, in, out));
    OK(VecGetLocalSize(out, &rows));
    OK(VecGetArray(out, &values));
    for (PetscInt i = 0; i < rows; ++i) values[i] += static_cast<float>(PetscRealPart(values[i])) - PetscRealPart(values[i]);
    OK(VecRestoreArray(out, &values));
  };
  const OwnedMat shell = shellMatrix(A, multiply);
  const Solver   solver(KSPSSTEPCG, shell, "-ksp_rtol 1e-12", A);
  const Result   cg = Solver(KSPCG, shell, "-ksp_rtol 1e-12", A).solve(b), first = solver.solve(b), second = solver.solve(b);
  EXPECT_GT(first.reason, 0);
  EXPECT_LT(first.residual, 2 * cg.residual);
  expectLike(second, cg);
  EXPECT_EQ(wasted(solver, second), 0);
}

// With several ranks that is known in time only if something else is reduced first, as the look at the native operators is.
TEST(Lessons, AZeroLoadCostsNoProduct)
{
  const OwnedMat A = laplace(30);
  const Solver   solver(KSPSSTEPCG, A, ranks() == 1 ? "-ksp_sstepcg_fused off" : "-ksp_sstepcg_fused on");
  for (int solve = 0; solve < 2; ++solve) solver.solve(noise(A));
  const Result result = solver.solve(constant(A, 0));
  EXPECT_GT(result.reason, 0);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_MATMULTS), 0);
}

TEST(NullSpaceInParts, IsRemovedAsPETScRemovesIt)
{
  if (PetscDefined(USE_DEBUG)) GTEST_SKIP() << "a debug build of PETSc refuses such a null space";
  const OwnedMat A = laplace(20, true);
  const OwnedVec b = image(A, noise(A)), unit = constant(A, 1.0 / 20);
  setNullSpace(A, true, {unit}); // the constant twice
  for (const std::string options : {"-pc_type sor", "-pc_type jacobi -ksp_sstepcg_fused on", "-pc_type sor -ksp_sstepcg_backend vec"}) {
    const Result cg = solve(KSPCG, A, b, options), result = solve(KSPSSTEPCG, A, b, options);
    expectLike(result, cg);
    EXPECT_LT(distance(result.x, cg.x), 1e-6) << options;
  }
}

} // namespace
