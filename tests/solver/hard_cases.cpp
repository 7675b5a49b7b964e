// Cases that have bitten the users of other CG codes.
#include "contract.hpp"
#include "trace.hpp"

#include <numeric>
#include <random>

namespace {

using namespace test;

constexpr PetscReal kNaN = std::numeric_limits<PetscReal>::quiet_NaN();

class HardCase : public Contract {};

TEST_P(HardCase, NothingToDo)
{
  for (const std::string options : {"", "-ksp_atol 0", "-ksp_atol 0 -ksp_norm_type natural", "-ksp_atol 0 -pc_type none"}) {
    const Result result = solver(A, options).solve(constant(A, 0));
    EXPECT_GT(result.reason, 0);
    EXPECT_EQ(result.steps, 0);
    EXPECT_EQ(result.residual, 0);
  }
  const Result exact = solver(A).solve(image(A, b), b);
  EXPECT_GT(exact.reason, 0);
  EXPECT_EQ(exact.steps, 0);
  EXPECT_EQ(distance(exact.x, b), 0);
}

TEST_P(HardCase, TinyKrylovSpaces)
{
  std::vector<PetscReal> three(30);
  for (std::size_t i = 0; i < three.size(); ++i) three[i] = 1 << i % 3;
  for (const std::vector<PetscReal> &values : {std::vector<PetscReal>(30, 1), {5}, {1, 2, 7}, three}) {
    const OwnedMat D = diagonal(values);
    for (const std::string norm : kNorms)
      for (const char *pc : {" -pc_type none", " -pc_type jacobi"}) expectSolves(D, noise(D), "-ksp_norm_type " + norm + pc);
  }
  EXPECT_EQ(solver(A, "-pc_type redundant").solve(b).steps, 1);
  expectSolves(A, b, "-pc_type redundant");
}

TEST_P(HardCase, RanksWithNoRows)
{
  const OwnedMat lopsided = matrix(18 * 18, laplaceEntries(18), rank() == ranks() / 2 ? 18 * 18 : 0);
  expectLike(solver(lopsided).solve(noise(lopsided)), solve(KSPCG, A, b));
  const OwnedMat three = matrix(3, {{0, 0, 2}, {1, 1, 3}, {2, 2, 4}, {0, 2, -1}, {2, 0, -1}, {0, 1, 1}, {1, 0, 1}});
  expectSolves(three, noise(three));
}

TEST_P(HardCase, NegativeDefinite)
{
  for (const std::string pc : {"-pc_type none", "-pc_type jacobi", "-pc_jacobi_abs"}) {
    const OwnedMat minusA = converted(A, MATAIJ);
    OK(MatScale(minusA, -1));
    const Result result = solver(minusA, pc).solve(b), positive = solver(A, pc).solve(b);
    expectLike(result, positive);
    EXPECT_NEAR(result.steps, positive.steps, pc == "-pc_jacobi_abs" ? 3 : 1) << pc; // LAPACK rounds the mirrored Ritz values otherwise
    EXPECT_LE(result.reductions, positive.reductions + 4) << pc;
  }
}

TEST_P(HardCase, ExtremeScales)
{
  for (const std::string pc : {"none", "jacobi"}) {
    const std::string options  = "-ksp_atol 0 -pc_type " + pc;
    const Result      unscaled = solver(A, options).solve(b);
    for (const PetscReal scale : {1e-100, 1e-50, 1e-18, 1e18, 1e50, 1e100}) {
      SCOPED_TRACE(pc + " " + testing::PrintToString(scale));
      const OwnedMat scaledA = converted(A, MATAIJ);
      const OwnedVec scaledB = noise(A);
      OK(MatScale(scaledA, scale));
      OK(VecScale(scaledB, scale));
      for (const Result &result : {solver(scaledA, options).solve(b), solver(A, options).solve(scaledB)}) {
        expectLike(result, unscaled);
        EXPECT_LE(result.reductions, 1.1 * static_cast<double>(unscaled.reductions) + 4);
      }
    }
  }
}

TEST_P(HardCase, Penalties)
{
  for (const PetscReal penalty : {1e9, 1e30}) {
    std::vector<Entry> entries = laplaceEntries(18);
    for (PetscInt i = 0; i < 18; ++i) entries.push_back({i, i, penalty});
    const OwnedMat P = matrix(18 * 18, entries);
    for (const std::string norm : kNorms) {
      for (const char *pc : {" -pc_type jacobi", " -pc_type bjacobi"}) {
        SCOPED_TRACE(penalty);
        expectSolves(P, b, "-ksp_norm_type " + norm + pc);
        SCOPED_TRACE(norm + pc);
        const OwnedVec    lifted  = image(P, b); // the penalty rows dominate b - Ax, so compare the solutions
        const std::string options = "-ksp_norm_type " + norm + pc;
        const Result      result = solver(P, options).solve(lifted), cg = solve(KSPCG, P, lifted, options);
        EXPECT_GT(result.reason, 0);
        EXPECT_LE(result.steps, 1.3 * cg.steps + 3); // rounding in those rows steers both solvers
        EXPECT_LE(distance(result.x, b), 10 * distance(cg.x, b));
      }
    }
    if (penalty < 1e10) expectSolves(P, b, "-pc_type none");
  }
}

// The preconditioner is that of a smaller penalty. It leaves errors in x far below the tolerance, which the penalty makes larger than b.
TEST_P(HardCase, NoFalseFailureBesideAPenalty)
{
  const auto penalised = [](PetscReal penalty) {
    std::vector<Entry> entries = laplaceEntries(18);
    for (PetscInt i = 0; i < 18; ++i) entries.push_back({i, i, penalty});
    return matrix(18 * 18, entries);
  };
  const OwnedMat P = penalised(1e40);
  for (const PetscReal penalty : {1e42, 1e43, 1e44}) {
    const OwnedMat raised = penalised(penalty);
    for (const std::string options : {"-ksp_rtol 1e-12 -pc_type jacobi", "-ksp_rtol 1e-12 -pc_type bjacobi"}) {
      const Result cg = Solver(KSPCG, raised, options, P).solve(b), result = solver(raised, options, P).solve(b);
      ASSERT_GT(cg.reason, 0);
      EXPECT_GT(result.reason, 0) << penalty << ' ' << options;
      EXPECT_LT(distance(result.x, cg.x), 1e-6) << penalty << ' ' << options;
    }
  }
}

TEST_P(HardCase, NeumannWithoutANullSpace)
{
  const OwnedMat N = laplace(18, true);
  for (const char *pc : {"-pc_type none", "-pc_type jacobi", "-pc_type sor"}) expectSolves(N, image(N, noise(N)), pc);
  const Result inconsistent = solver(N, "-ksp_max_it 500").solve(constant(N, 1));
  EXPECT_LT(inconsistent.reason, 0);
}

TEST_P(HardCase, NoFalseSuccess)
{
  const auto expectHonest = [](const Result &result, KSPConvergedReason fitting) {
    if (result.reason > 0) EXPECT_LT(result.residual, 1e-6);
    else EXPECT_THAT(result.reason, AnyOf(fitting, KSP_DIVERGED_ITS, KSP_DIVERGED_DTOL));
  };
  for (const PetscReal shift : {-0.3, -4.0, -9.0}) {
    const OwnedMat indefinite = converted(A, MATAIJ);
    OK(MatShift(indefinite, shift));
    const Result result = solver(indefinite, "-pc_type none").solve(b), cg = solve(KSPCG, indefinite, b, "-pc_type none");
    expectHonest(result, KSP_DIVERGED_INDEFINITE_MAT);
    EXPECT_EQ(result.reason, cg.reason);
  }
  expectHonest(solver(A, "-ksp_max_it 300 -pc_type sor -pc_sor_local_forward").solve(b), KSP_DIVERGED_INDEFINITE_PC);

  const OwnedVec signs = noise(A, 5);
  const Solver   ksp   = solver(A, "-ksp_max_it 300");
  Apply          apply = [&](Vec in, Vec out) { OK(VecPointwiseMult(out, signs, in)); };
  OK(VecShift(signs, 0.4));
  useShellPC(ksp, apply);
  expectHonest(ksp.solve(b), KSP_DIVERGED_INDEFINITE_PC);
}

// KSPCG stops only if the scalars are real.
TEST_P(HardCase, APreconditionerWithANegativeEigenvalue)
{
  const OwnedVec signs = constant(A, 1);
  Apply          apply = [&](Vec in, Vec out) { OK(VecPointwiseMult(out, signs, in)); };
  OK(VecSetValue(signs, 100, -1, INSERT_VALUES));
  OK(VecAssemblyBegin(signs));
  OK(VecAssemblyEnd(signs));
  const Solver ksp = solver(A), cg(KSPCG, A);
  for (const Solver *each : {&ksp, &cg}) useShellPC(*each, apply);
  const Result result = ksp.solve(b), expected = cg.solve(b);
  EXPECT_EQ(result.reason, expected.reason);
  if (expected.reason > 0) expectLike(result, expected);
}

TEST_P(HardCase, WrongIntervals)
{
  for (const char *bounds : {"0,1", "0,20", "1.5,2", "0,1e-200", "0,1e200"})
    expectSolves(A, b, std::string("-ksp_sstepcg_eigenvalues ") + bounds);

  for (const PetscReal factor : {1e3, 1e-3, 1e60, -1.0}) {
    PetscReal scale    = 1;
    Apply     multiply = [&](Vec in, Vec out) { // changes unseen
      OK(MatMult(A, in, out));
      OK(VecScale(out, scale));
    };
    const Solver ksp    = solver(shellMatrix(A, multiply), "-pc_type none");
    const Result first  = ksp.solve(b);
    scale               = factor;
    const Result second = ksp.solve(b);
    expectLike(second, first);
    EXPECT_LE(second.reductions, 1.1 * static_cast<double>(first.reductions) + 4) << factor;
  }
}

TEST_P(HardCase, NaNsStopAtOnceAndLeaveNoTrace)
{
  const Result cg        = solve(KSPCG, A, b);
  const auto   expectNaN = [](const Result &result, PetscInt steps) {
    EXPECT_THAT(result.reason, AnyOf(KSP_DIVERGED_NANORINF, KSP_DIVERGED_PC_FAILED));
    EXPECT_LE(result.steps, steps);
  };
  const OwnedMat poisoned = converted(A, MATAIJ);
  const OwnedVec bad      = noise(A);
  const Solver   ksp      = solver(poisoned);
  expectLike(ksp.solve(b), cg);

  OK(VecAXPY(bad, 1, image(matrix(18 * 18, {{300, 300, kNaN}}), b)));
  expectNaN(ksp.solve(bad), 0);
  expectLike(ksp.solve(b), cg);

  OK(MatAXPY(poisoned, 1, matrix(18 * 18, {{300, 301, kNaN}}), SUBSET_NONZERO_PATTERN));
  expectNaN(ksp.solve(b), 1);
  OK(MatCopy(A, poisoned, SAME_NONZERO_PATTERN));
  expectLike(ksp.solve(b), cg);

  for (const int failing : {0, 2, 9, 10}) {
    int   call  = 0;
    Apply apply = [&](Vec in, Vec out) { OK(VecCopy(call++ == failing ? bad : in, out)); };
    useShellPC(ksp, apply);
    expectNaN(ksp.solve(b), failing + 1);
    expectLike(ksp.solve(b), solve(KSPCG, A, b, "-pc_type none"));
  }
}

TEST_P(HardCase, IteratingFarPastConvergence)
{
  for (const PetscReal shift : {2.0, 10.0, 1e3}) {
    const OwnedMat easy = converted(A, MATAIJ);
    OK(MatShift(easy, shift));
    for (const std::string pc : {"none", "jacobi"}) {
      const Result result = solver(easy, "-ksp_norm_type none -ksp_max_it 500 -pc_type " + pc).solve(b);
      EXPECT_TRUE(isCG() || result.reason > 0) << result.reason;
      EXPECT_LT(result.residual, 1e-14);
    }
  }
}

// As in many of PETSc's examples: the rows are replaced and the columns are not, and cg converges all the same.
TEST_P(HardCase, DirichletRowsThatBreakTheSymmetry)
{
  const OwnedMat        rows = poisson(7, 8, false);
  std::vector<PetscInt> boundary(rank() ? 0 : 32);
  std::iota(boundary.begin(), boundary.end(), 0);
  OK(MatZeroRows(rows, static_cast<PetscInt>(boundary.size()), boundary.data(), 6, nullptr, nullptr));
  const OwnedVec rhs = constant(rows, 1);

  for (const std::string options :
       {"-pc_type jacobi", "-pc_type jacobi -ksp_sstepcg_s 2", "-pc_type sor", "-pc_type sor -ksp_norm_type natural"}) {
    SCOPED_TRACE(options);
    const Result cg   = solve(KSPCG, rows, rhs, options + " -ksp_rtol 1e-5");
    const Solver ours = solver(rows, options + " -ksp_rtol 1e-5");
    EXPECT_GT(cg.reason, 0);
    for (int repeat = 0; repeat < 2; ++repeat) {
      const Result result = ours.solve(rhs);
      EXPECT_GT(result.reason, 0);
      EXPECT_LE(result.steps, cg.steps + 1);
      EXPECT_LE(result.residual, 10 * cg.residual);
      if (isCG()) continue;
      EXPECT_THAT(ours.view(), HasSubstr("Dirichlet rows were solved first"));
      EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
    }
  }

  // With any other cause, the steps are cg's own.
  PetscInt local;
  OK(VecGetLocalSize(rhs, &local));
  OK(MatAXPY(rows, 1, matrix(512, {{200, 201, 0.2}}, local), DIFFERENT_NONZERO_PATTERN));
  const Result cg   = solve(KSPCG, rows, rhs, "-ksp_rtol 1e-5");
  const Solver ours = solver(rows, "-ksp_rtol 1e-5");
  for (int repeat = 0; repeat < 2; ++repeat) {
    const Result result = ours.solve(rhs);
    EXPECT_EQ(result.steps, cg.steps);
    EXPECT_LT(distance(result.x, cg.x), 1e-10);
  }
  if (isCG()) return;
  EXPECT_THAT(ours.view(), HasSubstr("not symmetric"));
  EXPECT_LE(ours.count(KSP_SSTEPCG_COUNT_MATMULTS), cg.steps + 1);
}

// The first step takes nearly all of the residual, so plain steps follow it before any block could show the asymmetry.
TEST_P(HardCase, AnUnsymmetricMatrixNearTheIdentity)
{
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < 200; ++i) entries.insert(entries.end(), {{i, i, 1 + 1e-4 * (i % 7)}, {i, (i + 1) % 200, 1e-4}});
  const OwnedMat    near    = matrix(200, entries);
  const OwnedVec    rhs     = noise(near);
  const std::string options = "-pc_type none -ksp_rtol 1e-11";
  Trace::of(solver(near, options), rhs).expectLike(Trace::of(Solver(KSPCG, near, options), rhs));
}

