static const char help[] =
    "Times the main CUDA kernels of a solve with Jacobi and s = 4, and gives each one's share of a copy's bandwidth.\n"
    "  -size N    the matrix has 27 points and varying coefficients on N^3 (default 200)\n"
    "  -rounds N  timed launches of each kernel, after one that is not timed (default 20)\n"
    "The bytes are those that a kernel must move if a cache serves every repeat within its launch.\n\n";

#include "exec/device/memory.hpp"
#include "problems.hpp"
#include "solver/context.hpp"

#include <sstepcg.h>

namespace {

using namespace sstepcg;

// The columns are those of a solve, and then x and Jacobi's diagonal.
constexpr int    kS = 4;
constexpr Layout kLayout{kS};
constexpr int    kSolution = 4 * kS + 3, kScaling = kSolution + 1, kColumns = kScaling + 1;

// The first line is the copy's.
class Table {
public:
  explicit Table(PetscInt rounds) : rounds_(rounds) {}

  PetscErrorCode add(const char *name, double bytes, double seconds)
  {
    PetscFunctionBeginUser;
    if (bandwidth_ == 0) {
      bandwidth_ = bytes / seconds;
      PetscCall(PetscPrintf(PETSC_COMM_SELF, "%-18s %12s %12s %9s %6s\n", "kernel", "MB", "microseconds", "GB/s", "share"));
    }
    PetscCall(PetscPrintf(PETSC_COMM_SELF, "%-18s %12.4f %12.1f %9.2f %5.0f%%\n", name, bytes / 1e6, 1e6 * seconds, bytes / seconds / 1e9,
                          100 * bytes / seconds / bandwidth_));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The work is queued without a pause, so the time of the launches themselves is hidden.
  template <class Work>
  PetscErrorCode time(const char *name, double bytes, const Work &work)
  {
    device::Queue current{};
    cudaEvent_t   start = nullptr, end = nullptr;
    float         milliseconds;

    PetscFunctionBeginUser;
    PetscCall(getQueue(&current));
    for (cudaEvent_t *event : {&start, &end}) PetscCallCUDA(cudaEventCreate(event));
    PetscCall(work());
    PetscCallCUDA(cudaEventRecord(start, current.stream));
    for (PetscInt round = 0; round < rounds_; ++round) PetscCall(work());
    PetscCallCUDA(cudaEventRecord(end, current.stream));
    PetscCallCUDA(cudaEventSynchronize(end));
    PetscCallCUDA(cudaEventElapsedTime(&milliseconds, start, end));
    for (cudaEvent_t event : {start, end}) PetscCallCUDA(cudaEventDestroy(event));
    PetscCall(add(name, bytes, 1e-3 * milliseconds / static_cast<double>(rounds_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscInt rounds_;
  double   bandwidth_ = 0;
};

// The products that a block forms: of Q and Z with AZ, of Z with r, and the norm. Its columns are Z, AZ, Q and r.
template <class Column>
device::ProductList<Native> productsOfABlock(const Column &column)
{
  device::ProductList<Native> list;
  const auto                  add = [&](int left, int right) {
    list.left[list.count]    = static_cast<std::uint8_t>(left);
    list.right[list.count++] = static_cast<std::uint8_t>(right);
  };
  for (; list.columnCount < 3 * kS; ++list.columnCount) list.columns[list.columnCount] = column(list.columnCount);
  list.columns[list.columnCount++] = column(kLayout.residual());
  for (int j = 0; j < kS; ++j) {
    for (int i = 0; i < kS; ++i) add(kLayout.direction(i), kLayout.image(j));
    for (int i = 0; i <= j; ++i) add(kLayout.basis(i), kLayout.image(j));
    add(kLayout.basis(j), 3 * kS);
  }
  add(kLayout.basis(), kLayout.basis());
  return list;
}

PetscErrorCode timeVectorKernels(Table &table, Vec noise)
{
  DeviceArray<Native> columns, sums;
  device::Queue       current{};
  PetscInt            rows;
  const Native       *source = nullptr;

  PetscFunctionBeginUser;
  PetscCall(getQueue(&current));
  PetscCall(VecGetLocalSize(noise, &rows));
  const std::size_t stride = (static_cast<std::size_t>(rows) + 63) / 64 * 64, size = rows * sizeof(Native);
  const auto        column = [&](int j) { return columns.data() + j * stride; };
  PetscCheck(columns.allocate(kColumns * stride) && sums.allocate(std::size_t{device::kMostUpdateSums} * current.mostBlocks()),
             PETSC_COMM_SELF, PETSC_ERR_MEM, "The device has no room for the vectors. Lower -size");
  PetscCall(willRead(noise, &source));
  for (int j = 0; j < kColumns; ++j) PetscCallCUDA(cudaMemcpyAsync(column(j), source, size, cudaMemcpyDeviceToDevice, current.stream));

  device::Parts<Native>                     parts{sums.data()};
  const device::ProductList<Native>         block = productsOfABlock(column), pair{{column(0), column(1)}, {0, 0}, {0, 1}, 2, 2};
  const device::Recurrence<Native>          step{column(1), column(2), column(3), 1, 1, 1, column(kScaling)};
  device::PendingUpdate<Native>             steps{{}, {}, kS};
  device::UpdateVectors<Native, kMaxS>      vectors{};
  device::UpdateCoefficients<Native, kMaxS> coefficients{};
  for (int j = 0; j < kS; ++j) {
    steps.columns[j] = vectors.directions[0][j] = column(kLayout.direction(j));
    vectors.directions[1][j]                    = column(kLayout.directionImage(j));
    vectors.block[0][j]                         = column(kLayout.basis(j));
    vectors.block[1][j]                         = column(kLayout.image(j));
    coefficients.conjugator[j][j]               = 1;
  }
  vectors.x       = column(kSolution);
  vectors.r       = column(kLayout.residual());
  vectors.z       = column(kLayout.scratch());
  vectors.scaling = column(kScaling);
  vectors.history = vectors.width = kS;
  vectors.intermediate            = decltype(vectors)::kPreconditioned;

  // `passes` counts the vectors that are read, and those that are written.
  const auto time = [&](const char *name, int passes, const auto &launch) {
    return table.time(name, passes * static_cast<double>(size), [&] { return enqueue(0, launch); });
  };
  using device::Queue;
  PetscCall(time("copy", 4 * kS, [&](const Queue &queue) {
    return cudaMemcpyAsync(column(2 * kS), column(0), size * 2 * kS, cudaMemcpyDeviceToDevice, queue.stream);
  }));
  PetscCall(time("update", 6 * kS + 6,
                 [&](const Queue &queue) { return device::update<Native>(queue, rows, vectors, coefficients, nullptr, parts); }));
  PetscCall(time("block-products", block.columnCount, [&](const Queue &queue) { return device::products(queue, rows, block, parts); }));
  PetscCall(time("few-products", pair.columnCount, [&](const Queue &queue) { return device::products(queue, rows, pair, parts); }));
  PetscCall(time("recurrence", 5, [&](const Queue &queue) { return device::chebyshevStep<Native>(queue, rows, column(0), step); }));
  PetscCall(time("advance-x", kS + 2, [&](const Queue &queue) { return device::advance(queue, rows, steps, column(kSolution)); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The solver makes its own copy of the matrix, so the products with it are timed within a solve, by PETSc's timer of the device.
PetscErrorCode timeBasis(Table &table, Mat A, Vec b, Vec x, PetscInt rounds)
{
  Owned<KSP, KSPDestroy> ksp;
  PetscLogEvent          event;
  PetscEventPerfInfo     before, after;
  PetscInt               rows, fused, plain;

  PetscFunctionBeginUser;
  PetscCall(PetscLogDefaultBegin());
  PetscCall(PetscLogGpuTime());
  PetscCall(PetscOptionsInsertString(nullptr, "-ksp_type sstepcg -pc_type jacobi -ksp_sstepcg_s 4 -ksp_sstepcg_fused on -ksp_rtol 1e-30 "
                                              "-ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,2 -ksp_sstepcg_residual_replacement 0"));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp.put()));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetTolerances(ksp, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT, 2 * kS));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(PetscLogEventGetId("SStepCGBasis", &event));
  PetscCall(PetscLogEventGetPerfInfo(0, event, &before));
  PetscCall(KSPSetTolerances(ksp, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT, rounds * kS));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(PetscLogEventGetPerfInfo(0, event, &after));
  PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_FUSED_BLOCKS, &fused));
  PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_PLAIN_STEPS, &plain));
  PetscCheck(fused == rounds && after.count - before.count == rounds && !plain, PETSC_COMM_SELF, PETSC_ERR_USER_INPUT,
             "The solve did not take %" PetscInt_FMT " whole blocks on its copy of the matrix. Raise -size or lower -rounds", rounds);

  // A step reads the diagonals and two columns, and writes two. The first reads one column less, and the last, which has no recurrence,
  // touches two alone. The native operators also hold Jacobi's vector, which a step leaves unread, as it divides by the main diagonal.
  PetscCall(VecGetLocalSize(x, &rows));
  const double vector    = static_cast<double>(rows) * sizeof(Scalar);
  const double diagonals = static_cast<double>(context(ksp).selector.bytes()) - vector;
  PetscCall(table.add("basis-of-a-block", kS * (diagonals + 4 * vector) - 3 * vector, (after.GpuTime - before.GpuTime) / rounds));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode run()
{
  PetscInt    size = 200, rounds = 20, rows;
  PetscMPIInt ranks;
  OwnedMat    A;
  OwnedVec    b, x;
  MatInfo     info;

  PetscFunctionBeginUser;
  PetscCall(KSPSStepCGRegister());
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &ranks));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-size", &size, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-rounds", &rounds, nullptr));
  PetscCheck(ranks == 1 && size > 1 && rounds > 0, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT,
             "This needs one rank, a -size above 1, and a positive number of -rounds");
  PetscCall(PetscOptionsInsertString(nullptr, "-dm_vec_type cuda -dm_mat_type aijcusparse"));
  PetscCall(harness::createPoisson(PETSC_COMM_WORLD, 27, size, true, A.put()));
  PetscCall(MatCreateVecs(A, x.put(), b.put()));
  PetscCall(harness::fillWithNoise(b, 1));
  PetscCall(MatGetLocalSize(A, &rows, nullptr));
  PetscCall(MatGetInfo(A, MAT_LOCAL, &info));

  Table        table(rounds);
  const double csrBytes =
      info.nz_used * (sizeof(Scalar) + sizeof(PetscInt)) + static_cast<double>(rows) * (2 * sizeof(Scalar) + sizeof(PetscInt));
  PetscCall(timeVectorKernels(table, b));
  PetscCall(table.time("PETSc's-MatMult", csrBytes, [&] { return MatMult(A, b, x); }));
  PetscCall(timeBasis(table, A, b, x, rounds));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

int main(int argc, char **argv)
{
  PetscCall(PetscInitialize(&argc, &argv, nullptr, help));
  PetscCall(guarded(run));
  PetscCall(PetscFinalize());
  return 0;
}
