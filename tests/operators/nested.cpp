// Preconditioners inside others, and a matrix-free operator: each part is native where it can be, and the whole gives cg's result.
#include "allocations.hpp"
#include "fixture.hpp"

namespace {

using namespace test;
using testing::Not;
using OwnedIS = Owned<IS, ISDestroy>;

constexpr PetscInt kSide = 20, kFields = 3;

const std::string kOn = " -ksp_sstepcg_fused on";
const std::string kSplit =
    "-pc_type fieldsplit -pc_fieldsplit_type additive -fieldsplit_ksp_type preonly -fieldsplit_pc_type gamg -pc_fieldsplit_block_size 3 ";
const std::string kSymmetric = "-pc_fieldsplit_type symmetric_multiplicative ";
const std::string kComposite = "-pc_type composite -pc_composite_pcs jacobi,gamg ";
const std::string kTwoLevels = "-pc_type gamg -pc_gamg_coarse_eq_limit 600 -mg_coarse_ksp_type preonly ";
// The first two components are a field, which is split again.
const std::string kNested = kSplit + "-pc_fieldsplit_0_fields 0,1 -pc_fieldsplit_1_fields 2 -fieldsplit_0_pc_type fieldsplit "
                                     "-fieldsplit_0_pc_fieldsplit_type additive -fieldsplit_0_pc_fieldsplit_block_size 2 "
                                     "-fieldsplit_0_fieldsplit_ksp_type preonly -fieldsplit_0_fieldsplit_pc_type gamg "
                                     "-fieldsplit_1_pc_type jacobi ";
const std::string kSchur  = "-fieldsplit_0_pc_fieldsplit_type schur -fieldsplit_0_pc_fieldsplit_schur_precondition selfp ";

// Three coupled Laplacians, which are real. With `empty`, the first of several ranks has no rows.
OwnedMat coupled(bool empty = false)
{
  const PetscInt     nodes = kSide * kSide, idle = empty && ranks() > 1, owners = ranks() - idle, place = rank() - idle;
  std::vector<Entry> scalar = laplaceEntries(kSide, true), all;

  for (PetscInt node = 0; node < nodes; ++node) scalar.push_back({node, node, node < kSide ? 1 : 0.01});
  for (const Entry &entry : scalar)
    for (PetscInt k = 0; k < kFields * kFields; ++k)
      all.push_back({kFields * entry.row + k / kFields, kFields * entry.column + k % kFields, entry.value * (k % (kFields + 1) ? 0.2 : 1)});
  return matrix(kFields * nodes, all, place < 0 ? 0 : kFields * (nodes * (place + 1) / owners - nodes * place / owners), kFields);
}

// By factors between 1 and `spread`, on both sides
void scaleRows(Mat A, PetscReal spread)
{
  const OwnedVec factors = constant(A, 0);
  PetscInt       begin, end;
  PetscScalar   *values;

  OK(VecGetOwnershipRange(factors, &begin, &end));
  OK(VecGetArray(factors, &values));
  for (PetscInt row = begin; row < end; ++row) values[row - begin] = std::pow(spread, harness::noise(row));
  OK(VecRestoreArray(factors, &values));
  OK(MatDiagonalScale(A, factors, factors));
}

Apply productWith(Mat A)
{
  return [A](Vec in, Vec out) { OK(MatMult(A, in, out)); };
}

// The solver of a field, once the split has been set up with these options
KSP fieldOf(KSP solver, PetscInt index, const std::string &options)
{
  const Options scope(options);
  PC            pc;
  KSP          *fields;

  OK(KSPSetUp(solver));
  OK(KSPGetPC(solver, &pc));
  OK(PCFieldSplitGetSubKSP(pc, nullptr, &fields));
  const KSP result = fields[index];
  OK(PetscFree(fields));
  return result;
}

KSP coarseOf(const Solver &solver, const std::string &options)
{
  const Options scope(options);
  KSP           result;

  OK(KSPSetUp(solver));
  OK(PCMGGetCoarseSolve(solver.pc(), &result));
  return result;
}

// The two solvers share a preconditioner, as GAMG's hierarchies may differ from one set-up to the next.
struct Pair {
  Pair(Mat A, const std::string &options, Mat P = nullptr) : cg(KSPCG, A, options, P), ours(KSPSSTEPCG, A, options + kOn, P)
  {
    OK(KSPSetPC(ours, cg.pc()));
  }

