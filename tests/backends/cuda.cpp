// The solver on CUDA vectors and matrices, against the host back end.
#include "clock.hpp"
#include "columns.hpp"
#include "trace.hpp"

#include <cuda_runtime_api.h>
#include <dlfcn.h>
#include <petscdmda.h>

static std::size_t largestAllocation = SIZE_MAX;

// Stands in for a device that is nearly full
cudaError_t cudaMalloc(void **devPtr, std::size_t size)
{
  static const auto next = reinterpret_cast<cudaError_t (*)(void **, std::size_t)>(dlsym(RTLD_NEXT, "cudaMalloc"));
  return size > largestAllocation ? cudaErrorMemoryAllocation : next(devPtr, size);
}

namespace {

using namespace test;

struct Problem {
  OwnedMat A;
  OwnedVec b;
};

Problem onDevice(Mat host)
{
  Problem problem{converted(host, MATAIJCUSPARSE), {}};
  problem.b = noise(problem.A);
  return problem;
}

class Cuda : public testing::TestWithParam<std::string> {
protected:
  const OwnedMat A      = laplace(9);
  const OwnedVec b      = noise(A);
  const Problem  device = onDevice(A);
};

const char *const kForms[] = {" -ksp_sstepcg_backend cuda", " -ksp_sstepcg_fused on", " -ksp_sstepcg_fused off",
                              " -ksp_sstepcg_backend cublas", " -ksp_sstepcg_backend vec"};

// Every step's norm, x and r are the host's. Plain steps must not hide a broken kernel.
void expectHostsSteps(const Solver &solver, Vec b, const Trace &host)
{
  Trace::of(solver, b).expectLike(host, 1e-5);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
}

TEST_P(Cuda, TakesTheHostsSteps)
{
  int turn = 0;
  for (const char *s : {"1", "4", "8", "16"}) {
    const std::string options = "-ksp_rtol 1e-5 -pc_type " + GetParam() + " -ksp_sstepcg_s " + s + " -ksp_norm_type " + kNorms[turn++ % 3];
    const Solver      owner(KSPCG, GetParam() == "gamg" ? device.A : A, options); // on a device GAMG builds another hierarchy
    const Trace       host = Trace::of(owner, GetParam() == "gamg" ? device.b : b);
    for (const std::string form : kForms) {
      SCOPED_TRACE(options + form);
      const Solver solver(KSPSSTEPCG, device.A, options + form);
      if (GetParam() == "gamg") OK(KSPSetPC(solver, owner.pc()));
      expectHostsSteps(solver, device.b, host);
      EXPECT_THAT(solver.view(), HasSubstr(form == kForms[4]   ? "back end: vec"
                                           : form == kForms[3] ? "cuda, with cuBLAS"
                                                               : "cuda, with fused kernels"));
      if (form == kForms[0] && GetParam() != "none") continue; // whose solves may be too short for the native operators
      EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0, form == kForms[0] || form == kForms[1]);
    }
  }
}

