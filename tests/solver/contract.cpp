// What a program may expect of KSPCG.
#include "contract.hpp"
#include "trace.hpp"

#include <petscdmda.h>
#include <petsctao.h>
#include <petscts.h>

namespace {

using namespace test;

TEST_P(Contract, NormsAreTheOnesAskedFor)
{
  for (const std::string norm : kNorms) {
    const Solver ksp    = solver(A, "-ksp_rtol 1e-5 -ksp_norm_type " + norm);
    const Result result = ksp.solve(b);
    OwnedVec     r = image(A, result.x), z = constant(A, 0);
    PetscScalar  square;
    PetscReal    reported;
    OK(VecAYPX(r, -1.0, b));
    OK(PCApply(ksp.pc(), r, z));
    OK(VecDot(norm == "preconditioned" ? z : r, norm == "unpreconditioned" ? r : z, &square));
    OK(KSPGetResidualNorm(ksp, &reported));
    EXPECT_NEAR(reported / PetscSqrtReal(PetscAbsScalar(square)), 1, 1e-6) << norm;
  }
  KSPNormType type;
  OK(KSPGetNormType(solver(A), &type));
  EXPECT_EQ(type, KSP_NORM_PRECONDITIONED);
}

TEST_P(Contract, NonzeroGuess)
{
  const OwnedVec guess = noise(A, 2);
  expectLike(solver(A).solve(b, guess), Solver(KSPCG, A).solve(b, guess));
}

TEST_P(Contract, KSPGuess)
{
  const Solver ksp = solver(A, "-ksp_guess_type fischer");
  EXPECT_GT(ksp.solve(b).steps, 20);
  OK(VecScale(b, 2));
  const Result again = ksp.solve(b);
  EXPECT_LE(again.steps, 4);
  EXPECT_LT(again.residual, 1e-7);
}

TEST_P(Contract, TransposedSolve)
{
  const OwnedVec x = constant(A, 0);
  OwnedMat       transpose;
  OK(KSPSolveTranspose(solver(A), b, x));
  OK(MatTranspose(A, MAT_INITIAL_MATRIX, transpose.put()));
  EXPECT_LT(residual(transpose, b, x), 1e-7);
}

TEST_P(Contract, MatSolve)
{
  OwnedMat  B, X, R;
  PetscInt  rows;
  PetscReal norm;
  OK(VecGetLocalSize(b, &rows));
  OK(MatCreateDense(PETSC_COMM_WORLD, rows, PETSC_DECIDE, PETSC_DETERMINE, 3, nullptr, B.put()));
  OK(MatSetRandom(B, nullptr));
  OK(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, X.put()));
  OK(KSPMatSolve(solver(A), B, X));
  OK(MatMatMult(A, X, MAT_INITIAL_MATRIX, PETSC_DEFAULT, R.put()));
  OK(MatAXPY(R, -1.0, B, SAME_NONZERO_PATTERN));
  OK(MatNorm(R, NORM_FROBENIUS, &norm));
  EXPECT_LT(norm, 1e-5);
}

TEST_P(Contract, NullSpaces)
{
  for (const std::string kind : {"constant", "vector", "function"}) {
    for (const std::string pc : {"none", "jacobi", "gamg -mg_coarse_pc_type svd"}) {
      SCOPED_TRACE(std::string(kind).append(" ").append(pc));
      const OwnedMat                           N    = laplace(18, true);
      const OwnedVec                           unit = constant(N, 1.0 / 18), rhs = image(N, noise(N));
      Vec                                      vector = unit;
      Owned<MatNullSpace, MatNullSpaceDestroy> space;
      OK(MatNullSpaceCreate(PETSC_COMM_WORLD, kind == "constant" ? PETSC_TRUE : PETSC_FALSE, kind == "vector", &vector, space.put()));
      if (kind == "function")
        OK(MatNullSpaceSetFunction(
            space,
            [](MatNullSpace, Vec v, void *) {
              PetscScalar mean;
              OK(VecMean(v, &mean));
              return VecShift(v, -mean);
            },
            nullptr));
      OK(MatSetNullSpace(N, space));

      const Solver ksp    = solver(N, "-pc_type " + pc);
      const Result result = ksp.solve(rhs), cg = solve(KSPCG, N, rhs, "-pc_type " + pc);
      expectLike(result, cg);
      EXPECT_LT(distance(result.x, cg.x), 1e-5); // so x has no constant part either
      if (isCG() || kind == "function") continue;
      const bool others = pc.find("gamg") == 0; // GAMG's smoothers remove the null space too
      EXPECT_LE(others ? ksp.count(KSP_SSTEPCG_COUNT_REDUCTIONS) : result.reductions,
                cg.steps / 4 + 7 + (others && ksp.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) ? 3 : 0));
    }
  }
}

