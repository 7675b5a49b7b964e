// Many short solves, as in a time loop, cost what cg's do.
#include "fixture.hpp"

#include <petsc/private/pcimpl.h>

#include <numeric>

namespace {

using namespace test;

struct Cost {
  double steps = 0, products = 0, applications = 0, reductions = 0;
};

// Stops on the 2-norm of the residual that it builds
PetscErrorCode ownTest(KSP ksp, PetscInt, PetscReal, KSPConvergedReason *reason, void *tolerance)
{
  OwnedVec  r;
  PetscReal norm;
  OK(KSPBuildResidual(ksp, nullptr, nullptr, r.put()));
  OK(VecNorm(r, NORM_2, &norm));
  *reason = norm < *static_cast<PetscReal *>(tolerance) ? KSP_CONVERGED_RTOL : KSP_CONVERGED_ITERATING;
  return PETSC_SUCCESS;
}

class Series : public testing::TestWithParam<std::string> {
protected:
  void SetUp() override
  {
    if (GetParam() == "hypre" && !PetscDefined(HAVE_HYPRE)) GTEST_SKIP() << "this PETSc has no hypre";
    owner.solve(b);
  }

  // The operators are shells that count. With `steps`, each solve's tolerance is what cg reaches in that many.
  Cost run(const std::string &type, const std::string &norm, bool own, int solves, const std::function<PetscInt(int)> &steps)
  {
    Cost  cost;
    Apply multiply = [&](Vec in, Vec out) {
      ++cost.products;
      OK(MatMult(A, in, out));
    };
    Apply apply = [&](Vec in, Vec out) {
      ++cost.applications;
      OK(PCApply(owner.pc(), in, out));
    };
    const OwnedMat shell = shellMatrix(A, multiply);
    const Solver   solver(type, shell, "-ksp_norm_type " + norm);
    PetscReal      tolerance;
    useShellPC(solver, apply);
    if (own) OK(KSPSetConvergenceTest(solver, ownTest, &tolerance, nullptr));
    for (int solve = 0; solve < solves; ++solve) {
      const OwnedVec guess = noise(A, solve + 2);
      const Solver   probe(KSPCG, A, "-ksp_convergence_test skip -ksp_norm_type " + (own ? "unpreconditioned" : norm));
      OK(VecAYPX(guess, 1e-3, solution));
      OK(KSPSetPC(probe, owner.pc()));
      OK(KSPSetTolerances(probe, 0, 0, PETSC_DEFAULT, std::max<PetscInt>(steps(solve), 1)));
      probe.solve(b, guess);
      OK(KSPGetResidualNorm(probe, &tolerance));
      tolerance *= steps(solve) ? 1.05 : 1e3;
      if (!own) OK(KSPSetTolerances(solver, 0, tolerance, PETSC_DEFAULT, PETSC_DEFAULT));
      const Result result = solver.solve(b, guess);
      --cost.products; // the test's own b - Ax
      cost.steps += static_cast<double>(result.steps);
      cost.reductions += static_cast<double>(result.reductions);
      EXPECT_GT(result.reason, 0);
    }
    return cost;
  }

  void expectCosts(const std::string &norm, bool own, int solves, const std::function<PetscInt(int)> &steps)
  {
    SCOPED_TRACE(norm + (own ? ", own test" : ""));
    const Cost   cg = run(KSPCG, norm, own, solves, steps), ours = run(KSPSSTEPCG, norm, own, solves, steps);
    const double bound        = own ? 1.15 : 1.1;
    const int    measurements = solves * ((cg.steps > 3 * solves) + (cg.steps >= 20 * solves)); // at the end of blocks, and on the way
    EXPECT_NEAR(ours.steps, cg.steps, 0.01 * cg.steps);
    EXPECT_LE(ours.products, bound * cg.products + measurements);
    EXPECT_LE(ours.applications, bound * cg.applications);
    EXPECT_TRUE(ranks() == 1 || ours.reductions <= cg.reductions)
        << ours.reductions << " against " << cg.reductions; // cg makes none on one rank
    if (!rank() && std::getenv("SSTEPCG_PRINT_COUNTS"))
      std::cout << "series " << GetParam() << ' ' << norm << ' ' << own << ' ' << solves << ' ' << ours.products / cg.products << ' '
                << ours.applications / cg.applications << ' ' << ours.reductions / cg.reductions << '\n';
  }