TEST_P(Cuda, SolvesSeveralColumnsAsCGDoes)
{
  int turn = 0;
  for (const std::string form : kForms) {
    const std::string options = "-ksp_rtol 1e-4 -pc_type " + GetParam() + " -ksp_norm_type " + kNorms[turn % 3] + form;
    SCOPED_TRACE(options);
    const Solver cg(KSPCG, device.A, options), ours(KSPSSTEPCG, device.A, options);
    OK(KSPSetPC(ours, cg.pc()));
    for (const int count : {5 - turn++ % 2 * 2, 2}) {
      const Vectors       loads = noises(device.A, count), guesses = noises(device.A, count == 2 ? count : 0);
      const ColumnResults expected = solveColumns(cg, loads, guesses), results = solveColumns(ours, loads, guesses);
      expectLike(device.A, loads, results, expected);
      for (int j = 0; j < count; ++j) EXPECT_LT(distance(results.x[j], expected.x[j]), 1e-8);
      EXPECT_TRUE(form != kForms[1] || ours.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) >= count);
      EXPECT_LT(ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS), 12 + results.steps);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(PC, Cuda, testing::Values("none", "jacobi", "sor", "gamg"));

// The emulator lacks the call that PETSc's point-block Jacobi makes on a device, so that is made from a matrix on the host.
TEST_F(Cuda, ColumnsWithBlocksPartsAndAnEmptyRank)
{
  const OwnedMat blocks   = withBlocks(49, laplaceEntries(7), 3),
                 lopsided = matrix(144, laplaceEntries(12), rank() == 1 ? 0 : 144 / std::max(ranks() - 1, 1));
  for (const auto &[matrix, pc] : {std::pair<Mat, std::string>(blocks, "pbjacobi"),
                                   {blocks, "composite -pc_composite_type additive -pc_composite_pcs jacobi,gamg"},
                                   {blocks, "fieldsplit -pc_fieldsplit_type additive -fieldsplit_pc_type gamg"},
                                   {lopsided, "gamg"}}) {
    const std::string options = "-ksp_sstepcg_fused on -ksp_rtol 1e-4 -pc_type " + pc;
    const Problem     problem = onDevice(matrix);
    const Mat         P       = pc.find("pbjacobi") == std::string::npos ? problem.A : matrix;
    const Solver      cg(KSPCG, problem.A, options, P), ours(KSPSSTEPCG, problem.A, options, P);
    const Vectors     loads = noises(problem.A, 3);
    const Options     scope(options);
    SCOPED_TRACE(options);
    OK(KSPSetPC(ours, cg.pc()));
    const ColumnResults expected = solveColumns(cg, loads), results = solveColumns(ours, loads);
    expectLike(problem.A, loads, results, expected);
    for (int j = 0; j < 3; ++j) EXPECT_LT(distance(results.x[j], expected.x[j]), 1e-8);
  }
}

TEST_F(Cuda, BlocksAnyPatternAnEmptyRankAndNewValues)
{
  OwnedMat shuffled = laplace(10);
  OK(harness::shuffle(shuffled.address()));
  const OwnedMat blocks   = withBlocks(49, laplaceEntries(7), 3),
                 lopsided = matrix(144, laplaceEntries(12), rank() == 1 ? 0 : 144 / std::max(ranks() - 1, 1));
  for (const auto &[matrix, pc] : {std::pair<Mat, std::string>(blocks, "pbjacobi"), {shuffled, "jacobi"}, {lopsided, "jacobi"}}) {
    const std::string options = "-ksp_rtol 1e-4 -pc_type " + pc;
    const OwnedMat    shifted = converted(matrix, MATAIJ);
    OK(MatShift(shifted, 1));
    const Trace before = Trace::of(Solver(KSPCG, matrix, options), noise(matrix)),
                after  = Trace::of(Solver(KSPCG, shifted, options), noise(matrix));
    for (const std::string form : kForms) {
      SCOPED_TRACE(options + form);
      const Problem problem = onDevice(matrix);
      // The emulator lacks the call that PETSc's point-block Jacobi makes on a device.
      const OwnedMat P = converted(matrix, pc == "pbjacobi" ? MATAIJ : MATAIJCUSPARSE);
      const Solver   solver(KSPSSTEPCG, problem.A, options + form, P);
      expectHostsSteps(solver, problem.b, before);
      for (Mat changed : {static_cast<Mat>(problem.A), static_cast<Mat>(P)}) OK(MatShift(changed, 1));
      expectHostsSteps(solver, problem.b, after);
      EXPECT_LE(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), ranks() > 1 || form == kForms[0]); // there MatShift() marks the pattern as new
      EXPECT_TRUE(form != kForms[0] || solver.view().find("inside the recurrence") != std::string::npos);
    }
  }
}

// One step from zero gives a multiple of inv(M) b. The second solve has the native operators from its start.
void expectPetscsCycle(const Solver &solver, Mat A, Vec b)
{
  const OwnedVec expected = constant(A, 0), root = constant(A, 0);
  PetscScalar    rho, curvature;
  PetscReal      error, size;
  OK(KSPSetTolerances(solver, 0, 0, PETSC_DEFAULT, 5));
  solver.solve(b);
  OK(KSPSetTolerances(solver, 0, 0, PETSC_DEFAULT, 1));
  const Result result = solver.solve(b);
  EXPECT_THAT(solver.view(), HasSubstr("preconditioner: the multigrid cycle"));
  OK(PCApply(solver.pc(), b, expected));
  OK(VecDot(b, expected, &rho));
  OK(VecDot(image(A, expected), expected, &curvature));
  OK(VecScale(expected, rho / curvature));
  OK(VecAXPY(result.x, -1, expected));
  OK(MatGetDiagonal(A, root));
  OK(VecSqrtAbs(root));
  for (Vec vector : {static_cast<Vec>(result.x), static_cast<Vec>(expected)}) OK(VecPointwiseMult(vector, vector, root));
  OK(VecNorm(result.x, NORM_INFINITY, &error));
  OK(VecNorm(expected, NORM_INFINITY, &size));
  EXPECT_LT(error, 1e-12 * size);
}