  void expect(Vec b, const std::string &shown) const
  {
    const Result expected = cg.solve(b), result = ours.solve(b);
    expectLike(result, expected);
    EXPECT_NEAR(result.steps, expected.steps, 1 + 0.02 * expected.steps);
    EXPECT_THAT(ours.view(), HasSubstr(shown));
    EXPECT_THAT(ours.view(), Not(HasSubstr("disagreed")));
  }

  Solver cg, ours;
};

struct Case {
  std::string options, shown;
  bool        matrixFree = false;
};

// Also after new values, and with rows of very different scales
void expectEach(const std::vector<Case> &cases)
{
  for (const Case &given : cases)
    for (const bool empty : {false, true}) {
      if (empty && ranks() == 1) continue;
      SCOPED_TRACE(given.options + (empty ? ", with an empty rank" : "") + (given.matrixFree ? ", matrix-free" : ""));
      const OwnedMat P       = coupled(empty);
      Apply          product = productWith(P);
      const OwnedMat shell   = shellMatrix(P, product);
      const Pair     pair(given.matrixFree ? shell : P, given.options, P);
      for (const PetscReal spread : {1.0, 1.5, 10.0}) {
        scaleRows(P, spread);
        pair.expect(noise(P), given.shown);
      }
    }
}

TEST(Nested, EachKindIsNative)
{
  expectEach({{kSplit, "on 3 of 3 fields"},
              {kSplit + kSymmetric + "-fieldsplit_pc_type bjacobi", "on 3 of 3 fields"},
              {kNested, "on 2 of 2 fields, on 2 of 2 fields"},
              {kComposite, "on 2 of 2 parts"},
              {kComposite + "-pc_composite_type symmetric_multiplicative -pc_composite_pcs gamg,jacobi", "on 2 of 2 parts"},
              {"-pc_type ksp -ksp_ksp_type preonly -ksp_pc_type gamg", "preconditioner: the multigrid cycle"},
              {kTwoLevels + "-mg_coarse_pc_type gamg -mg_coarse_pc_gamg_use_sa_esteig 0", "the coarsest has the multigrid cycle"},
              {"-pc_type gamg -pc_use_amat 0", "matrix: PETSc's own\n    preconditioner: the multigrid cycle", true},
              {"-pc_type bjacobi", "incomplete factors", true},
              {kSplit + kSymmetric, "on 3 of 3 fields", true}});
}

TEST(Nested, AnyOtherPartStaysPETScs)
{
  expectEach({{kSplit + "-fieldsplit_1_ksp_type cg -fieldsplit_1_ksp_rtol 1e-12", "on 2 of 3 fields"},
              {kSplit + "-fieldsplit_1_pc_type redundant", "on 2 of 3 fields"},
              {kNested + kSchur, "on 1 of 2 fields"},
              {"-pc_type composite -pc_composite_pcs jacobi,redundant", "on 1 of 2 parts"},
              {"-pc_type ksp -ksp_ksp_type cg -ksp_ksp_rtol 1e-12 -ksp_pc_type gamg", "more than one application"},
              {kSplit + "-fieldsplit_1_ksp_converged_reason :/dev/null", "watches an inner solver"},
              {"-pc_type gamg -pc_use_amat", "the finest has PETSc's own", true}});
}

// The spectrum that a smoother sees has the units of A, unless its preconditioner takes them out.
TEST(Nested, ASmootherIsNativeInAnyUnits)
{
  const std::string gamg = "-pc_type gamg -pc_gamg_use_sa_esteig 0 -mg_levels_ksp_max_it 4 -pc_use_amat -mg_levels_pc_type ";
  for (const auto &[inverse, unit] : {std::pair<std::string, PetscReal>("none", 1e-9), {"none", 1e9}, {"jacobi", 1e-9}, {"sor", 1e-9}}) {
    SCOPED_TRACE(testing::Message() << inverse << " in units of " << unit);
    const OwnedMat A = coupled(), P = coupled();
    OK(MatScale(A, unit));
    Pair(A, gamg + inverse, inverse == "none" ? A : P).expect(noise(A), "preconditioner: the multigrid cycle");
  }
}

// PETSc gives a field's rows only by its name, which need not be its own.
TEST(Nested, FieldsMayShareAName)
{
  const OwnedMat A = coupled();
  const Pair     pair(A, "-pc_type fieldsplit -pc_fieldsplit_type additive -fieldsplit_u_pc_type jacobi");
  PetscInt       begin, end;

  OK(MatGetOwnershipRange(A, &begin, &end));
  for (const auto &[first, count] : {std::pair(begin, kFields), std::pair(begin + kFields, end - begin - kFields)}) {
    OwnedIS rows;
    OK(ISCreateStride(PETSC_COMM_WORLD, count, first, 1, rows.put()));
    OK(PCFieldSplitSetIS(pair.cg.pc(), "u", rows));
  }
  pair.expect(noise(A), "share a name");
}

// An inner solver that was given a matrix keeps it, when the outer solver gets another.
TEST(Nested, APartKeepsItsOwnShell)
{
  const OwnedMat P = coupled(), other = coupled();
  Apply          first = productWith(P), second = productWith(other);
  const OwnedMat shell = shellMatrix(P, first), next = shellMatrix(P, second);
  const Pair     pair(shell,
                      "-pc_type composite -pc_composite_pcs composite -sub_0_pc_composite_pcs bjacobi,bjacobi -sub_0_pc_use_amat "
                      "-sub_0_pc_composite_type symmetric_multiplicative",
                      P);

  pair.expect(noise(P), "on 2 of 2 parts");
  OK(MatScale(other, 10.0));
  OK(KSPSetOperators(pair.cg, next, P));
  OK(KSPSetOperators(pair.ours, next, P));
  pair.expect(noise(P), "on 2 of 2 parts");
}

TEST(Nested, ALevelMayGetANewRightHandSide)
{
  const OwnedMat A = coupled();
  const Pair     pair(A, "-pc_type gamg");
  KSP            coarse;
  Mat            coarsest;

  pair.expect(noise(A), "the multigrid cycle");
  OK(PCMGGetCoarseSolve(pair.cg.pc(), &coarse));
  OK(KSPGetOperators(coarse, &coarsest, nullptr));
  OK(PCMGSetRhs(pair.cg.pc(), 0, constant(coarsest, 0)));
  pair.expect(noise(A), "the multigrid cycle");
}

// At the first solve, PETSc has not yet set up the inner split.
TEST(Nested, AReproducibleSolveRepeatsItsBits)
{
  const OwnedMat A = coupled();
  const OwnedVec b = noise(A);
  for (const std::string &options :
       {kNested, std::string("-pc_type composite -pc_composite_pcs ksp -sub_0_ksp_ksp_type preonly -sub_0_ksp_pc_type gamg ")}) {
    const Solver solver(KSPSSTEPCG, A, options + "-ksp_sstepcg_reproducible");
    const Result first = solver.solve(b), second = solver.solve(b);
    EXPECT_EQ(distance(second.x, first.x), 0) << options;
    EXPECT_EQ(second.steps, first.steps) << options;
  }
}

// Jacobi, which fails from some application on
struct Failing {
  void install(KSP solver)
  {
    PC pc;
    OK(KSPGetPC(solver, &pc));
    OK(PCSetType(pc, PCSHELL));
    OK(PCShellSetContext(pc, this));
    OK(PCShellSetApply(pc, [](PC self, Vec in, Vec out) -> PetscErrorCode {
      Failing *failing;
      Mat      P;
      OK(PCShellGetContext(self, &failing));
      OK(PCGetOperators(self, nullptr, &P));
      OK(MatGetDiagonal(P, out));
      OK(VecPointwiseDivide(out, in, out));
      return --failing->left == 0 ? PCSetFailedReason(self, PC_SUBPC_ERROR) : PETSC_SUCCESS;
    }));
  }