// Chebyshev's polynomials spend half of their interval on it.
TEST_P(HardCase, AnIsolatedEigenvalue)
{
  std::vector<PetscReal> values(600, 2.0);
  for (std::size_t i = 1; i < values.size(); ++i) values[i] = 1.002 / 2 + std::cos(static_cast<PetscReal>(i) * PETSC_PI / 600) / 2;
  const OwnedMat D      = diagonal(values);
  const OwnedVec rhs    = noise(D);
  const Solver   ours   = solver(D, "-pc_type none -ksp_sstepcg_s 8");
  const Result   result = ours.solve(rhs);
  expectLike(result, solve(KSPCG, D, rhs, "-pc_type none"));
  if (isCG()) return;
  EXPECT_THAT(ours.view(), HasSubstr("fitted to Ritz values"));
  EXPECT_LE(result.reductions, 0.5 * result.steps); // plain CG makes 2
}

// No one basis suits both the residuals in which they are back and those in which they are not.
TEST_P(HardCase, EigenvaluesFarFromTheOthers)
{
  for (const PetscReal far : {3, 5, -4}) {
    std::vector<PetscReal> values(3000);
    for (std::size_t i = 0; i < values.size(); ++i)
      values[i] = std::copysign(1.001 / 2 + std::cos(static_cast<PetscReal>(i) * PETSC_PI / 3000) / 2, far);
    values[0]             = far;
    const OwnedMat D      = diagonal(values);
    const OwnedVec rhs    = noise(D);
    const Solver   ours   = solver(D, "-pc_type none");
    const Result   result = ours.solve(rhs);
    expectLike(result, solve(KSPCG, D, rhs, "-pc_type none"));
    if (isCG()) return;
    EXPECT_LE(result.reductions, 0.8 * result.steps) << far; // plain CG makes 2
    EXPECT_LE(ours.count(KSP_SSTEPCG_COUNT_MATMULTS), 1.2 * result.steps) << far;
  }
}