TEST_F(Cuda, TheCycleIsPetscs)
{
  const std::string gamg   = "-ksp_sstepcg_s 2 -ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,1 -ksp_sstepcg_fused on -pc_type gamg "
                             "-pc_gamg_coarse_eq_limit 6 -pc_gamg_process_eq_limit 4 -pc_gamg_reuse_interpolation ";
  const OwnedMat    host   = matrix(196, laplaceEntries(14),
                                    ranks() < 3   ? PETSC_DECIDE
                                    : rank() == 1 ? 0
                                                  : 98),
                    scaled = converted(host, MATAIJ);
  const OwnedVec    units  = noise(host, 5);
  OK(VecScale(units, 6));
  OK(VecExp(units));
  OK(MatDiagonalScale(scaled, units, units));
  for (const auto &[matrix, options] :
       {std::pair<Mat, std::string>(host, ""),
        {scaled, "-pc_mg_cycle_type w -mg_levels_ksp_max_it 5"},
        {host, "-mg_levels_ksp_type richardson -mg_levels_ksp_richardson_scale 0.6 -mg_levels_ksp_max_it 1"},
        {host, "-pc_mg_multiplicative_cycles 2 -mg_levels_ksp_max_it 3"}}) {
    SCOPED_TRACE(options);
    const Problem problem = onDevice(matrix);
    const Solver  solver(KSPSSTEPCG, problem.A, gamg + options);
    expectPetscsCycle(solver, problem.A, problem.b);
    OK(MatScale(problem.A, 3));
    OK(KSPSetOperators(solver, problem.A, problem.A));
    expectPetscsCycle(solver, problem.A, problem.b);
  }
}

TEST_F(Cuda, SingleStorageRoundsTheCycleOrGivesWay)
{
  OwnedMat mesh;
  OK(harness::createMesh(PETSC_COMM_WORLD, 6, 1, true, mesh.put()));
  const OwnedMat grid = laplace(14), huge = laplace(14);
  OK(MatScale(huge, 1e60));
  for (const Mat host : {static_cast<Mat>(mesh), static_cast<Mat>(grid), static_cast<Mat>(huge)}) {
    const Problem     problem = onDevice(host);
    const std::string options = "-pc_type gamg -pc_gamg_coarse_eq_limit 6 -ksp_atol 0 -ksp_sstepcg_pc_storage single";
    const Solver      cg(KSPCG, problem.A, options), solver(KSPSSTEPCG, problem.A, options);
    const Trace       expected = Trace::of(cg, problem.b);
    OK(KSPSetPC(solver, cg.pc()));
    const PetscReal change = std::abs(Trace::of(solver, problem.b).seen[0].norm / expected.seen[0].norm - 1);
    EXPECT_LT(change, host == huge ? 1e-13 : 1e-5);
    EXPECT_EQ(change > 1e-13, host != huge);
    expectLike(solver.solve(problem.b), cg.solve(problem.b));
    EXPECT_THAT(solver.view(), HasSubstr(host == huge ? "storage of the preconditioner: double" : "storage of the preconditioner: single"));
    if (host != grid) continue;
    OK(PCGAMGSetReuseInterpolation(cg.pc(), PETSC_TRUE));
    OK(MatScale(problem.A, 1e60));
    expectLike(solver.solve(problem.b), cg.solve(problem.b));
    EXPECT_THAT(solver.view(), HasSubstr("storage of the preconditioner: double"));
  }
}