  int left = 0;
};

// The reason depends on whether the outermost preconditioner learns of it: each solver passes it on, and a composite does not.
TEST(NestedErrors, AFailureInsideEndsTheSolveAsItEndsCGs)
{
  using Find = std::function<KSP(const Solver &, const std::string &)>;

  const Find nested = [](const Solver &solver, const std::string &options) { return fieldOf(fieldOf(solver, 0, options), 1, options); };
  const Find part   = [](const Solver &solver, const std::string &options) {
    const Options scope(options);
    PC            inner;
    KSP           result;
    OK(KSPSetUp(solver));
    OK(PCCompositeGetPC(solver.pc(), 1, &inner));
    OK(PCKSPGetKSP(inner, &result));
    return result;
  };
  const std::pair<std::string, Find> cases[] = {{kNested, nested},
                                                {kNested + kSchur, nested},
                                                {kTwoLevels, coarseOf},
                                                {"-pc_type composite -pc_composite_pcs jacobi,ksp -sub_1_ksp_ksp_type preonly", part}};
  const OwnedMat                     A       = coupled();
  const OwnedVec                     b       = noise(A);

  for (const auto &[options, find] : cases) {
    std::vector<KSPConvergedReason> reasons;
    for (const char *type : {KSPCG, KSPSSTEPCG}) {
      Failing      failing;
      const Solver solver(type, A, options + kOn);
      failing.install(find(solver, options));
      EXPECT_GT(solver.solve(b).reason, 0) << options;
      failing.left = 4;
      reasons.push_back(solver.solve(b).reason);
    }
    EXPECT_LT(reasons[0], 0) << options;
    EXPECT_EQ(reasons[1], reasons[0]) << options;
  }
}

// Such a solver leaves a finite result, with which the outer one could converge to a wrong solution.
TEST(NestedErrors, AnInnerSolverThatDivergesEndsTheSolve)
{
  const auto test = [](KSP, PetscInt step, PetscReal, KSPConvergedReason *reason, void *diverges) -> PetscErrorCode {
    *reason = *static_cast<bool *>(diverges) ? KSP_DIVERGED_DTOL : step ? KSP_CONVERGED_ITS : KSP_CONVERGED_ITERATING;
    return PETSC_SUCCESS;
  };
  const OwnedMat A = coupled();
  const OwnedVec b = noise(A);

  for (const bool split : {true, false}) {
    const std::string options = split ? kSplit + "-fieldsplit_1_ksp_type cg -fieldsplit_1_pc_type redundant"
                                      : kTwoLevels + "-mg_coarse_ksp_type cg -mg_coarse_pc_type redundant";
    for (const char *type : {KSPCG, KSPSSTEPCG}) {
      const Solver solver(type, A, options + kOn);
      bool         diverges = false;
      OK(KSPSetConvergenceTest(split ? fieldOf(solver, 1, options) : coarseOf(solver, options), test, &diverges, nullptr));
      EXPECT_GT(solver.solve(b).reason, 0) << type << " " << options;
      diverges = true;
      EXPECT_EQ(solver.solve(b).reason, KSP_DIVERGED_PC_FAILED) << type << " " << options;
    }
  }
}

// On the last rank, each large allocation fails in turn with all that follow it. Those of the description, which every solve makes, are spared.
TEST(Nested, EachAllocationMayFail)
{
  if (ranks() != 2) GTEST_SKIP() << "it is for one rank of two";
  const OwnedMat P       = coupled();
  Apply          product = productWith(P);
  const OwnedMat shell   = shellMatrix(P, product);
  const OwnedVec b       = noise(P);
  const Case cases[] = {{kSplit + "-fieldsplit_1_pc_type asm -fieldsplit_1_pc_asm_type basic", ""},
                        {kSplit + kSymmetric + "-fieldsplit_pc_type bjacobi", ""},
                        {kTwoLevels + "-mg_coarse_pc_type gamg", ""},
                        {kComposite + "-pc_composite_type symmetric_multiplicative -pc_composite_pcs gamg,jacobi -pc_use_amat", "", true}};
  for (const Case &given : cases) {
    const Mat    A = given.matrixFree ? shell : P;
    const Solver cg(KSPCG, A, given.options, P);
    const Result expected = cg.solve(b);
    long         count = 1, first = 0;
    for (long n = -1; n < count; n += PetscDefined(USE_DEBUG) && n > 5 ? 13 : 1) {
      SCOPED_TRACE(given.options + ", allocation " + std::to_string(n));
      const Solver ours(KSPSSTEPCG, A, "-ksp_sstepcg_fused off -ksp_sstepcg_check_ranks 0", P);
      OK(KSPSetPC(ours, cg.pc()));
      ours.solve(constant(P, 0)); // which makes the work vectors
      OK(KSPSStepCGSetFused(ours, KSP_SSTEPCG_FUSED_ON));
      const Result result = [&] {
        const Allocations allocations(2048, rank() && n >= 0 ? first + n : -1, true);
        return ours.solve(b);
      }();
      if (n < 0) {
        count = Allocations::count;
        const Allocations allocations(2048);
        ours.solve(b);
        first = Allocations::count;
        count -= first;
        MPI_Bcast(&count, 1, MPI_LONG, 1, PETSC_COMM_WORLD);
      }
      expectLike(result, expected);
    }
  }
}

} // namespace
