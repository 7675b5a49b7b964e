// Systems on which an error of the size of rounding changes the course of CG, so that it is not enough to be about as accurate as cg.
#include "fixture.hpp"

namespace {

using namespace test;

void addSpring(std::vector<Entry> &entries, PetscInt i, PetscInt j, PetscReal stiffness)
{
  entries.insert(entries.end(), {{i, i, stiffness}, {j, j, stiffness}, {i, j, -stiffness}, {j, i, -stiffness}});
}

// The identity, with springs of up to 1e9 between some rows and the next
OwnedMat springs(PetscInt size, PetscInt count, unsigned seed)
{
  std::vector<Entry> entries(size);
  for (PetscInt i = 0; i < size; ++i) entries[i] = {i, i, 1};
  for (PetscInt k = 0; k < count; ++k) addSpring(entries, 2 * k, 2 * k + 1, std::pow(1e9, harness::noise(100 * seed + k)));
  return matrix(size, entries);
}

// Under an even load, the two ends of a spring are equal to the last bit in cg, which so never meets the spring's stiffness.
TEST(Fragile, MirroredRowsStayEqual)
{
  const OwnedMat A       = springs(400, 20, 1);
  const OwnedVec b       = constant(A, 1);
  const auto     stretch = [&](Vec x) {
    std::vector<Entry> entries;
    PetscReal          norm;
    for (PetscInt k = 0; k < 20; ++k) addSpring(entries, 2 * k, 2 * k + 1, 1);
    OK(VecNorm(image(matrix(400, entries), x), NORM_INFINITY, &norm));
    return norm;
  };
  const std::string options = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-10 -ksp_max_it 40 -ksp_sstepcg_fused on";
  if (stretch(solve(KSPCG, A, b, options).x) > 0) GTEST_SKIP() << "this PETSc's own products round such rows differently";
  EXPECT_EQ(stretch(solve(KSPSSTEPCG, A, b, options).x), 0);
}

// The smallest eigenvalues are far below the error in one early product. Plain steps that went on from its directions would never be rid of it.
TEST(Fragile, AnEarlyErrorDoesNotSlowTheWholeSolve)
{
  std::vector<PetscReal> values(220);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = i < 20 ? std::pow(0.35, i + 1) : 1 + static_cast<PetscReal>(i % 2);
  const OwnedMat    A = diagonal(values);
  const OwnedVec    b = noise(A), error = noise(A, 7);
  const std::string options = "-pc_type none -ksp_rtol 1e-4 -ksp_divtol 1e30";
  const Result      cg      = solve(KSPCG, A, b, options);

  for (const int slipAt : {1, 2, 3}) {
    int   products = 0;
    Apply multiply = [&](Vec in, Vec out) {
      OK(MatMult(A, in, out));
      if (++products == slipAt) OK(VecAXPY(out, 1e-8, error));
    };
    const Result result = solve(KSPSSTEPCG, shellMatrix(A, multiply), b, options);
    EXPECT_GT(result.reason, 0);
    EXPECT_LT(result.steps, 1.5 * cg.steps) << slipAt;
  }
}

// One stiff spring decides what rounding leaves, and a few probes may by chance hardly stretch it. Here its ends stay equal, so that the
// only gap is an error in the first residual, of half the size that rounding explains.
TEST(Fragile, UnluckyProbesDoNotRestartASolve)
{
  constexpr PetscReal    kStiffness = 1e9;
  constexpr PetscInt     kSteps     = 80;
  std::vector<PetscReal> values;
  for (int pair = 0; pair < 200; ++pair) values.insert(values.end(), 2, 1 + 5 * pair);
  const OwnedMat  soft = diagonal(values);
  const OwnedVec  ones = constant(soft, 1), b = image(soft, ones), error = image(matrix(400, {{399, 399, 1}}), ones);
  const PetscReal explained = 2 * kStiffness * PETSC_MACHINE_EPSILON * std::sqrt(kSteps + 8) / 3;

  for (PetscInt row = 0; row < 192; row += 2) {
    std::vector<Entry> entries;
    addSpring(entries, row, row + 1, 1);
    const OwnedMat spring   = matrix(400, entries);
    int            products = 0;
    Apply          multiply = [&](Vec in, Vec out) {
      OK(MatMult(soft, in, out));
      OK(VecAXPY(out, kStiffness, image(spring, in)));
      if (++products == 1) OK(VecAXPY(out, explained / 2, error));
    };
    const OwnedMat A = shellMatrix(soft, multiply);
    const Solver   ours(KSPSSTEPCG, A, "-pc_type none -ksp_rtol 1e-12 -ksp_sstepcg_residual_replacement 0");
    const Result   result = ours.solve(b, constant(soft, 0.5));
    EXPECT_GT(result.reason, 0) << row;
    EXPECT_GE(result.steps, kSteps) << row;
    EXPECT_EQ(ours.count(KSP_SSTEPCG_COUNT_REPLACEMENTS), 0) << row;
  }
}

void attachConstants(Mat A)
{
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatSetNullSpace(A, space));
}