// The second solve finds the operators held. What is not native inside them is PETSc's.
TEST_F(Cuda, NestedCyclesAndAMatrixFreeOperator)
{
  const std::string gamg = "pc_type gamg ", split = "-pc_type fieldsplit -fieldsplit_0_" + gamg + "-pc_fieldsplit_type ";
  const OwnedMat    host = withBlocks(121, laplaceEntries(11), 2);
  OK(MatShift(host, 20));
  const Problem  problem  = onDevice(host);
  Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(problem.A, in, out)); };
  const OwnedMat shell    = shellMatrix(problem.A, multiply);
  OK(MatShellSetVecType(shell, VECCUDA));
  for (const auto &[A, options, native] :
       {std::tuple<Mat, std::string, std::string>(problem.A, split + "additive -fieldsplit_1_pc_type sor", "on 1 of 2 fields"),
        {problem.A, split + "symmetric_multiplicative -fieldsplit_1_pc_type jacobi", "on 2 of 2 fields"},
        {problem.A,
         "-pc_type composite -pc_composite_type additive -pc_composite_pcs gamg,asm -sub_1_pc_asm_type basic -sub_1_sub_pc_type jacobi",
         "on 2 of 2 parts"},
        {problem.A, "-pc_type gamg -pc_gamg_coarse_eq_limit 100 -mg_coarse_pc_type gamg -mg_coarse_pc_gamg_coarse_eq_limit 4",
         "the coarsest has the multigrid cycle"},
        {problem.A, "-" + gamg + "-mg_levels_ksp_type richardson -mg_levels_pc_type jacobi", "preconditioner: the multigrid cycle"},
        {problem.A,
         "-" + gamg + "-pc_gamg_coarse_eq_limit 4 -mg_levels_1_pc_type asm -mg_levels_1_pc_asm_type basic -mg_levels_1_sub_pc_type " +
             (rank() ? "sor" : "jacobi"),
         "preconditioner: the multigrid cycle"},
        {shell, "-" + gamg + "-pc_use_amat 0", "preconditioner: the multigrid cycle"}}) {
    SCOPED_TRACE(options);
    const Solver cg(KSPCG, A, options, problem.A), solver(KSPSSTEPCG, A, options + " -ksp_sstepcg_fused on", problem.A);
    const Result expected = cg.solve(problem.b);
    OK(KSPSetPC(solver, cg.pc()));
    for (int solve = 0; solve < 2; ++solve) expectLike(solver.solve(problem.b), expected);
    EXPECT_THAT(solver.view(), HasSubstr(native));
  }
}

// A spring between the first rank and the last moves. The parallel matrix's count of changes to its pattern stays the same.
TEST_F(Cuda, ASecondPreallocationIsANewPattern)
{
  constexpr PetscInt kRows = 144;
  const OwnedMat     A     = onDevice(laplace(12)).A;
  const OwnedVec     b     = noise(A);
  const Solver       solver(KSPSSTEPCG, A, "-ksp_sstepcg_fused on");
  PetscInt           begin, end;

  OK(MatGetOwnershipRange(A, &begin, &end));
  for (const PetscInt i : {10, 30}) {
    std::vector<Entry>       entries = laplaceEntries(12);
    std::vector<PetscInt>    rows, columns;
    std::vector<PetscScalar> values;
    const PetscInt           j = kRows - i;
    entries.insert(entries.end(), {{i, i, 1}, {j, j, 1}, {i, j, -1}, {j, i, -1}});
    for (const Entry &entry : entries) {
      if (entry.row < begin || entry.row >= end) continue;
      rows.push_back(entry.row);
      columns.push_back(entry.column);
      values.push_back(entry.value);
    }
    OK(MatSetPreallocationCOO(A, static_cast<PetscCount>(rows.size()), rows.data(), columns.data()));
    OK(MatSetValuesCOO(A, values.data(), INSERT_VALUES));
    OK(KSPSetOperators(solver, A, A));
    expectLike(solver.solve(b), solve(KSPCG, A, b));
    EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0);
  }
}

