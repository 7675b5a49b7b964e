// The same run gives the same bits; and with -ksp_sstepcg_reproducible, so does the same solve.
#include "clock.hpp"

#include <cstring>

namespace {

using namespace test;

// Whether two solves agree in every bit of x, on all ranks
bool sameBits(const Result &one, const Result &other)
{
  const PetscScalar *first, *second;
  PetscInt           rows;

  OK(VecGetLocalSize(one.x, &rows));
  OK(VecGetArrayRead(one.x, &first));
  OK(VecGetArrayRead(other.x, &second));
  int same = one.steps == other.steps && one.reason == other.reason && (!rows || std::memcmp(first, second, rows * sizeof *first) == 0);
  OK(VecRestoreArrayRead(other.x, &second));
  OK(VecRestoreArrayRead(one.x, &first));
  MPI_Allreduce(MPI_IN_PLACE, &same, 1, MPI_INT, MPI_LAND, PETSC_COMM_WORLD);
  return same;
}

// From three ranks on, PETSc's set-up of GAMG is itself not repeatable.
class Bits : public testing::TestWithParam<std::string> {
protected:
  void SetUp() override
  {
    if (GetParam() == "hypre" && (!PetscDefined(HAVE_HYPRE) || PetscDefined(USE_COMPLEX))) GTEST_SKIP() << "this PETSc has no hypre";
    if (GetParam() == "gamg" && PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "GAMG of a complex Hermitian matrix is not Hermitian";
    if (GetParam() == "gamg" && ranks() > 2) GTEST_SKIP() << "cg's bits differ from run to run too";
  }

  // GAMG would otherwise keep its first interpolation for new values, under cg too.
  static std::string options(const std::string &more = "")
  {
    return "-pc_type " + (GetParam() == "icc" ? kIncomplete : GetParam()) + " -pc_gamg_reuse_interpolation 0 -ksp_rtol 1e-11 " + more;
  }

  // Four solves, the last with new values. `ticks` gives the clock for that solver.
  static std::vector<Result> series(const std::function<Ticks(const Solver &)> &ticks)
  {
    const OwnedMat      A = laplace(std::max(64, 32 * ranks())); // a rank with fewer rows would not repay the native operators
    const Solver        solver(KSPSSTEPCG, A, options());
    const FalseClock    clock(ticks(solver));
    std::vector<Result> results;
    PetscInt            fused = 0;
    for (unsigned k = 0; k < 4; ++k) {
      if (k == 3) OK(MatShift(A, 1e-3));
      results.push_back(solver.solve(noise(A, k)));
      EXPECT_LT(results.back().residual, 1e-8);
      fused += solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS);
    }
    EXPECT_EQ(fused > 0, !PetscDefined(USE_COMPLEX));
    return results;
  }

  static void expectSame(const std::vector<Result> &results, const std::vector<Result> &expected)
  {
    for (std::size_t k = 0; k < expected.size(); ++k) EXPECT_TRUE(sameBits(results[k], expected[k])) << "solve " << k;
  }

  static Ticks stopped(const Solver &)
  {
    return [] { return 0.0; };
  }
};

TEST_P(Bits, DependOnNoClock)
{
  const std::pair<const char *, std::function<Ticks(const Solver &)>> clocks[] = {
      {"the native operators are fast", [](const Solver &solver) { return blockTimes(solver, 1, 100); }},
      {"the native operators are slow", [](const Solver &solver) { return blockTimes(solver, 100, 1); }},
      {"ever slower", [](const Solver &) -> Ticks { return [tick = 1.0]() mutable { return tick += 1; }; }},
      {"backwards", [](const Solver &) -> Ticks { return [] { return -1.0; }; }},
      {"random", [](const Solver &) -> Ticks { return [key = 1000ULL * rank()]() mutable { return harness::noise(++key); }; }}};
  const std::vector<Result> expected = series(stopped);
  for (const auto &[name, ticks] : clocks) {
    SCOPED_TRACE(name);
    expectSame(series(ticks), expected);
  }
}

// A product takes in its neighbours' entries as soon as they have come.
TEST_P(Bits, DoNotDependOnWhenMessagesArrive)
{
  if (ranks() == 1) GTEST_SKIP() << "one rank gets no messages";
  const std::vector<Result> expected = series(stopped);
  harness::emulateMessageLatency(1e-4);
  const std::vector<Result> late = series(stopped);
  harness::emulateMessageLatency(0);
  expectSame(late, expected);
}

// One KSP, each of whose solves is compared with the first of a new KSP
class Veteran {
public:
  Veteran(Mat A, const std::string &options) : A_(A), options_(options + " -ksp_sstepcg_reproducible"), solver_(KSPSSTEPCG, A, options_) {}