TEST_P(Contract, ANullSpaceThatIsNone)
{
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatSetNullSpace(A, space));
  EXPECT_LT(distance(solver(A, "-pc_type none -ksp_rtol 1e-6").solve(b).x, solve(KSPCG, A, b, "-pc_type none -ksp_rtol 1e-6").x), 1e-4);

  // Now z itself has no part in it, and only a block's later columns show that A does not annihilate it.
  const Solver cg(KSPCG, A, "-pc_type none -ksp_max_it 8"), ours = solver(A, "-pc_type none -ksp_max_it 8");
  OK(MatSetNullSpace(A, nullptr));
  ours.solve(b); // which finds an interval, so that the next begins with a wide block
  OK(MatSetNullSpace(A, space));
  OK(MatNullSpaceRemove(space, b));
  EXPECT_LT(distance(ours.solve(b).x, cg.solve(b).x), 1e-10);
}

// Taking so large a part out of the inner products afterwards would leave them no digits.
TEST_P(Contract, APreconditionerThatAddsMuchOfTheNullSpace)
{
  const OwnedMat                           singular = laplace(12, true);
  const OwnedVec                           weights = noise(singular, 2), rhs = image(singular, noise(singular));
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  Apply                                    apply = [&](Vec in, Vec out) {
    PetscScalar part;
    OK(VecDot(in, weights, &part));
    OK(VecCopy(in, out));
    OK(VecShift(out, 1e5 * part));
  };
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatSetNullSpace(singular, space));
  const Solver cg(KSPCG, singular, "-ksp_rtol 1e-3"), ours = solver(singular, "-ksp_rtol 1e-3");
  for (const Solver *each : {&cg, &ours}) useShellPC(*each, apply);
  Trace::of(ours, rhs).expectLike(Trace::of(cg, rhs), 1e-6);
}

TEST_P(Contract, CallbacksSeeTheSolutionOfTheirStep)
{
  struct Seen {
    Mat                    A;
    Vec                    b;
    std::vector<PetscReal> norms;
    PetscInt               last = -1;
  } seen{A, b, {}};
  const Solver ksp = solver(A, "-ksp_norm_type unpreconditioned -ksp_rtol 1e-6");
  OK(KSPSetResidualHistory(ksp, nullptr, 1000, PETSC_TRUE));
  OK(KSPMonitorSet(
      ksp,
      [](KSP self, PetscInt step, PetscReal norm, void *context) -> PetscErrorCode {
        Seen     &state = *static_cast<Seen *>(context);
        Vec       x;
        OwnedVec  r;
        PetscReal built, scale;
        OK(KSPBuildSolution(self, nullptr, &x));
        OK(KSPBuildResidual(self, nullptr, nullptr, r.put()));
        OK(VecNorm(r, NORM_2, &built));
        OK(VecNorm(state.b, NORM_2, &scale));
        EXPECT_NEAR(built / norm, 1, 1e-5);
        EXPECT_NEAR(residual(state.A, state.b, x) * scale / norm, 1, 1e-5);
        EXPECT_EQ(step, state.last + 1);
        state.last = step;
        state.norms.push_back(norm);
        return PETSC_SUCCESS;
      },
      &seen, nullptr));
  EXPECT_EQ(ksp.solve(b).steps, seen.last);

  const PetscReal *history;
  PetscInt         length;
  OK(KSPGetResidualHistory(ksp, &history, &length));
  EXPECT_EQ(std::vector<PetscReal>(history, history + length), seen.norms);
}

TEST_P(Contract, CustomConvergenceTest)
{
  const Solver ksp = solver(A, "-ksp_rtol 0.5");
  OK(KSPSetConvergenceTest(
      ksp,
      [](KSP, PetscInt, PetscReal norm, KSPConvergedReason *reason, void *) -> PetscErrorCode {
        *reason = norm < 1e-9 ? KSP_CONVERGED_HAPPY_BREAKDOWN : KSP_CONVERGED_ITERATING;
        return PETSC_SUCCESS;
      },
      nullptr, nullptr));
  const Result result = ksp.solve(b);
  EXPECT_EQ(result.reason, KSP_CONVERGED_HAPPY_BREAKDOWN);
  expectLike(result, solve(KSPCG, A, b, "-ksp_rtol 0 -ksp_atol 1e-9"));
}

