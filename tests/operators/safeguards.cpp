// What stands between a wrong or a useless native operator and a solve: the comparison at run time, and the reasons to give way.
#include "loaded.hpp"

namespace {

using namespace test;
using namespace sstepcg;

// The operator is Jacobi, which from a given application on is wrong by a millionth in one row of each rank.
bool agrees(Mat A, Mat P, int firstWrong)
{
  const Solver       solver(KSPCG, A, "-ksp_max_it 1", P);
  const Surroundings around(solver);
  const OwnedVec     in = constant(A, 0), out = constant(A, 0);
  const Ordering     natural;
  VerificationSpace  arrays;
  PetscInt           rows;
  int                applications = 0;
  bool               verdict;
  const auto         faulty = [&](const Scalar *from, Scalar *to) {
    OK(natural.write(from, in));
    OK(PCApply(solver.pc(), in, out));
    const PetscErrorCode code = natural.read(out, to);
    if (++applications >= firstWrong) to[5] *= 1 + 1e-6;
    return code;
  };

  OK(MatGetLocalSize(A, &rows, nullptr));
  arrays.allocate(rows);
  OK(verify(Compared::kPreconditioner, around.system, faulty, {&natural, rows, in, out}, arrays, {}, &verdict));
  return verdict;
}

constexpr int kNever = 100;

TEST(Comparison, SeesAWrongFormInAnyScalingOfAAgainstPmat)
{
  const OwnedMat plain = laplace(16);
  for (const PetscReal unit : {1e-30, 1.0, 1e30})
    for (const PetscReal spread : {1.0, 1e20})
      for (const bool inPmat : {false, true}) {
        const OwnedMat scaled = converted(plain, MATAIJ);
        const OwnedVec scale  = constant(plain, std::sqrt(unit));
        PetscInt       begin;
        OK(VecGetOwnershipRange(scale, &begin, nullptr));
        OK(VecSetValue(scale, begin + 6, std::sqrt(unit) * spread, INSERT_VALUES)); // beside the wrong row
        OK(VecAssemblyBegin(scale));
        OK(VecAssemblyEnd(scale));
        OK(MatDiagonalScale(scaled, scale, scale));
        SCOPED_TRACE(testing::Message() << unit << ' ' << spread << ' ' << inPmat);
        const Mat A = inPmat ? plain : scaled, P = inPmat ? scaled : plain;
        EXPECT_TRUE(agrees(A, P, kNever));
        EXPECT_FALSE(agrees(A, P, 1));
      }
}

TEST(Comparison, SeesAFormThatIsWrongFromItsSecondApplicationOn)
{
  const OwnedMat A = laplace(16);
  EXPECT_FALSE(agrees(A, A, 2));
}

// A point load leaves Jacobi's result zero nearly everywhere.
TEST(Comparison, TakesASampleForOneApplicationUnlessItShowsTooLittle)
{
  const OwnedMat     A = laplace(24);
  const Solver       solver(KSPCG, A, "-ksp_max_it 1");
  const Surroundings around(solver);
  const OwnedVec     in = constant(A, 0), out = constant(A, 0), z = constant(A, 0);
  const Ordering     natural;
  VerificationSpace  arrays;
  PetscInt           rows;

  OK(MatGetLocalSize(A, &rows, nullptr));
  arrays.allocate(rows);
  for (const bool everywhere : {true, false})
    for (const PetscReal factor : {1.0, 1 + 1e-6}) {
      const OwnedVec r            = constant(A, everywhere);
      int            applications = 0;
      bool           verdict;
      const auto     jacobi = [&](const Scalar *from, Scalar *to) {
        OK(natural.write(from, in));
        OK(PCApply(solver.pc(), in, out));
        OK(VecScale(out, factor));
        ++applications;
        return natural.read(out, to);
      };
      OK(VecSetValue(r, 0, 1, INSERT_VALUES));
      OK(VecAssemblyBegin(r));
      OK(VecAssemblyEnd(r));
      OK(PCApply(solver.pc(), r, z));
      OK(verify(Compared::kPreconditioner, around.system, jacobi, {&natural, rows, in, out}, arrays, {r, z}, &verdict));
      EXPECT_EQ(verdict, everywhere && factor == 1);
      EXPECT_EQ(applications, 1);
    }
}

// A second solve begins with a wide block, which a wrong interval makes overflow. The third has native operators again.
TEST(Overflow, LeavesNothingInAPreconditionersWorkVectors)
{
  const OwnedMat P        = laplace(15);
  const OwnedVec b        = noise(P);
  Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(P, in, out)); };
  const OwnedMat shell    = shellMatrix(P, multiply);
  for (const Mat A : {Mat(P), Mat(shell)})
    for (const std::string pc :
         {"gamg -mg_levels_pc_type sor", "gamg -mg_levels_pc_type sor -mg_levels_ksp_type richardson", "asm -pc_asm_type basic"}) {
      SCOPED_TRACE(pc);
      const std::string options = "-pc_use_amat 0 -pc_type " + pc;
      const Result      cg      = Solver(KSPCG, A, options, P).solve(b);
      const Solver      ours(KSPSSTEPCG, A, options + " -ksp_sstepcg_s 8 -ksp_sstepcg_fused on", P);
      expectLike(ours.solve(b), cg);
      OK(KSPSStepCGSetEigenvalues(ours, 2e-150, 1e-150));
      expectLike(ours.solve(b), cg);
      EXPECT_THAT(ours.view(), HasSubstr("a block overflowed"));
      OK(KSPSStepCGSetEigenvalues(ours, 0, 0));
      expectLike(ours.solve(b), cg);
      EXPECT_THAT(ours.view(), testing::Not(HasSubstr("preconditioner: PETSc's own")));
    }
}