  // `change` holds options for this solve and the later ones.
  void expectLikeNew(Vec b, const std::string &change = "", Vec guess = nullptr)
  {
    if (!change.empty()) {
      const Options scope(options_.append(" ").append(change));
      OK(KSPSetFromOptions(solver_));
    }
    const Solver novice(KSPSSTEPCG, A_, options_);
    const Result result = solver_.solve(b, guess);
    EXPECT_TRUE(sameBits(result, novice.solve(b, guess))) << "solve " << solves_ << " with " << options_;
    EXPECT_GT(result.reason, 0) << "solve " << solves_ << " with " << options_;
    EXPECT_EQ(count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), novice.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS));
    ++solves_;
  }

  PetscInt count(KSPSStepCGCount which) const { return solver_.count(which); }

private:
  Mat         A_;
  std::string options_;
  Solver      solver_;
  int         solves_ = 0;
};

TEST_P(Bits, OfAReproducibleSolveAreANewKSPs)
{
  for (const char *variant : {"", "-ksp_sstepcg_fused on", "-ksp_sstepcg_backend vec"}) {
    const OwnedMat A = laplace(40), first = converted(A, MATAIJ);
    Veteran        veteran(A, options(variant));
    for (const unsigned seed : {1, 2, 1}) veteran.expectLikeNew(noise(A, seed));
    veteran.expectLikeNew(constant(A, 0));
    veteran.expectLikeNew(noise(A, 2), "", noise(A, 3));

    OK(MatDiagonalScale(A, constant(A, 1.5), nullptr));
    OK(MatShift(A, 1e-3));
    for (const unsigned seed : {2, 1}) veteran.expectLikeNew(noise(A, seed));
    copyValues(first, A);
    veteran.expectLikeNew(noise(A));
  }
}

// Each solve is long enough to repay the native operators. Complex scalars get them only on demand.
TEST_P(Bits, ReproducibleSolvesBuildTheFormsOnce)
{
  const OwnedMat A = laplace(96);
  Veteran        veteran(A, options(PetscDefined(USE_COMPLEX) ? "-ksp_sstepcg_fused on" : "-ksp_rtol 1e-15"));
  for (unsigned k = 0; k < 5; ++k) {
    if (k == 3) OK(MatShift(A, 1e-5));
    veteran.expectLikeNew(noise(A, k));
    EXPECT_GT(veteran.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0) << k;
    EXPECT_EQ(veteran.count(KSP_SSTEPCG_COUNT_ANALYSES), k % 3 == 0) << k;
  }
}

INSTANTIATE_TEST_SUITE_P(Equal, Bits, testing::Values("jacobi", "icc", "gamg", "hypre"), [](const auto &test) { return test.param; });

TEST(ReproducibleBits, FollowNewOptions)
{
  const OwnedMat A = laplace(40);
  Veteran        veteran(A, "-pc_type jacobi");
  for (const char *change : {"", "-ksp_rtol 0.5", "-ksp_rtol 1e-10", "-ksp_sstepcg_fused on", "-ksp_sstepcg_simd baseline", "-pc_type sor",
                             "-ksp_sstepcg_fused auto", "-ksp_sstepcg_estimator power", "-pc_type none", "-ksp_sstepcg_s 6"})
    for (const unsigned seed : {1, 2}) veteran.expectLikeNew(noise(A, seed), change);
}

