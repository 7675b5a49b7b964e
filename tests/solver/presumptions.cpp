// What PETSc allows a program to do, and a solver might presume that it does not.
#include "contract.hpp"

namespace {

using namespace test;

class Presumption : public Contract {};

OwnedMat chain(MPI_Comm comm, PetscReal diagonal)
{
  std::vector<Entry> entries;
  OwnedMat           A;
  for (PetscInt i = 0; i < 400; ++i) {
    entries.push_back({i, i, diagonal});
    if (i) entries.insert(entries.end(), {{i, i - 1, -1}, {i - 1, i, -1}});
  }
  OK(harness::assemble(comm, PETSC_DECIDE, 400, entries, A.put()));
  return A;
}

TEST_P(Presumption, TheKSPsCommunicatorNeedNotBeTheVectors)
{
  if (PetscDefined(USE_DEBUG)) GTEST_SKIP() << "a debug build refuses this";
  const Options scope("-pc_type jacobi -ksp_rtol 1e-8" + under("") + GetParam().options);
  for (const auto &[ofKSP, ofMatrix] : {std::pair(PETSC_COMM_WORLD, PETSC_COMM_SELF), std::pair(PETSC_COMM_SELF, PETSC_COMM_WORLD)}) {
    const OwnedMat         own = chain(ofMatrix, 2.01 + (ofMatrix == PETSC_COMM_SELF ? rank() : 0));
    const OwnedVec         rhs = noise(own), x = constant(own, 0);
    Owned<KSP, KSPDestroy> ksp;
    OK(KSPCreate(ofKSP, ksp.put()));
    OK(KSPSetOperators(ksp, own, own));
    OK(KSPSetFromOptions(ksp));
    OK(KSPSolve(ksp, rhs, x));
    EXPECT_LT(residual(own, rhs, x), 1e-7);
  }
}

TEST_P(Presumption, AShellMayReplaceItsOutputsArrayOrKeepItsInput)
{
  if (isCG() && PETSC_VERSION_GE(3, 21, 0)) GTEST_SKIP() << "there cg's first work vector refuses it";
  OwnedVec   kept;
  const auto replacing = [&](const Apply &apply) {
    return [&, apply](Vec in, Vec out) {
      const OwnedVec result = constant(A, 0);
      PetscScalar   *fresh;
      PetscInt       rows;
      apply(in, result);
      OK(VecGetLocalSize(in, &rows));
      OK(PetscMalloc1(rows, &fresh));
      OK(VecReplaceArray(out, fresh));
      OK(VecCopy(result, out));
      OK(PetscObjectReference(object(in)));
      *kept.put() = in;
    };
  };
  Apply     multiply = replacing([&](Vec in, Vec out) { OK(MatMult(A, in, out)); }),
            apply    = replacing([](Vec in, Vec out) { OK(VecAXPBY(out, 0.5, 0, in)); });
  PetscReal before, after;
  {
    const Solver ksp = solver(shellMatrix(A, multiply));
    useShellPC(ksp, apply);
    const OwnedVec x = noise(A, 2);
    OK(KSPSetInitialGuessNonzero(ksp, PETSC_TRUE));
    OK(KSPSolve(ksp, b, x));
    EXPECT_LT(residual(A, b, x), 1e-7);
    OK(VecNorm(kept, NORM_1, &before));
  }
  OK(VecScale(kept, 2)); // which has outlived the solver
  OK(VecNorm(kept, NORM_INFINITY, &after));
  EXPECT_GT(after, 0);
  EXPECT_LE(after, 2 * before);
}

TEST_P(Presumption, AShellMayLeaveRowsOfItsOutputAlone)
{
  std::vector<Entry> mask(324);
  for (PetscInt i = 0; i < 324; ++i) mask[i] = {i, i, i % 7 ? 1.0 : 0.0};
  const OwnedMat masking      = matrix(324, mask);
  const OwnedVec rhs          = image(masking, b);
  const auto     freeRowsOnly = [&](Vec from, Vec out) {
    const PetscScalar *values;
    PetscScalar       *to;
    PetscInt           begin, end;
    OK(VecGetOwnershipRange(out, &begin, &end));
    OK(VecGetArrayRead(from, &values));
    OK(VecGetArray(out, &to));
    for (PetscInt i = begin; i < end; ++i)
      if (i % 7) to[i - begin] = values[i - begin];
    OK(VecRestoreArray(out, &to));
    OK(VecRestoreArrayRead(from, &values));
  };
  Apply multiply = [&](Vec in, Vec out) { freeRowsOnly(image(A, in), out); }, apply = freeRowsOnly;
  for (const std::string options : {"", "-ksp_rtol 1e-15", "-ksp_sstepcg_eigenvalues 0,1e-200"}) {
    const Solver ksp = solver(shellMatrix(A, multiply), options);
    useShellPC(ksp, apply);
    for (int solve = 0; solve < 2; ++solve) {
      const OwnedVec x = constant(A, 0);
      OK(KSPSolve(ksp, rhs, x));
      EXPECT_LT(distance(image(masking, image(A, x)), rhs), 1e-7) << options;
    }
  }
}

#if PETSC_VERSION_GE(3, 23, 0)
TEST_P(Presumption, GhostsNeedNotAscend)
{
  const OwnedMat  usual = laplace(18);
  Mat             inside, outside, local, reversed;
  const PetscInt *ghosts;
  PetscInt        rows, count, *descending;
  OwnedMat        B;
  if (ranks() == 1) GTEST_SKIP() << "for several ranks";
  OK(MatMPIAIJGetSeqAIJ(usual, &inside, &outside, &ghosts));
  OK(MatGetSize(outside, &rows, &count));
  OK(PetscMalloc1(count, &descending));
  std::reverse_copy(ghosts, ghosts + count, descending);
  OK(MatDuplicate(inside, MAT_COPY_VALUES, &local));
  OK(MatCreateSeqAIJ(PETSC_COMM_SELF, rows, count, std::min<PetscInt>(count, 4), nullptr, &reversed));
  for (PetscInt i = 0; i < rows * count; ++i) {
    PetscScalar value;
    OK(MatGetValue(outside, i / count, i % count, &value));
    if (value != PetscScalar(0)) OK(MatSetValue(reversed, i / count, count - 1 - i % count, value, INSERT_VALUES));
  }
  OK(MatAssemblyBegin(reversed, MAT_FINAL_ASSEMBLY));
  OK(MatAssemblyEnd(reversed, MAT_FINAL_ASSEMBLY));
  OK(MatCreateMPIAIJWithSeqAIJ(PETSC_COMM_WORLD, 324, 324, local, reversed, descending, B.put()));
  const Solver ksp = solver(B);
  expectLike(ksp.solve(b), solve(KSPCG, A, b));
  EXPECT_TRUE(GetParam().options.find("fused on") == std::string::npos || ksp.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0);
}
#endif

// These end in errors, after which PETSc does not free everything.
class PresumptionErrors : public Contract {};

TEST_P(PresumptionErrors, AnUnassembledMatrixIsRefused)
{
  const Solver ksp = solver(A, "-pc_type none");
  PetscInt     first;
  ksp.solve(b);
  OK(MatGetOwnershipRange(A, &first, nullptr));
  OK(MatSetValue(A, first, first, 1, ADD_VALUES));
  EXPECT_THAT(errorOf([&] { return KSPSolve(ksp, b, noise(A)); }), HasSubstr("unassembled"));
}

#if PETSC_VERSION_LT(3, 26, 0)
TEST_P(PresumptionErrors, DiagonalScalingIsRefused)
{
  const Solver ksp = solver(A);
  OK(PCSetDiagonalScale(ksp.pc(), constant(A, 2)));
  EXPECT_THAT(errorOf([&] { return KSPSolve(ksp, b, noise(A)); }), HasSubstr("does not support diagonal scaling"));
}
#endif

INSTANTIATE_TEST_SUITE_P(, Presumption, testing::ValuesIn(kVariants), nameOf);
INSTANTIATE_TEST_SUITE_P(, PresumptionErrors, testing::ValuesIn(kVariants), nameOf);

} // namespace