TEST_P(Contract, ConvergenceAtTheLimitCounts)
{
  const PetscInt steps = solve(KSPCG, A, b).steps;
  EXPECT_EQ(solver(A, "-ksp_max_it " + std::to_string(steps)).solve(b).reason, KSP_CONVERGED_RTOL);
  EXPECT_EQ(solver(A, "-ksp_max_it " + std::to_string(steps - 1)).solve(b).reason, KSP_DIVERGED_ITS);
}

TEST_P(Contract, Eigenvalues)
{
  constexpr PetscInt kSteps = 10;
  PetscReal          values[2][kSteps], imaginary[kSteps], largest, smallest;
  PetscInt           count;
  for (int i = 0; i < 2; ++i) {
    const std::string options = "-ksp_norm_type none -ksp_max_it 10";
    const Solver      ksp     = i ? solver(A, options) : Solver(KSPCG, A, options);
    OK(KSPSetComputeEigenvalues(ksp, PETSC_TRUE));
    EXPECT_EQ(ksp.solve(b).steps, kSteps);
    OK(KSPComputeEigenvalues(ksp, kSteps, values[i], imaginary, &count));
    OK(KSPComputeExtremeSingularValues(ksp, &largest, &smallest));
    EXPECT_EQ(count, kSteps);
    EXPECT_NEAR(largest, values[0][kSteps - 1], 1e-10);
    EXPECT_NEAR(smallest, values[0][0], 1e-10);
  }
  EXPECT_THAT(values[1], testing::Pointwise(testing::DoubleNear(1e-10), values[0]));
}

TEST_P(Contract, EstimatorSmootherAndInnerSolver)
{
  const OwnedMat                            P       = poisson(7, 10);
  const OwnedVec                            rhs     = noise(P);
  const std::pair<std::string, std::string> roles[] = {
      {"pc_gamg_esteig_", "-pc_type gamg"},
      {"mg_levels_esteig_", "-pc_type gamg -pc_gamg_use_sa_esteig 0 -mg_levels_pc_type sor"},
      {"mg_levels_", "-pc_type gamg -mg_levels_ksp_max_it 3 -mg_levels_pc_type jacobi"},
      {"ksp_", "-pc_type ksp -ksp_ksp_rtol 1e-2 -ksp_pc_type jacobi -ksp_ksp_norm_type natural"},
  };
  for (const auto &[prefix, options] : roles) {
    SCOPED_TRACE(prefix);
    const Solver outer(KSPFGMRES, P, options + under(prefix));
    expectLike(outer.solve(rhs), solve(KSPFGMRES, P, rhs, std::string(options).append(" -").append(prefix).append("ksp_type cg")));
  }
}

// F(x) = A x + x^3 - b, the gradient of a convex function
struct Cubic {
  Mat A;
  Vec b;

  static PetscErrorCode function(void *context, Vec x, Vec f)
  {
    const Cubic &self = *static_cast<Cubic *>(context);
    OK(VecPointwiseMult(f, x, x));
    OK(VecPointwiseMult(f, f, x));
    OK(MatMultAdd(self.A, x, f, f));
    return VecAXPY(f, -1.0, self.b);
  }
  static PetscErrorCode jacobian(void *context, Vec x, Mat J)
  {
    const Cubic   &self   = *static_cast<Cubic *>(context);
    const OwnedVec square = constant(self.A, 0);
    OK(VecPointwiseMult(square, x, x));
    OK(VecScale(square, 3));
    OK(MatCopy(self.A, J, SAME_NONZERO_PATTERN));
    return MatDiagonalSet(J, square, ADD_VALUES);
  }
  PetscReal defect(Vec x)
  {
    const OwnedVec f = constant(A, 0);
    PetscReal      norm;
    OK(function(this, x, f));
    OK(VecNorm(f, NORM_2, &norm));
    return norm;
  }
};