  // With real entries, since PETSc's GAMG of a complex Hermitian matrix is not Hermitian
  const OwnedMat A        = PetscDefined(USE_COMPLEX) ? poisson(7, 9) : laplace(PetscDefined(USE_DEBUG) ? 12 : 24);
  const OwnedVec solution = noise(A), b = image(A, solution);
  const Solver   owner{KSPCG, A, "-pc_type " + GetParam()};
};

TEST_P(Series, OfShortSolves)
{
  const auto steps = [](int solve) { return static_cast<PetscInt>(4 * harness::noise(solve)); };
  for (const std::string norm : kNorms) expectCosts(norm, false, PetscDefined(USE_DEBUG) ? 20 : 200, steps);
  expectCosts(kNorms[0], true, PetscDefined(USE_DEBUG) ? 20 : 200, steps);
}

TEST_P(Series, UnderTheProgramsOwnTest)
{
  const PetscInt longest = GetParam() == "jacobi" ? 40 : GetParam() == "hypre" ? 5 : 9;
  for (PetscInt length = 1; length <= longest; length += 1 + length / 8) expectCosts(kNorms[0], true, 1, [=](int) { return length; });
  expectCosts(kNorms[0], true, 30,
              [=](int solve) { return longest - static_cast<PetscInt>(0.5 * harness::noise(solve) * static_cast<double>(longest)); });
}

INSTANTIATE_TEST_SUITE_P(, Series, testing::Values("jacobi", kIncomplete, "gamg", PetscDefined(HAVE_HYPRE) ? "hypre" : "sor"));

// Counts PETSc's own applications of a preconditioner, which a native operator spares.
class Applications {
public:
  explicit Applications(PC pc) : pc_(pc)
  {
    count = 0;
    own   = std::exchange(pc->ops->apply, [](PC self, Vec in, Vec out) {
      ++count;
      return own(self, in, out);
    });
  }
  Applications(const Applications &)            = delete;
  Applications &operator=(const Applications &) = delete;
  ~Applications() { pc_->ops->apply = own; }

  static inline int count = 0;

private:
  static inline PetscErrorCode (*own)(PC, Vec, Vec) = nullptr;

  PC pc_;
};

const char *const kCycles[] = {"gamg", PetscDefined(HAVE_HYPRE) ? "hypre" : "gamg -mg_levels_pc_type sor"};

// The usual test's own application, to b, sets the tolerance.
TEST(SeriesWithMultigrid, LeavesNoApplicationToPETSc)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "the native operators do not switch themselves on for complex scalars";
  const OwnedMat A        = laplace(std::max(80, 40 * ranks())); // a rank with fewer rows takes longer to repay a set-up
  const OwnedVec solution = noise(A), b = image(A, solution);
  for (const std::string pc : kCycles)
    for (const char *norm : kNorms) {
      const std::string options = "-pc_type " + pc + " -ksp_norm_type " + norm;
      SCOPED_TRACE(options);
      const Solver cg(KSPCG, A, options), ours(KSPSSTEPCG, A, options);
      OK(KSPSetPC(ours, cg.pc()));
      for (int solve = 0; solve < 30; ++solve) {
        const OwnedVec guess = noise(A, solve + 2);
        OK(VecAYPX(guess, solve % 3 ? 3e-7 : 1e-10, solution));
        const Result       expected = cg.solve(b, guess);
        const Applications applications(cg.pc());
        const Result       result = ours.solve(b, guess);
        EXPECT_LE(expected.steps, 3);
        EXPECT_EQ(result.steps, expected.steps);
        EXPECT_LT(distance(result.x, expected.x), 1e-12);
        EXPECT_NEAR(static_cast<KSP>(ours)->ttol / static_cast<KSP>(cg)->ttol, 1, 1e-10);
        if (solve < 27) continue;
        EXPECT_EQ(Applications::count, 0);
      }
    }
}