// A product that is spoiled at the sixth call, which refuses its block and leaves the solve to plain steps; and later by `spoil`
struct InPlainSteps {
  InPlainSteps(Mat A, const std::function<void(int call, Vec out)> &spoil)
      : multiply([this, A, spoil](Vec in, Vec out) {
          OK(MatMult(A, in, out));
          if (++products == 6) OK(VecAXPY(out, 1e-3, image(A, noise(A, 7))));
          spoil(products, out);
        }),
        shell(shellMatrix(A, multiply))
  {
  }

  int      products = 0;
  Apply    multiply;
  OwnedMat shell;
};

// An error in the stiff half of one product gives r a part in the null space. That is below the tolerance, but the preconditioner magnifies it in the soft half.
TEST(Fragile, ANullPartInTheResidualIsRemoved)
{
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < 400; ++i) {
    const PetscReal stiffness = (i < 200 ? 1 : 1e-4) * (1 + harness::noise(i));
    if (i >= 20) addSpring(entries, i - 20, i, stiffness);
    if (i % 20) addSpring(entries, i - 1, i, stiffness);
  }
  const OwnedMat         A = matrix(400, entries);
  std::vector<PetscReal> stiff(400, 0);
  std::fill_n(stiff.begin(), 200, 1);
  const OwnedVec b = image(A, noise(A)), error = image(diagonal(stiff), constant(A, 1));
  attachConstants(A);

  for (const std::string norm : kNorms) {
    SCOPED_TRACE(norm);
    InPlainSteps spoiled(A, [&](int call, Vec out) {
      if (call == 20) OK(VecAXPY(out, 2e-9, error));
    });
    attachConstants(spoiled.shell);
    const std::string options = "-ksp_max_it 1000 -ksp_norm_type " + norm;
    expectLike(Solver(KSPSSTEPCG, spoiled.shell, options, A).solve(b), solve(KSPCG, A, b, options));
  }
}

// Two bodies, each with a stiff half and a very soft one. The error is in a stiff row, as rounding would be, and must not reach the soft ones.
TEST(Fragile, ANullPartIsTakenFromTheStiffRows)
{
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < 800; ++i) {
    const PetscReal stiffness = (i % 400 < 200 ? 1 : 1e-10) * (1 + harness::noise(i));
    if (i % 400 >= 20) addSpring(entries, i - 20, i, stiffness);
    if (i % 20) addSpring(entries, i - 1, i, stiffness);
  }
  const OwnedMat         A = matrix(800, entries);
  const OwnedVec         b = image(A, noise(A)), error = image(matrix(800, {{5, 5, 1}}), constant(A, 1));
  std::vector<PetscReal> signs(800, 1);
  std::fill_n(signs.begin(), 400, -1);
  OwnedVec                                 apart = image(diagonal(signs), constant(A, 1 / std::sqrt(800.0)));
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 1, apart.address(), space.put()));

  InPlainSteps spoiled(A, [&](int call, Vec out) {
    if (call == 20) OK(VecAXPY(out, 1e-10, error));
  });
  for (Mat singular : {Mat{A}, Mat{spoiled.shell}}) OK(MatSetNullSpace(singular, space));
  const std::string options = "-ksp_max_it 1000 -ksp_rtol 1e-7";
  const Result      result = Solver(KSPSSTEPCG, spoiled.shell, options, A).solve(b), cg = solve(KSPCG, A, b, options);
  EXPECT_GT(result.reason, 0);
  EXPECT_LT(result.steps, 1.1 * cg.steps);
  EXPECT_LT(distance(result.x, cg.x), 1e-4);
}