// Its large levels have launches of their own.
TEST_F(Cuda, ASeriesWithTheCycleMovesNoVector)
{
  if (ranks() > 1) GTEST_SKIP() << "halos cross to the host unless MPI is GPU-aware";
  constexpr PetscInt kSide   = 64;
  const Problem      problem = onDevice(laplace(kSide));
  const Solver       cg(KSPCG, problem.A, "-pc_type gamg"), solver(KSPSSTEPCG, problem.A, "-pc_type gamg -ksp_sstepcg_fused on");
  const Result       expected = cg.solve(problem.b);
  OK(KSPSetPC(solver, cg.pc()));
  solver.solve(problem.b);
  const PetscLogDouble before = petsc_gtoc_sz + petsc_ctog_sz;
  const Result         result = solver.solve(problem.b);
  EXPECT_LT(petsc_gtoc_sz + petsc_ctog_sz - before, sizeof(PetscScalar) * kSide * kSide) << "in all";
  EXPECT_THAT(solver.view(), HasSubstr("preconditioner: the multigrid cycle"));
  expectLike(result, expected);
  EXPECT_EQ(result.steps, expected.steps);
}

// The native operators are timed after 128 blocks. On every rank but the first they are timed the other way round, and count for less.
TEST_F(Cuda, AutoTakesTheFasterPath)
{
  const Problem problem = onDevice(laplace(12));
  const Result  cg      = solve(KSPCG, problem.A, problem.b);
  for (const bool faster : {true, false}) {
    const Solver     solver(KSPSSTEPCG, problem.A);
    const double     weight = rank() ? 1 : 100 * ranks();
    const bool       here   = faster == !rank();
    const FalseClock clock(blockTimes(solver, weight * (here ? 1 : 3), weight * (here ? 3 : 1)));
    PetscInt         blocks = 0, served = 0;
    while (blocks < 150) {
      expectLike(solver.solve(problem.b), cg);
      blocks += solver.count(KSP_SSTEPCG_COUNT_BLOCKS);
      served += solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS);
      EXPECT_THAT(solver.view(), HasSubstr("inside the recurrence")) << "which is the alternative";
    }
    EXPECT_EQ(served > 128, faster);
    EXPECT_GE(served, 128);
    EXPECT_EQ(solver.view().find("timed slower") == std::string::npos, faster);
  }
}

// The series outlasts the blocks after which the native operators would be timed, and found slower.
TEST_F(Cuda, AReproducibleSolveIsANewKSPs)
{
  const Problem problem = onDevice(laplace(12));
  for (const std::string fused : {"auto", "on"}) {
    const Solver     solver(KSPSSTEPCG, problem.A, "-ksp_sstepcg_reproducible -ksp_sstepcg_fused " + fused);
    const FalseClock clock(blockTimes(solver, 3, 1));
    const Result     first = solver.solve(problem.b);
    for (PetscInt steps = 0; steps < (fused == "auto" ? 600 : 1); steps += first.steps) {
      EXPECT_EQ(distance(solver.solve(problem.b).x, first.x), 0) << fused;
      EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 1);
    }
  }
}

// All of a first solve moves less than one vector. PETSc's own set-up comes before it, with the first application.
TEST_F(Cuda, AnOnlySolveMakesItsFormsOnTheDevice)
{
  if (ranks() > 1) GTEST_SKIP() << "halos cross to the host unless MPI is GPU-aware";
  OwnedMat mesh;
  OK(harness::createMesh(PETSC_COMM_WORLD, 14, 1, true, mesh.put()));
  const OwnedMat grid = laplace(64);
  for (const auto &[host, options] : {std::pair<Mat, std::string>(grid, "-pc_type gamg"), {mesh, "-ksp_max_it 40"}}) {
    const Problem problem = onDevice(host);
    const Solver  solver(KSPSSTEPCG, problem.A, options), cg(KSPCG, problem.A, options);
    PetscInt      rows;
    const Result  expected = cg.solve(problem.b);
    OK(KSPSetPC(solver, cg.pc()));
    OK(MatGetSize(host, &rows, nullptr));
    const PetscLogDouble before = petsc_gtoc_sz + petsc_ctog_sz;
    const Result         result = solver.solve(problem.b);
    EXPECT_LT(petsc_gtoc_sz + petsc_ctog_sz - before, sizeof(PetscScalar) * rows);
    EXPECT_GE(2 * solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), solver.count(KSP_SSTEPCG_COUNT_BLOCKS));
    EXPECT_THAT(solver.view(), HasSubstr(host == grid ? "preconditioner: the multigrid cycle" : "16-bit"));
    EXPECT_LT(distance(result.x, expected.x), 1e-7);
    EXPECT_EQ(result.steps, expected.steps);
  }
}