// The native cycle is built before step 0, and calls PETSc's coarsest solver, which the monitor destroys.
TEST(Callback, MayDestroyThePartsOfACycleAtStepZero)
{
  const OwnedMat A = laplace(24);
  const OwnedVec b = noise(A), guess = noise(A, 2);
  const auto     replace = [](KSP self, PetscInt step, PetscReal, void *) -> PetscErrorCode {
    PC pc;
    OK(KSPGetPC(self, &pc));
    return step ? PETSC_SUCCESS : PCSetType(pc, PCJACOBI);
  };
  for (const std::string s : {"1", "4"})
    for (const Vec first : {Vec(nullptr), Vec(guess)}) {
      const std::string options = "-ksp_norm_type unpreconditioned -ksp_sstepcg_fused on -ksp_sstepcg_s " + s;
      const Solver      ours(KSPSSTEPCG, A, options + " -pc_type gamg");
      OK(KSPMonitorSet(ours, replace, nullptr, nullptr));
      expectLike(ours.solve(b, first), Solver(KSPCG, A, options).solve(b, first));
    }
}

// The last rank alone has threads, as where a launcher has bound the others to one core each.
TEST(Threads, MakeAllRanksGiveWayUnlessTheUserInsists)
{
  const OwnedMat A = poisson(7, 6);
  const Solver   solver(KSPCG, A, "-ksp_max_it 1");
  Surroundings   around(solver);
  for (const int threads : {1, 4}) {
    HostOperators forms(rank() + 1 == ranks() ? threads : 1);
    around.counts = {};
    for (const auto fused : {KSP_SSTEPCG_FUSED_AUTO, KSP_SSTEPCG_FUSED_ON, KSP_SSTEPCG_FUSED_AUTO}) {
      const char *obstacle;
      around.settings.fused = fused;
      OK(forms.begin(around.system, around.settings, &obstacle));
      EXPECT_EQ(obstacle != nullptr, (threads > 1 || PetscDefined(USE_COMPLEX)) && fused == KSP_SSTEPCG_FUSED_AUTO);
    }
    EXPECT_LE(around.counts[KSP_SSTEPCG_COUNT_REDUCTIONS], 1);
  }
}

} // namespace