// No step reduces b's own part in the null space, and cg does not hide it.
TEST(Fragile, ANullPartOfTheLoadStays)
{
  const OwnedMat A = laplace(20, true);
  const OwnedVec b = image(A, noise(A));
  InPlainSteps   spoiled(A, [](int, Vec) {});
  for (Mat singular : {Mat{A}, Mat{spoiled.shell}}) attachConstants(singular);
  OK(VecShift(b, 1e-6));
  const std::string options = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-10 -ksp_max_it 300";
  EXPECT_LT(solve(KSPCG, A, b, options).reason, 0);
  EXPECT_LT(Solver(KSPSSTEPCG, spoiled.shell, options, A).solve(b).reason, 0);
}

// One product has the wrong sign, as rounding can give it in a singular system.
TEST(Fragile, ALateBreakdownIsRepeatedAsCG)
{
  const OwnedMat A = laplace(20);
  const OwnedVec b = noise(A), guess = noise(A, 3);

  for (const Vec first : {Vec{}, Vec{guess}})
    for (const std::string options : {"", "-ksp_sstepcg_backend vec"})
      for (const int turnAt : {14, 60}) {
        InPlainSteps spoiled(A, [&](int call, Vec out) {
          if (call == turnAt) OK(VecScale(out, -1));
        });
        const Solver ours(KSPSSTEPCG, spoiled.shell, options, A);
        const Result result = ours.solve(b, first), cg = Solver(KSPCG, A).solve(b, first);
        if (turnAt < 20) {
          EXPECT_EQ(result.reason, KSP_DIVERGED_INDEFINITE_MAT) << "an early one is believed";
        } else {
          EXPECT_EQ(result.reason, cg.reason);
          EXPECT_GT(result.steps, cg.steps + 40);
          EXPECT_LT(distance(result.x, cg.x), 1e-13) << "far closer than the tolerance brings two solves";
        }
        expectLike(ours.solve(b, first), cg);
      }
}

// One product is so large that its step hardly moves x, as all steps do once a part of b in the null space has taken r'z to zero.
TEST(Fragile, AStallInASingularSystemIsRepeatedAsCG)
{
  const OwnedMat A = laplace(20, true);
  const OwnedVec b = image(A, noise(A));
  attachConstants(A);
  const Result cg = solve(KSPCG, A, b);

  for (const bool hasRoom : {true, false}) {
    InPlainSteps spoiled(A, [](int call, Vec out) {
      if (call == 60) OK(VecScale(out, 1e8));
    });
    attachConstants(spoiled.shell);
    const Result result = Solver(KSPSSTEPCG, spoiled.shell, hasRoom ? "" : "-ksp_max_it 70", A).solve(b);
    EXPECT_EQ(result.reason, hasRoom ? cg.reason : KSP_DIVERGED_ITS);
    EXPECT_TRUE(!hasRoom || distance(result.x, cg.x) < 1e-13) << "far closer than the tolerance brings two solves";
  }
}