TEST_F(Cuda, AShortSolveMakesNoForms)
{
  const Solver solver(KSPSSTEPCG, device.A, "-ksp_max_it 8");
  solver.solve(device.b);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 0);
}

// The first limit leaves room for nothing, and the second for inv(M) alone.
TEST_F(Cuda, TheLimitOnMemoryHoldsAndCanBeRaised)
{
  const Solver solver(KSPSSTEPCG, device.A);
  const Result cg = solve(KSPCG, A, b);
  for (const int bytes : {0, 81 * int{sizeof(PetscScalar)}, 1 << 20}) {
    OK(KSPSStepCGSetMaxMemory(solver, bytes * 0x1p-20));
    OK(KSPSStepCGSetFused(solver, KSP_SSTEPCG_FUSED_ON));
    expectLike(solver.solve(device.b), cg);
    EXPECT_EQ(solver.view().find("inside the recurrence") != std::string::npos, bytes > 0);
    EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0, bytes == 1 << 20);
  }
}

// One row and column are full. Jacobi goes on without the native matrix, unless the user insists on it.
TEST_F(Cuda, ARowOfAnyLength)
{
  for (const auto &[size, options] :
       {std::pair<PetscInt, std::string>(2000, "-ksp_max_it 24"), {33000, "-ksp_max_it 1 -ksp_sstepcg_fused on"}}) {
    if (size > 2000 && ranks() > 1) continue;
    std::vector<Entry> entries{{0, 0, 1.0 * size}};
    for (PetscInt row = 1; row < size; ++row) entries.insert(entries.end(), {{0, row, 1e-3}, {row, 0, 1e-3}, {row, row, 2}});
    for (PetscInt row = 2; row < size; ++row) entries.insert(entries.end(), {{row - 1, row, -1}, {row, row - 1, -1}});
    const OwnedMat host    = matrix(size, entries);
    const Problem  problem = onDevice(host);
    const Solver   solver(KSPSSTEPCG, problem.A, options);
    EXPECT_LT(distance(solver.solve(problem.b).x, solve(KSPCG, host, noise(host), options).x), 1e-8);
    EXPECT_THAT(solver.view(), HasSubstr("inside the recurrence"));
    EXPECT_THAT(solver.view(), HasSubstr(size > 2000 ? "by rows" : "differ too much"));
  }
}

// The new entries are zeros, so the system stays the same, but PETSc's arrays do not.
TEST_F(Cuda, APatternThatChangesWithinASolve)
{
  OwnedMat shuffled = laplace(10);
  OK(harness::shuffle(shuffled.address()));
  const Problem problem = onDevice(shuffled);
  const Solver  solver(KSPSSTEPCG, problem.A, "-ksp_sstepcg_fused on");
  const auto    widen = [](KSP, PetscInt step, PetscReal, void *context) -> PetscErrorCode {
    const Mat changed = static_cast<Mat>(context);
    if (step != 8) return PETSC_SUCCESS;
    for (PetscInt column = 0; !rank() && column < 100; ++column) OK(MatSetValue(changed, 0, column, 0, ADD_VALUES));
    OK(MatAssemblyBegin(changed, MAT_FINAL_ASSEMBLY));
    return MatAssemblyEnd(changed, MAT_FINAL_ASSEMBLY);
  };
  OK(MatSetOption(problem.A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  OK(KSPMonitorSet(solver, widen, static_cast<Mat>(problem.A), nullptr));
  expectLike(solver.solve(problem.b), solve(KSPCG, shuffled, noise(shuffled)));
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), solver.count(KSP_SSTEPCG_COUNT_BLOCKS));
}

// The program's product is twice the matrix's.
TEST_F(Cuda, AProductOfTheProgramsIsLeftToIt)
{
  static PetscErrorCode (*usual)(Mat, Vec, Vec);
  PetscErrorCode (*twice)(Mat, Vec, Vec) = [](Mat self, Vec in, Vec out) {
    OK(usual(self, in, out));
    return VecScale(out, 2);
  };
  OK(MatGetOperation(device.A, MATOP_MULT, reinterpret_cast<sstepcg::Operation *>(&usual)));
  OK(MatSetOperation(device.A, MATOP_MULT, reinterpret_cast<sstepcg::Operation>(reinterpret_cast<void (*)()>(twice))));
  const Solver solver(KSPSSTEPCG, device.A);
  expectLike(solver.solve(device.b), solve(KSPCG, device.A, device.b));
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_ANALYSES), 1);
  EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS), 0);
  EXPECT_THAT(solver.view(), HasSubstr("inside the recurrence"));
}