TEST_P(Contract, UnderSNESAndTAO)
{
  const OwnedMat P = poisson(7, 8), J = converted(P, MATAIJ);
  const OwnedVec rhs = noise(P), x = constant(P, 0);
  Cubic          cubic{P, rhs};
  const Options  scope(GetParam().options + under("") + under("tao_nls_") +
                       "-pc_type jacobi -tao_nls_pc_type jacobi -tao_gatol 1e-9 -tao_grtol 0");

  Owned<SNES, SNESDestroy> snes;
  OK(SNESCreate(PETSC_COMM_WORLD, snes.put()));
  OK(SNESSetFunction(snes, nullptr, [](SNES, Vec u, Vec f, void *context) { return Cubic::function(context, u, f); }, &cubic));
  OK(SNESSetJacobian(snes, J, J, [](SNES, Vec u, Mat B, Mat, void *context) { return Cubic::jacobian(context, u, B); }, &cubic));
  OK(SNESSetFromOptions(snes));
  OK(SNESSolve(snes, nullptr, x));
  EXPECT_LT(cubic.defect(x), 1e-7);

#if !defined(PETSC_USE_COMPLEX)
  Owned<Tao, TaoDestroy> tao;
  OK(VecSet(x, 0));
  OK(TaoCreate(PETSC_COMM_WORLD, tao.put()));
  OK(TaoSetType(tao, TAONLS));
  OK(TaoSetSolution(tao, x));
  OK(TaoSetObjectiveAndGradient(
      tao, nullptr,
      [](Tao, Vec u, PetscReal *value, Vec gradient, void *context) -> PetscErrorCode {
        const Cubic &self = *static_cast<Cubic *>(context);
        PetscReal    terms[3]; // u'F, u'Au, u'b
        OK(Cubic::function(context, u, gradient));
        OK(VecDot(u, gradient, &terms[0]));
        OK(VecDot(u, image(self.A, u), &terms[1]));
        OK(VecDot(u, self.b, &terms[2]));
        *value = (terms[0] + terms[1] - 3 * terms[2]) / 4;
        return PETSC_SUCCESS;
      },
      &cubic));
  OK(TaoSetHessian(tao, J, J, [](Tao, Vec u, Mat B, Mat, void *context) { return Cubic::jacobian(context, u, B); }, &cubic));
  OK(TaoSetFromOptions(tao));
  OK(TaoSolve(tao));
  EXPECT_LT(cubic.defect(x), 1e-7);
#endif
}

TEST_P(Contract, UnderTS)
{
  const OwnedVec       u = noise(A), expected = noise(A);
  const OwnedMat       minusA = converted(A, MATAIJ);
  const Options        scope(GetParam().options + under("") + "-pc_type jacobi -ksp_rtol 1e-12 -ts_type beuler -ts_max_steps 3");
  Owned<TS, TSDestroy> ts;
  OK(MatScale(minusA, -1));
  OK(TSCreate(PETSC_COMM_WORLD, ts.put()));
  OK(TSSetProblemType(ts, TS_LINEAR));
  OK(TSSetRHSFunction(ts, nullptr, TSComputeRHSFunctionLinear, nullptr));
  OK(TSSetRHSJacobian(ts, minusA, minusA, TSComputeRHSJacobianConstant, nullptr));
  OK(TSSetTimeStep(ts, 1));
  OK(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  OK(TSSetFromOptions(ts));
  OK(TSSolve(ts, u));
  OK(MatShift(A, 1));
  for (int step = 0; step < 3; ++step) OK(VecCopy(solve(KSPCG, A, expected, "-ksp_rtol 1e-12").x, expected));
  EXPECT_LT(distance(u, expected), 1e-9);
}

TEST_P(Contract, PCFailureOnOneRank)
{
  std::vector<PetscReal> values(40, 1);
  values.back()    = 0;
  const OwnedMat Z = diagonal(values);
  for (const std::string norm : kNorms)
    EXPECT_EQ(solver(Z, "-pc_type bjacobi -sub_pc_type lu -ksp_norm_type " + norm).solve(noise(Z)).reason, KSP_DIVERGED_PC_FAILED) << norm;
}

TEST_P(Contract, ChangesBetweenSolves)
{
  const Solver ksp         = solver(A);
  const auto   expectRight = [&](Mat matrix) { expectLike(ksp.solve(noise(matrix)), solve(KSPCG, matrix, noise(matrix))); };
  expectRight(A);
  OK(MatShift(A, 2));
  expectRight(A);
  OK(KSPSStepCGSetS(ksp, 7));
  expectRight(A);
  OK(KSPSetType(ksp, KSPGMRES));
  EXPECT_LT(ksp.solve(b).residual, 1e-7);
  OK(KSPSetType(ksp, GetParam().type.c_str()));
  expectRight(A);
  const OwnedMat larger = laplace(25);
  OK(KSPReset(ksp));
  OK(KSPSetOperators(ksp, larger, larger));
  expectRight(larger);
}

TEST_P(Contract, MatrixTypes)
{
  const OwnedMat P = poisson(7, 8);
  for (const MatType type : {MATBAIJ, MATSBAIJ, MATDENSE}) expectSolves(converted(P, type), noise(P));

  Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(A, in, out)); };
  const OwnedMat shell    = shellMatrix(A, multiply);
  expectLike(solver(shell, "", A).solve(b), solve(KSPCG, A, b));
}