// A copy of a symmetric matrix keeps one triangle, but one that follows new values keeps the layout that it had.
TEST(ReproducibleBits, ForgetALayoutForEarlierValues)
{
  const std::vector<Entry> entries = laplaceEntries(20);
  const OwnedMat           A = withBlocks(400, entries, 3), symmetric = converted(A, MATAIJ);
  const OwnedVec           scaling = noise(A);
  OK(VecScale(scaling, 1e-11));
  OK(VecShift(scaling, 1));
  OK(MatDiagonalScale(A, scaling, nullptr));

  Veteran veteran(A, "-ksp_sstepcg_fused on");
  veteran.expectLikeNew(noise(A));
  copyValues(symmetric, A);
  veteran.expectLikeNew(noise(A));
}

TEST(ReproducibleBits, ServeOtherFormats)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "a Hermitian matrix is not symmetric, as SBAIJ needs";
  for (const MatType type : {MATBAIJ, MATSBAIJ}) {
    const OwnedMat A = converted(withBlocks(900, laplaceEntries(30), 2), type);
    Veteran        veteran(A, "-ksp_rtol 1e-12 -ksp_sstepcg_fused on");
    for (unsigned k = 0; k < 4; ++k) {
      if (k == 2) OK(MatScale(A, 3));
      veteran.expectLikeNew(noise(A, k));
      EXPECT_EQ(veteran.count(KSP_SSTEPCG_COUNT_ANALYSES), k % 2 == 0) << type << ", solve " << k;
    }
  }
}

TEST(ReproducibleBits, ForgetANullSpaceAndAnAsymmetry)
{
  const OwnedMat                           singular = laplace(30, true), unsymmetric = laplace(30);
  Owned<MatNullSpace, MatNullSpaceDestroy> constants;
  const PetscInt                           rows[] = {0, 17, 450};
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, constants.put()));
  OK(MatSetNullSpace(singular, constants));
  OK(MatZeroRows(unsymmetric, rank() ? 0 : 3, rows, 1, nullptr, nullptr));

  for (const Mat A : {static_cast<Mat>(singular), static_cast<Mat>(unsymmetric)})
    for (const char *options : {"-pc_type jacobi", "-pc_type jacobi -ksp_sstepcg_fused on", "-pc_type sor"}) {
      Veteran veteran(A, options);
      for (const unsigned seed : {1, 2, 3}) veteran.expectLikeNew(image(A, noise(A, seed)));
    }
}

TEST(ReproducibleBits, HoldOnceTheOptionIsSet)
{
  const OwnedMat A = laplace(40);
  const OwnedVec b = noise(A);
  const Solver   solver(KSPSSTEPCG, A);
  for (const unsigned seed : {2, 3}) solver.solve(noise(A, seed));
  const Options scope("-ksp_sstepcg_reproducible");
  OK(KSPSetFromOptions(solver));
  EXPECT_TRUE(sameBits(solver.solve(b), solve(KSPSSTEPCG, A, b, "-ksp_sstepcg_reproducible")));
  EXPECT_THAT(solver.view(), HasSubstr("reproducible"));
}

TEST(ReproducibleBits, OverruleAutomaticS)
{
  const OwnedMat A = laplace(40);
  const OwnedVec b = noise(A);
  const Solver   solver(KSPSSTEPCG, A, "-ksp_sstepcg_auto_s -ksp_sstepcg_reproducible");
  EXPECT_TRUE(sameBits(solver.solve(b), solve(KSPSSTEPCG, A, b, "-ksp_sstepcg_reproducible")));
  EXPECT_THAT(solver.view(), HasSubstr("overrules -ksp_sstepcg_auto_s"));
}

} // namespace