TEST_F(Cuda, WorkVectorsHaveTheLayoutAndTheDM)
{
  const Options  scope("-dm_vec_type cuda -dm_mat_type aijcusparse -use_gpu_aware_mpi 0");
  const OwnedMat P = poisson(7, 5);
  DM             grid;
  OwnedVec       rhs;
  OK(MatGetDM(P, &grid));
  OK(DMCreateGlobalVector(grid, rhs.put()));
  OK(harness::fillWithNoise(rhs, 1));
  Apply multiply = [&](Vec in, Vec out) {
    PetscLayout mine, model;
    DM          dm;
    OK(VecGetLayout(out, &mine));
    OK(VecGetLayout(rhs, &model));
    OK(VecGetDM(out, &dm));
    EXPECT_EQ(mine, model); // and so the mapping that VecSetValuesLocal() uses
    EXPECT_EQ(dm, grid);
    OK(MatMult(P, in, out));
  };
  const Trace host = Trace::of(Solver(KSPCG, P, "-ksp_rtol 1e-5"), rhs);
  for (const std::string form : kForms) {
    expectHostsSteps(Solver(KSPSSTEPCG, P, "-ksp_rtol 1e-5" + form), rhs, host);
    EXPECT_LT(Solver(KSPSSTEPCG, shellMatrix(P, multiply), form, P).solve(rhs).residual, 1e-7);
  }
}

TEST_F(Cuda, AMonitorChangesNothing)
{
  for (const char *form : kForms)
    EXPECT_EQ(
        distance(Trace::of(Solver(KSPSSTEPCG, device.A, form), device.b).seen.back().x, solve(KSPSSTEPCG, device.A, device.b, form).x), 0)
        << form;
}

TEST_F(Cuda, EveryNormAndAGuess)
{
  for (const std::string norm : kNorms)
    for (const char *backend : {" -ksp_sstepcg_backend cuda", " -ksp_sstepcg_backend cublas"})
      expectLike(Solver(KSPSSTEPCG, device.A, "-ksp_norm_type " + norm + backend).solve(device.b, noise(device.A, 2)),
                 Solver(KSPCG, A, "-ksp_norm_type " + norm).solve(b, noise(A, 2)));
}

TEST_F(Cuda, HostPreconditionerAndHostMatrix)
{
  const Solver solver(KSPSSTEPCG, A);
  Apply        apply = [](Vec in, Vec out) {
    const PetscScalar *from;
    PetscScalar       *to;
    PetscInt           rows;
    OK(VecGetLocalSize(in, &rows));
    OK(VecGetArrayRead(in, &from));
    OK(VecGetArrayWrite(out, &to));
    std::copy_n(from, rows, to);
    OK(VecRestoreArrayWrite(out, &to));
    OK(VecRestoreArrayRead(in, &from));
  };
  useShellPC(solver, apply);
  expectLike(solver.solve(device.b), solve(KSPCG, A, b, "-pc_type none"));
  EXPECT_THAT(solver.view(), HasSubstr("back end: cuda"));
}

TEST_F(Cuda, VectorsBoundToTheCPU)
{
  const Solver solver(KSPSSTEPCG, device.A);
  expectLike(solver.solve(device.b), solve(KSPCG, A, b));
  OK(MatBindToCPU(device.A, PETSC_TRUE));
  OK(VecBindToCPU(device.b, PETSC_TRUE));
  expectLike(solver.solve(device.b), solve(KSPCG, A, b));
  EXPECT_THAT(solver.view(), HasSubstr("back end: vec"));
}

TEST_F(Cuda, NullSpaceAndPlainSteps)
{
  const Problem                            neumann = onDevice(laplace(9, true));
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatSetNullSpace(neumann.A, space));
  const OwnedVec rhs  = image(neumann.A, neumann.b);
  const Trace    host = Trace::of(Solver(KSPCG, neumann.A, "-ksp_rtol 1e-4"), rhs);
  for (const std::string form : kForms) expectHostsSteps(Solver(KSPSSTEPCG, neumann.A, "-ksp_rtol 1e-4" + form), rhs, host);

  std::vector<PetscReal> values(40);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 1 + std::pow(3, static_cast<int>(i) - 30);
  const Problem graded = onDevice(diagonal(values));
  const Solver  solver(KSPSSTEPCG, graded.A, "-pc_type none");
  EXPECT_LT(solver.solve(graded.b).residual, 2e-8);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
}