TEST_P(HardCase, ANonlinearSmootherWastesOneShortBlock)
{
  const std::string options = "-pc_type gamg -mg_levels_ksp_type cg";
  const Solver      ours    = solver(A, options);
  const Result      result  = ours.solve(b);
  expectLike(result, solve(KSPCG, A, b, options));
  if (isCG()) return;
  EXPECT_LE(ours.count(KSP_SSTEPCG_COUNT_MATMULTS), result.steps + 2);
}

// A factorisation of the matrix as it was before a few entries grew: the Krylov space is exhausted in a few steps.
TEST_P(HardCase, NearlyExactPreconditioners)
{
  for (const auto &[count, growth, rtol] : {std::tuple(2, 1e8, "1e-12"), {3, 4e3, "1e-14"}, {0, 0, "1e-16"}, {5, 1e-6, "1e-13"}}) {
    std::vector<Entry> entries = laplaceEntries(18);
    for (PetscInt k = 0; k < count; ++k) entries.push_back({5 + 67 * k, 5 + 67 * k, growth});
    const OwnedMat    grown   = matrix(324, entries);
    const std::string options = std::string("-pc_type redundant -ksp_rtol ") + rtol;
    const Solver      ours    = solver(grown, options, A);
    for (unsigned seed = 1; seed < 4; ++seed) {
      const Result cg = Solver(KSPCG, grown, options, A).solve(noise(A, seed)), result = ours.solve(noise(A, seed));
      EXPECT_GT(result.reason, 0);
      EXPECT_LE(result.steps, seed == 1 ? cg.steps + 12 : 1.5 * cg.steps + 4); // the first solve finds it out
      EXPECT_LE(result.residual, 100 * std::max(cg.residual, 1e-14));
    }
  }
}