TEST_P(Contract, Nests)
{
  const OwnedMat other    = laplace(11);
  const OwnedVec second   = noise(other);
  Mat            blocks[] = {A, nullptr, nullptr, other};
  Vec            parts[]  = {b, second};
  OwnedMat       nest;
  OwnedVec       rhs;
  OK(MatCreateNest(PETSC_COMM_WORLD, 2, nullptr, 2, nullptr, blocks, nest.put()));
  OK(MatNestSetVecType(nest, VECNEST));
  OK(VecCreateNest(PETSC_COMM_WORLD, 2, nullptr, parts, rhs.put()));
  expectSolves(nest, rhs, "-pc_type none");
  if (isCG()) return;

  long  inProducts = 0; // a nest's own product reduces
  Apply multiply   = [&](Vec in, Vec out) {
    inProducts -= harness::reductionCount();
    OK(MatMult(nest, in, out));
    inProducts += harness::reductionCount();
  };
  const Result result = solver(shellMatrix(nest, multiply), "-pc_type none").solve(rhs);
  EXPECT_TRUE(PetscDefined(USE_DEBUG) || result.reductions - inProducts <= result.steps / 4 + 6) << result.reductions - inProducts;
}

TEST_P(Contract, WorkVectorsHaveTheDM)
{
  const OwnedMat P = poisson(7, 8);
  DM             grid;
  OwnedVec       rhs, x;
  OK(MatGetDM(P, &grid));
  OK(DMCreateGlobalVector(grid, rhs.put()));
  OK(VecDuplicate(rhs, x.put()));
  OK(VecSet(rhs, 1));
  Apply multiply = [&](Vec in, Vec out) {
    DM dm;
    OK(VecGetDM(in, &dm));
    EXPECT_EQ(dm, grid);
    OK(MatMult(P, in, out));
  };
  OK(KSPSolve(solver(shellMatrix(P, multiply), "", P), rhs, x));
  EXPECT_LT(residual(P, rhs, x), 1e-7);
}

TEST_P(Contract, WorkVectorsHaveTheGhosts)
{
  PetscInt begin, end;
  OK(VecGetOwnershipRange(b, &begin, &end));
  const PetscInt ghosts[] = {0, 1, 323};
  OwnedVec       rhs, x;
  OK(VecCreateGhost(PETSC_COMM_WORLD, end - begin, PETSC_DETERMINE, 3, ghosts, rhs.put()));
  OK(VecCopy(b, rhs));
  OK(VecDuplicate(rhs, x.put()));
  Apply multiply = [&](Vec in, Vec out) {
    Vec                local;
    const PetscScalar *values;
    OK(VecGhostGetLocalForm(in, &local));
    OK(VecGetArrayRead(local, &values));
    const PetscScalar first = values[0];
    OK(VecRestoreArrayRead(local, &values));
    OK(VecGhostRestoreLocalForm(in, &local));
    OK(VecGetArrayRead(in, &values));
    EXPECT_EQ(first, values[0]);
    OK(VecRestoreArrayRead(in, &values));
    OK(MatMult(A, in, out));
    OK(VecGhostUpdateBegin(out, INSERT_VALUES, SCATTER_FORWARD));
    OK(VecGhostUpdateEnd(out, INSERT_VALUES, SCATTER_FORWARD));
  };
  OK(KSPSolve(solver(shellMatrix(A, multiply), "", A), rhs, x));
  EXPECT_LT(residual(A, rhs, x), 1e-7);
  expectSolves(A, rhs);
}

