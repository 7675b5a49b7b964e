// When KSPSolve() returns, no kernel is still to write x.
#include "fixture.hpp"

#include <cuda_runtime_api.h>
#include <dlfcn.h>

static std::function<void()> afterWait;

// Tells the test each time that the host has waited for a stream
cudaError_t cudaStreamSynchronize(cudaStream_t stream)
{
  static const auto next  = reinterpret_cast<cudaError_t (*)(cudaStream_t)>(dlsym(RTLD_NEXT, "cudaStreamSynchronize"));
  const cudaError_t error = next(stream);
  if (afterWait) afterWait();
  return error;
}

// Meanwhile the device seems never to finish by itself, so that no wait is left out for finding it idle.
cudaError_t cudaStreamQuery(cudaStream_t stream)
{
  static const auto next = reinterpret_cast<cudaError_t (*)(cudaStream_t)>(dlsym(RTLD_NEXT, "cudaStreamQuery"));
  return afterWait ? cudaErrorNotReady : next(stream);
}

namespace {

using namespace test;

// What is known to be complete is x as it stood at the last wait. The limits end solves within a block, at its end, and not at all.
TEST(Completion, TheLastWaitOfASolveFollowsItsLastWriteOfX)
{
  const OwnedMat     A = converted(laplace(9), MATAIJCUSPARSE);
  const OwnedVec     b = noise(A), x = constant(A, 0);
  const PetscScalar *onDevice;
  PetscInt           rows;
  OK(VecGetLocalSize(x, &rows));
  OK(VecCUDAGetArrayRead(x, &onDevice));
  const auto read = [rows, array = onDevice] {
    std::vector<PetscScalar> values(rows);
    EXPECT_EQ(cudaMemcpy(values.data(), array, values.size() * sizeof(PetscScalar), cudaMemcpyDeviceToHost), cudaSuccess);
    return values;
  };
  OK(VecCUDARestoreArrayRead(x, &onDevice));

  for (const std::string backend : {"cuda", "cublas", "vec"})
    for (const char *ending : {" -ksp_max_it 6", " -ksp_max_it 8", " -ksp_max_it 8 -ksp_norm_type none", " -ksp_rtol 1e-3"}) {
      const Solver             solver(KSPSSTEPCG, A, "-ksp_sstepcg_backend " + backend + ending);
      std::vector<PetscScalar> complete;
      afterWait = [&] { complete = read(); };
      OK(KSPSolve(solver, b, x));
      afterWait = nullptr;
      EXPECT_TRUE(complete == read()) << backend << ending;
      EXPECT_LT(residual(A, b, x), 0.9);
    }
}

} // namespace