TEST_P(HardCase, NonlinearPreconditioners)
{
  for (const std::string inner : {"cg -ksp_ksp_max_it 3", "cg -ksp_ksp_max_it 10", "gmres -ksp_ksp_max_it 5"}) {
    const std::string options = "-pc_type ksp -ksp_pc_type jacobi -ksp_ksp_type " + inner;
    const Solver      ours    = solver(A, options);
    for (unsigned seed = 1; seed < 4; ++seed) {
      const Result cg = solve(KSPCG, A, noise(A, seed), options), result = ours.solve(noise(A, seed));
      EXPECT_GT(result.reason, 0);
      EXPECT_LE(result.steps, seed == 1 ? 1.4 * cg.steps + 3 : cg.steps + 1) << inner; // the first solve finds out
    }
  }
}

TEST_P(HardCase, SingularSystemsWithNoSolution)
{
  for (const PetscInt side : {4, 5, 6, 7, 9, 12, 16}) {
    const OwnedMat N = laplace(side, true);
    for (const std::string norm : kNorms) {
      for (const char *pc : {" -pc_type none", " -pc_type jacobi", " -pc_type sor"}) {
        const std::string options = "-ksp_max_it 1000 -ksp_divtol 1e100 -ksp_norm_type " + norm + pc;
        const Result      cg = solve(KSPCG, N, constant(N, 1), options), result = solver(N, options).solve(constant(N, 1));
        EXPECT_TRUE(result.reason < 0 || cg.reason > 0) << side << options << ": " << result.residual;
      }
    }
  }
}

