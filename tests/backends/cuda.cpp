// The solver on CUDA vectors and matrices, against the host back end.
#include "fixture.hpp"

#include <cuda_runtime_api.h>
#include <dlfcn.h>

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

TEST_P(Cuda, TakesTheHostsSteps)
{
  for (const char *s : {"1", "4", "8", "16"}) {
    const std::string options = "-pc_type " + GetParam() + " -ksp_sstepcg_s " + s;
    const Solver      hostSolver(KSPSSTEPCG, A, options);
    const Result      host = hostSolver.solve(b);
    for (const std::string backend : {"auto", "cublas", "vec"}) {
      SCOPED_TRACE(std::string(options).append(" ").append(backend));
      const Solver solver(KSPSSTEPCG, device.A, std::string(options).append(" -ksp_sstepcg_backend ").append(backend));
      const Result result = solver.solve(device.b);
      EXPECT_GT(result.reason, 0);
      EXPECT_NEAR(result.steps, host.steps, 1);
      EXPECT_LE(result.residual, (result.steps == host.steps && GetParam() != "gamg" ? 1.5 : 10) * host.residual);
      // Plain steps must not hide a broken kernel. In the longest blocks, rounding decides whether the last few are plain.
      const bool longest = std::string(s) == "16";
      EXPECT_NEAR(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), hostSolver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), longest ? 4 : 0);
      const bool fused = backend == "auto" && !longest;
      EXPECT_THAT(solver.view(), HasSubstr(backend == "vec" ? "back end: vec" : fused ? "cuda, with fused kernels" : "cuda, with cuBLAS"));
    }
  }
}

INSTANTIATE_TEST_SUITE_P(PC, Cuda, testing::Values("none", "jacobi", "sor", "gamg"));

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

TEST_F(Cuda, EmptyRanks)
{
  const Problem lopsided = onDevice(matrix(81, laplaceEntries(9), rank() ? 0 : 81));
  for (const char *backend : {"-ksp_sstepcg_backend cuda", "-ksp_sstepcg_backend cublas"})
    expectLike(solve(KSPSSTEPCG, lopsided.A, lopsided.b, backend), solve(KSPCG, A, b));
}

TEST_F(Cuda, NullSpaceAndPlainSteps)
{
  const Problem                            neumann = onDevice(laplace(9, true));
  Owned<MatNullSpace, MatNullSpaceDestroy> space;
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
  OK(MatSetNullSpace(neumann.A, space));
  expectLikeCG(neumann.A, image(neumann.A, neumann.b));

  std::vector<PetscReal> values(40);
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 1 + std::pow(3, static_cast<int>(i) - 30);
  const Problem graded = onDevice(diagonal(values));
  const Solver  solver(KSPSSTEPCG, graded.A, "-pc_type none");
  EXPECT_LT(solver.solve(graded.b).residual, 2e-8);
  EXPECT_GT(solver.count(KSP_SSTEPCG_COUNT_PLAIN_STEPS), 0);
}

// PETSc's own counters, over ten more blocks, for two sizes of problem
TEST_F(Cuda, ABlockMovesOnlyItsProducts)
{
  if (ranks() > 1) GTEST_SKIP() << "halos cross to the host unless MPI is GPU-aware";
  for (const PetscInt side : {12, 20}) {
    const Problem  problem    = onDevice(laplace(side));
    PetscLogDouble used[2][4] = {};
    for (const int longer : {0, 1}) {
      const Solver solver(KSPSSTEPCG, problem.A, "-ksp_rtol 1e-30 -ksp_max_it " + std::to_string(8 + 40 * longer));
      solver.solve(problem.b);
      const PetscLogDouble before[] = {petsc_gtoc_ct, petsc_gtoc_sz, petsc_ctog_ct, petsc_gflops};
      solver.solve(problem.b);
      const PetscLogDouble after[] = {petsc_gtoc_ct, petsc_gtoc_sz, petsc_ctog_ct, petsc_gflops};
      for (int k = 0; k < 4; ++k) used[longer][k] = after[k] - before[k];
    }
    EXPECT_EQ(used[1][0] - used[0][0], 10);
    EXPECT_EQ(used[1][1] - used[0][1], sizeof(PetscScalar) * 10 * 45);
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