TEST_F(Cuda, ABasisThatIsFittedToRitzValues)
{
  std::vector<PetscReal> values(400, 2.0);
  for (std::size_t i = 1; i < values.size(); ++i) values[i] = 0.501 + std::cos(static_cast<PetscReal>(i) * PETSC_PI / 400) / 2;
  const Problem problem = onDevice(diagonal(values));
  const Result  cg      = solve(KSPCG, problem.A, problem.b, "-pc_type none -ksp_rtol 1e-2");
  for (const std::string form : kForms) {
    const Solver solver(KSPSSTEPCG, problem.A, "-pc_type none -ksp_rtol 1e-2 -ksp_sstepcg_s 8" + form);
    expectLike(solver.solve(problem.b), cg);
    EXPECT_THAT(solver.view(), HasSubstr("fitted to Ritz values")) << form;
  }
}

// The images are formed afresh by products here, and the blocks follow CG's recurrences.
TEST_F(Cuda, WideBlocksBesideATailOfEigenvalues)
{
  const Problem problem = onDevice(withTail(300, 12, 1.6));
  const Result  cg      = solve(KSPCG, problem.A, problem.b, "-pc_type none");
  for (const std::string form : kForms) {
    SCOPED_TRACE(form);
    const Solver solver(KSPSSTEPCG, problem.A, "-pc_type none -ksp_sstepcg_s 8" + form);
    expectLike(solver.solve(problem.b), cg);
    EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 5);
  }
}

// PETSc's own counters, over ten more blocks, for two sizes of problem. The tolerance is out of reach, so the
// safeguards against drift are off: they would add plain steps.
TEST_F(Cuda, ABlockMovesOnlyItsProducts)
{
  if (ranks() > 1) GTEST_SKIP() << "halos cross to the host unless MPI is GPU-aware";
  for (const PetscInt side : {12, 20}) {
    const Problem  problem    = onDevice(laplace(side));
    PetscLogDouble used[2][4] = {};
    for (const int longer : {0, 1}) {
      const Solver solver(KSPSSTEPCG, problem.A,
                          "-ksp_sstepcg_fused on -ksp_sstepcg_residual_replacement 0 -ksp_rtol 1e-30 -ksp_max_it " +
                              std::to_string(8 + 40 * longer));
      solver.solve(problem.b);
      const PetscLogDouble before[] = {petsc_gtoc_ct, petsc_gtoc_sz, petsc_ctog_ct, petsc_gflops};
      solver.solve(problem.b);
      const PetscLogDouble after[] = {petsc_gtoc_ct, petsc_gtoc_sz, petsc_ctog_ct, petsc_gflops};
      for (int k = 0; k < 4; ++k) used[longer][k] = after[k] - before[k];
      EXPECT_EQ(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
    }
    EXPECT_EQ(used[1][0] - used[0][0], 10);
    EXPECT_EQ(used[1][1] - used[0][1], sizeof(PetscScalar) * 10 * (45 + 3));
    EXPECT_EQ(used[1][2] - used[0][2], 0);
    EXPECT_GT(used[1][3] - used[0][3], 10 * 200 * side * side);
  }
}

TEST(CudaErrors, OutOfMemorySaysWhatSNeeds)
{
  const Problem problem = onDevice(diagonal(std::vector<PetscReal>(1 << 14, 2)));
  const Solver  solver(KSPSSTEPCG, problem.A, "-pc_type none -ksp_sstepcg_s 16");

  largestAllocation       = 1 << 21;
  const std::string error = errorOf([&] { return KSPSolve(solver, problem.b, constant(problem.A, 0)); });
  largestAllocation       = SIZE_MAX;
  EXPECT_THAT(error, testing::ContainsRegex("Out of device memory.*s = 16 needs [0-9.]+ MB"));
  EXPECT_LT(solve(KSPSSTEPCG, problem.A, problem.b, "-ksp_sstepcg_s 2").residual, 1e-14);
}

} // namespace