INSTANTIATE_TEST_SUITE_P(, HardCase, testing::ValuesIn(kVariants), nameOf);

TEST(BlockSizeLimiter, ShortensOnAGradedSpectrumAndSaysSo)
{
  std::vector<PetscReal> values(100);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 0.001 + static_cast<PetscReal>(i) * std::pow(0.8, 99 - static_cast<int>(i));
  const OwnedMat D = diagonal(values);
  const Solver   solver(KSPSSTEPCG, D, "-pc_type none");
  const Result   result = solver.solve(noise(D));
  EXPECT_LT(result.residual, 2e-8);
  EXPECT_LT(result.steps, 1.25 * solve(KSPCG, D, noise(D), "-pc_type none").steps);
  EXPECT_THAT(solver.view(), testing::ContainsRegex("blocks shortened [0-9]+ times, last because the .* steps of plain CG"));
}

// A first solve misses the isolated eigenvalue, so the second meets it in a wide block. It then makes the norm leap for single steps.
TEST(BlockSizeLimiter, ASpikeAfterLostConjugacyIsNoDivergence)
{
  constexpr PetscInt     kNoticed = 8; // the second block shows what the first has lost
  std::vector<PetscReal> values(200), norms(1000);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = i ? static_cast<PetscReal>(i) / 200 : 1e10;
  const OwnedMat D = diagonal(values);
  const OwnedVec b = constant(D, 1);
  OK(VecSetValue(b, 0, 0, INSERT_VALUES));
  OK(VecAssemblyBegin(b));
  OK(VecAssemblyEnd(b));
  const auto second = [&](PetscReal divergence) {
    const Solver   solver(KSPSSTEPCG, D, "-pc_type none -ksp_sstepcg_fused off");
    const OwnedVec touched = constant(D, 1e-8);
    OK(VecAXPY(touched, 1, b));
    solver.solve(b);
    const auto limit = [](KSP ksp, PetscInt step, PetscReal, void *factor) {
      return KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, step < kNoticed ? 1e30 : *static_cast<PetscReal *>(factor), PETSC_DEFAULT);
    };
    OK(KSPMonitorSet(solver, limit, &divergence, nullptr));
    OK(KSPSetResidualHistory(solver, norms.data(), static_cast<PetscInt>(norms.size()), PETSC_TRUE));
    return solver.solve(touched);
  };

  const Result    unlimited = second(1e30);
  const PetscReal peak      = *std::max_element(norms.begin() + kNoticed, norms.end()) / norms[0];
  ASSERT_GT(peak, 100);
  const Result limited = second(0.99 * peak);
  EXPECT_GT(limited.reason, 0);
  EXPECT_EQ(limited.steps, unlimited.steps);
  EXPECT_LT(limited.residual, 1e-6);
}