// Step 0 is shown once the first block has been built. Only the native operators' comparison may have used PETSc's cycle by then.
TEST(SeriesWithMultigrid, TheSolveThatBuildsTheFormsBeginsWithThem)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "the native operators do not switch themselves on for complex scalars";
  const OwnedMat A = laplace(80);
  const OwnedVec b = noise(A);
  const Solver   ours(KSPSSTEPCG, A, "-pc_type gamg -ksp_rtol 1e-4");
  int            atFirst = 0;
  const auto     monitor = [](KSP, PetscInt step, PetscReal, void *count) -> PetscErrorCode {
    if (!step) *static_cast<int *>(count) = Applications::count;
    return PETSC_SUCCESS;
  };

  OK(KSPMonitorSet(ours, monitor, &atFirst, nullptr));
  ours.solve(b);
  ASSERT_EQ(ours.count(KSP_SSTEPCG_COUNT_ANALYSES), 0);
  for (int solve = 0; solve < 60 && !ours.count(KSP_SSTEPCG_COUNT_ANALYSES); ++solve) {
    const Applications applications(ours.pc());
    ours.solve(b);
  }
  EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_ANALYSES), 1);
  EXPECT_EQ(atFirst, 1);
}

OwnedMat withDirichletRows(PetscInt side)
{
  OwnedMat              A = poisson(7, side, false);
  std::vector<PetscInt> boundary(rank() ? 0 : side * side);
  std::iota(boundary.begin(), boundary.end(), 0);
  OK(MatSetOption(A, MAT_KEEP_NONZERO_PATTERN, PETSC_TRUE)); // newer GAMG presumes that the pattern is symmetric
  OK(MatZeroRows(A, static_cast<PetscInt>(boundary.size()), boundary.data(), 6, nullptr, nullptr));
  return A;
}

TEST(SeriesWithDirichletRows, WastesNoCycleInBriefSolves)
{
  const OwnedMat A = withDirichletRows(12);
  const OwnedVec b = constant(A, 1);
  for (const std::string pc : kCycles) {
    const Solver cg(KSPCG, A, "-pc_type " + pc), ours(KSPSSTEPCG, A);
    const Result expected = cg.solve(b);
    OK(KSPSetPC(ours, cg.pc()));
    for (int solve = 0; solve < 3; ++solve) {
      EXPECT_EQ(ours.solve(b).steps, expected.steps) << pc;
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PCAPPLIES), expected.steps + 1) << pc;
    }
  }
}

// A new preconditioner in the same object need not keep to the other rows, and nothing shows that in advance.
TEST(SeriesWithDirichletRows, BlamesThemOnceAndPresumesNothingOfThem)
{
  const OwnedMat A = withDirichletRows(12);
  const OwnedVec b = constant(A, 1);
  const Solver   ours(KSPSSTEPCG, A, "-ksp_norm_type unpreconditioned");
  ours.solve(b);
  const Result again = ours.solve(b);
  EXPECT_THAT(ours.view(), HasSubstr("Dirichlet rows were solved first"));
  EXPECT_LE(ours.count(KSP_SSTEPCG_COUNT_PCAPPLIES), again.steps + 3);

  Apply mix = [](Vec in, Vec out) {
    PetscScalar sum;
    OK(VecSum(in, &sum));
    OK(VecCopy(in, out));
    OK(VecShift(out, 1e-4 * sum));
  };
  useShellPC(ours, mix);
  const Result result = ours.solve(b);
  EXPECT_TRUE(result.reason < 0 || result.residual < 1e-7) << result.residual;
}

TEST(SeriesOfLongSolves, KeepsItsReductions)
{
  const OwnedMat A = laplace(40);
  const OwnedVec b = noise(A);
  for (const std::string pc : {"jacobi", "bjacobi"}) {
    const Solver solver(KSPSSTEPCG, A, "-pc_type " + pc);
    const Result first = solver.solve(b);
    for (int solve = 0; solve < 3; ++solve) {
      EXPECT_EQ(solver.solve(b, first.x).steps, 0); // short ones in between
      const Result result = solver.solve(b, noise(A, 2));
      EXPECT_LE(result.reductions - reductionsInPC(solver, b, solver.count(KSP_SSTEPCG_COUNT_PCAPPLIES)), result.steps / 4.0 + 6) << pc;
    }
  }
}

} // namespace