TEST(Fragile, ABreakdownStandsIfNoStepsAreLeftToRepeatIt)
{
  const OwnedMat A = laplace(20);
  InPlainSteps   spoiled(A, [](int call, Vec out) {
    if (call == 60) OK(VecScale(out, -1));
  });
  const Result   result = Solver(KSPSSTEPCG, spoiled.shell, "-ksp_max_it 60", A).solve(noise(A));
  EXPECT_EQ(result.reason, KSP_DIVERGED_INDEFINITE_MAT);
  EXPECT_LT(result.residual, 1e-3);
}

// The test passes at a small norm, and otherwise gives its verdict at a limit of its own on the steps.
TEST(Fragile, ASecondAttemptDoesNotOverruleTheProgramsOwnTest)
{
  struct Limit {
    PetscInt           steps;
    KSPConvergedReason verdict;
  };
  const auto test = [](KSP, PetscInt step, PetscReal norm, KSPConvergedReason *reason, void *data) {
    const Limit &limit = *static_cast<Limit *>(data);
    *reason            = norm < 1e-10 ? KSP_CONVERGED_ATOL : step == limit.steps ? limit.verdict : KSP_CONVERGED_ITERATING;
    return PetscErrorCode{PETSC_SUCCESS};
  };
  const OwnedMat A       = laplace(20);
  const auto     solveTo = [&](Limit limit, const std::string &options = "") {
    InPlainSteps spoiled(A, [](int call, Vec out) {
      if (call == 60) OK(VecScale(out, -1));
    });
    const Solver ours(KSPSSTEPCG, spoiled.shell, options, A);
    OK(KSPSetConvergenceTest(ours, test, &limit, nullptr));
    return ours.solve(noise(A));
  };

  const Result declared = solveTo({50, KSP_DIVERGED_DTOL});
  EXPECT_EQ(declared.reason, KSP_DIVERGED_DTOL);
  EXPECT_EQ(declared.steps, 50);
  const Result once = solveTo({1000, KSP_DIVERGED_ITS}, "-ksp_max_it 100"); // which leaves no room for a second attempt
  for (const KSPConvergedReason verdict : {KSP_CONVERGED_ITS, KSP_DIVERGED_DTOL}) {
    const Result cutShort = solveTo({70, verdict});
    EXPECT_EQ(cutShort.reason, KSP_DIVERGED_INDEFINITE_MAT);
    EXPECT_LT(distance(cutShort.x, once.x), 1e-10);
  }
  const Result finished = solveTo({1000, KSP_DIVERGED_ITS});
  EXPECT_EQ(finished.reason, KSP_CONVERGED_ATOL);
  EXPECT_LT(finished.residual, 1e-8);
}

// The preconditioner was made for other coefficients, and for a penalty that has since grown a hundredfold.
TEST(Fragile, AGrownPenaltyCostsNoSteps)
{
  constexpr PetscInt kSide     = 40;
  const auto         penalised = [](PetscInt salt, PetscReal penalty) {
    std::vector<Entry> entries;
    for (PetscInt i = 0; i < kSide * kSide; ++i) {
      if (i < kSide) entries.push_back({i, i, penalty});
      else addSpring(entries, i - kSide, i, std::pow(30, harness::noise(salt + 2 * i)));
      if (i % kSide) addSpring(entries, i - 1, i, std::pow(30, harness::noise(salt + 2 * i + 1)));
    }
    return matrix(kSide * kSide, entries);
  };
  const OwnedMat P = penalised(0, 1e30), A = penalised(10000, 1e32);
  const Solver   cg(KSPCG, A, "-pc_type bjacobi", P), ours(KSPSSTEPCG, A, "-pc_type bjacobi", P);
  PetscInt       cgSteps = 0, steps = 0;
  for (unsigned seed = 1; seed < 4; ++seed) {
    const OwnedVec b      = image(A, noise(A, seed));
    const Result   result = ours.solve(b);
    EXPECT_GT(result.reason, 0);
    steps += result.steps;
    cgSteps += cg.solve(b).steps;
  }
  EXPECT_LE(steps, 1.5 * cgSteps);
}

} // namespace