// Blocks bear a small slip of the preconditioner, and return after a large one.
TEST(BlockSizeLimiter, LengthensAgainWhenTroubleHasPassed)
{
  const OwnedMat A = laplace(60);
  for (const PetscReal slip : {1e-9, 1e-6}) {
    const Solver solver(KSPSSTEPCG, A);
    int          call  = 0;
    Apply        apply = [&](Vec in, Vec out) {
      OK(VecCopy(in, out));
      if (++call == 21) OK(VecAXPY(out, slip, noise(A, 3)));
    };
    useShellPC(solver, apply);
    expectLike(solver.solve(noise(A)), solve(KSPCG, A, noise(A), "-pc_type none"));
    EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS) > 0, slip > 1e-8) << slip;
    EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FINAL_S), 4);
  }
}

// A beam: the fourth differences make the blocks lose digits that CG keeps.
TEST(BlockSizeLimiter, ReplacementKeepsCGsAccuracyForEveryS)
{
  const OwnedMat A            = beam(120, 1e3, 1e-2);
  const Result   cg           = solve(KSPCG, A, noise(A), "-ksp_rtol 1e-16");
  PetscInt       replacements = 0;
  // Adaptive blocks mostly prevent the drift, which fixed ones have to mend.
  for (const std::string s : {"2", "4", "8", "16", "4 -ksp_sstepcg_adaptive 0", "6 -ksp_sstepcg_adaptive 0"}) {
    const Solver solver(KSPSSTEPCG, A, "-ksp_rtol 1e-16 -ksp_sstepcg_s " + s);
    const Result result = solver.solve(noise(A));
    if (s.size() <= 2) EXPECT_LT(result.residual, 10 * cg.residual) << "s = " << s;
    else EXPECT_TRUE(result.reason < 0 || result.residual < 100 * cg.residual) << "s = " << s;
    replacements += solver.count(KSP_SSTEPCG_COUNT_REPLACEMENTS);
  }
  EXPECT_GT(replacements, 0);
}