TEST_P(Contract, ShellsSeeFreshNorms)
{
  const Solver ksp   = solver(A);
  Apply        apply = [](Vec in, Vec out) {
    PetscReal   cached;
    PetscScalar square;
    OK(VecNorm(in, NORM_2, &cached));
    OK(VecDot(in, in, &square));
    EXPECT_NEAR(cached * cached / PetscRealPart(square), 1, 1e-10);
    OK(VecCopy(in, out));
  };
  useShellPC(ksp, apply);
  expectLike(ksp.solve(b), solve(KSPCG, A, b, "-pc_type none"));
}

#if PETSC_VERSION_GE(3, 19, 0)
TEST_P(Contract, TrustRegionAndObjectiveTarget)
{
  const OwnedMat indefinite = converted(A, MATAIJ);
  OK(MatShift(indefinite, -0.5));
  PetscReal    size, energy;
  const Solver free(KSPCG, A);
  OK(VecNorm(free.solve(b).x, NORM_2, &size));
  OK(KSPCGGetObjFcn(free, &energy));

  const std::tuple<Mat, PetscReal, PetscReal> cases[] = {
      {A, 0, 0}, {A, size / 2, 0}, {A, 2 * size, 0}, {A, 0, 0.99 * energy}, {indefinite, 1e3 * size, 0}};
  for (const auto &[matrix, radius, target] : cases) {
    const Solver solvers[] = {solver(matrix, "-pc_type none -ksp_converged_neg_curve"),
                              Solver(KSPCG, matrix, "-pc_type none -ksp_converged_neg_curve")};
    Result       results[2];
    PetscReal    objectives[2];
    for (const int k : {0, 1}) {
      OK(KSPCGSetRadius(solvers[k], radius));
      OK(KSPCGSetObjectiveTarget(solvers[k], target));
      results[k] = solvers[k].solve(b);
      OK(KSPCGGetObjFcn(solvers[k], &objectives[k]));
    }
    EXPECT_EQ(results[0].reason, results[1].reason);
    EXPECT_NEAR(results[0].steps, results[1].steps, radius || target ? 0 : 3);
    EXPECT_LT(distance(results[0].x, results[1].x), 1e-6);
    EXPECT_NEAR(objectives[0] / objectives[1], 1, 1e-8);
  }
}
#endif

// These end in errors, after which PETSc does not free everything.
class ContractErrors : public Contract {};

TEST_P(ContractErrors, ErrorIfNotConverged)
{
  const Solver ksp = solver(A, "-ksp_max_it 5 -ksp_error_if_not_converged");
  EXPECT_EQ(solver(A, "-ksp_error_if_not_converged").solve(b).reason, KSP_CONVERGED_RTOL);
  OK(VecSet(b, std::numeric_limits<PetscReal>::quiet_NaN()));
  EXPECT_THAT(errorOf([&] { return KSPSolve(ksp, b, noise(A)); }), AnyOf(HasSubstr("not converged"), HasSubstr("not-a-number")));
}

TEST_P(ContractErrors, RequestsForCGAreNeverIgnored)
{
  const auto outcome = [&](const Solver &ksp, const std::function<void(KSP)> &request, const OwnedVec &x) {
    request(ksp);
    return errorOf([&] { return KSPSolve(ksp, b, x); });
  };
  const std::function<void(KSP)> requests[] = {[](KSP ksp) { OK(KSPCGSetRadius(ksp, 0.1)); },
                                               [](KSP ksp) { OK(KSPCGSetType(ksp, KSP_CG_SYMMETRIC)); }};
  for (const auto &request : requests) {
    const OwnedVec    x = constant(A, 0), cg = constant(A, 0);
    const std::string error = outcome(solver(A, "-ksp_max_it 200"), request, x);
    EXPECT_EQ(outcome(Solver(KSPCG, A, "-ksp_max_it 200"), request, cg), "");
    if (error.empty()) EXPECT_LT(distance(x, cg), 1e-6);
    else EXPECT_THAT(error, HasSubstr("use -ksp_type cg"));
  }
}

INSTANTIATE_TEST_SUITE_P(, Contract, testing::ValuesIn(kVariants), nameOf);
INSTANTIATE_TEST_SUITE_P(, ContractErrors, testing::ValuesIn(kVariants), nameOf);

} // namespace