class RandomSpectrum : public testing::TestWithParam<int> {};

// Uniform, geometric or clustered eigenvalues, some with outliers, on unevenly loaded ranks
TEST_P(RandomSpectrum, IsSolvedAsByCG)
{
  std::mt19937    random(GetParam());
  const auto      uniform    = [&] { return std::uniform_real_distribution<PetscReal>()(random); };
  const PetscInt  size       = 2 * (10 + static_cast<PetscInt>(random() % 150));
  const PetscReal condition  = std::pow(10, 0.3 + 3.7 * uniform());
  const auto      kind       = random() % 3;
  const auto      eigenvalue = [&] {
    if (kind == 0) return 1 + condition * uniform();
    return kind == 1 ? std::pow(condition, uniform())
                     : std::pow(condition, static_cast<PetscReal>(random() % 4) / 3) * (1 + 0.1 * uniform());
  };
  std::vector<Entry> entries;
  for (PetscInt i = 0, j = size - 1; i < j; ++i, --j) { // rotated in pairs, so that Jacobi is not exact
    const PetscReal a = eigenvalue() * (random() % 200 ? 1 : 30), d = eigenvalue(), c = std::cos(3 * uniform()), s = std::sqrt(1 - c * c);
    entries.insert(entries.end(),
                   {{i, i, c * c * a + s * s * d}, {j, j, s * s * a + c * c * d}, {i, j, c * s * (a - d)}, {j, i, c * s * (a - d)}});
  }
  const auto     border = [&](PetscInt r) { return size * r * r / (static_cast<PetscInt>(ranks()) * ranks()); };
  const OwnedMat A      = matrix(size, entries, border(rank() + 1) - border(rank()));
  const OwnedVec b      = noise(A, GetParam());

  std::string options = "-ksp_sstepcg_s " + std::to_string(1 + random() % KSP_SSTEPCG_MAX_S);
  options.append(" -ksp_norm_type ").append(kNorms[random() % 3]).append(random() % 2 ? " -pc_type none" : "");
  options.append(random() % 2 ? " -ksp_sstepcg_fused on" : "");
  SCOPED_TRACE(options);
  const Result result = solve(KSPSSTEPCG, A, b, options), cg = solve(KSPCG, A, b, options);
  EXPECT_GT(result.reason, 0);
  EXPECT_LE(result.steps, 1.5 * cg.steps + 3);
  EXPECT_LE(result.residual, 10 * std::max(cg.residual, 1e-8));
}

INSTANTIATE_TEST_SUITE_P(Seeds, RandomSpectrum, testing::Range(0, 60));

} // namespace
