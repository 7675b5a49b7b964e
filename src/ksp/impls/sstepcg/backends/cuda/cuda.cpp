#include "cuda.hpp"

#include "device.hpp"
#include "stream.hpp"

#include <petscdm.h>

#include <algorithm>

namespace sstepcg {
namespace {

using Native = std::conditional_t<PetscDefined(USE_COMPLEX), std::complex<double>, double>;

Native *native(const Scalar *pointer)
{
  return reinterpret_cast<Native *>(const_cast<Scalar *>(pointer));
}

// What crosses between host and device. Neither part grows with the number of rows.
struct alignas(256) Mailbox {
  Scalar products[2 * kMaxS * (2 * kMaxS + 2)];
  alignas(16) Update update;
};

class CudaBackend final : public Backend {
public:
  explicit CudaBackend(bool blas) : blas_(blas) {}
  CudaBackend(const CudaBackend &)            = delete;
  CudaBackend &operator=(const CudaBackend &) = delete;
  ~CudaBackend() override
  {
    columns_.clear();
    (void)cudaFree(mailbox_); // this waits for the device, so no copy is still reading the pinned memory
    (void)cudaFreeHost(pinned_);
  }

  PetscErrorCode view(PetscViewer viewer) const override
  {
    return PetscViewerASCIIPrintf(viewer, "  back end: cuda, with %s\n", blas_ ? "cuBLAS" : "fused kernels");
  }

private:
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next) override;
  PetscErrorCode localProducts(Shape shape, Scalar *products) override;
  PetscErrorCode applyUpdate(const Update &update) override;

  PetscErrorCode        willRead(int first, int count = 1) const;
  PetscErrorCode        willWrite(int first, int count = 1) const;
  PetscErrorCode        willReadBlock(Shape shape) const;
  Native               *array(int index) const { return native(vectors_ + index * stride_); }
  device::Block<Native> block(Shape shape) const;

  bool           blas_;
  Mailbox       *pinned_ = nullptr, *mailbox_ = nullptr; // the latter heads the one allocation on the device
  Scalar        *work_ = nullptr, *vectors_ = nullptr;
  std::ptrdiff_t stride_ = 0;
};

// The columns are views of one array, as GEMM needs, with the model's layout and DM.
PetscErrorCode CudaBackend::allocate(Vec model)
{
  constexpr std::ptrdiff_t kAlignment = 32; // entries, so that a warp's rows start on a 256-byte boundary
  const MPI_Comm           comm       = PetscObjectComm(object(model));
  PetscInt                 size, blockSize;
  PetscBool                sequential;
  DM                       dm;
  Stream                   stream;

  PetscFunctionBegin;
  blas_   = blas_ || layout_.s > device::kMaxFusedWidth;
  stride_ = (rows_ / kAlignment + 1) * kAlignment;
  PetscCheck(!blas_ || stride_ <= std::numeric_limits<int>::max(), PETSC_COMM_SELF, PETSC_ERR_SUP, "Too many rows on one rank for cuBLAS");
  PetscCall(stream.open()); // PETSc has chosen this rank's device after this

  const std::size_t work = blas_ ? 0 : device::productsWorkSize(), entries = stride_ * layout_.size();
  const std::size_t bytes = sizeof(Mailbox) + (work + entries) * sizeof(Scalar);
  const cudaError_t error = cudaMalloc(reinterpret_cast<void **>(&mailbox_), bytes);
  if (error == cudaErrorMemoryAllocation) {
    (void)cudaGetLastError();
    SETERRQ(PETSC_COMM_SELF, PETSC_ERR_MEM,
            "Out of device memory: KSPSSTEPCG with s = %d needs %.1f MB for %d work vectors. Lower -ksp_sstepcg_s", layout_.s,
            static_cast<double>(bytes) / 1e6, layout_.size());
  }
  PetscCallCUDA(error);
  PetscCallCUDA(cudaMallocHost(reinterpret_cast<void **>(&pinned_), sizeof(Mailbox)));
  PetscCallCUDA(cudaMemsetAsync(mailbox_, 0, bytes, stream));
  work_    = reinterpret_cast<Scalar *>(mailbox_ + 1);
  vectors_ = work_ + work;

  PetscCall(VecGetSize(model, &size));
  PetscCall(VecGetBlockSize(model, &blockSize));
  PetscCall(VecGetDM(model, &dm));
  PetscCall(PetscObjectTypeCompare(object(model), VECSEQCUDA, &sequential));
  columns_.resize(layout_.size());
  for (int j = 0; j < layout_.size(); ++j) {
    if (sequential) PetscCall(VecCreateSeqCUDAWithArray(comm, blockSize, rows_, vectors_ + j * stride_, columns_[j].put()));
    else PetscCall(VecCreateMPICUDAWithArray(comm, blockSize, rows_, size, vectors_ + j * stride_, columns_[j].put()));
    if (dm) PetscCall(VecSetDM(column(j), dm));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Brings to the device what a host preconditioner or product left on the host
PetscErrorCode CudaBackend::willRead(int first, int count) const
{
  PetscFunctionBegin;
  for (int j = first; j < first + count; ++j) {
    const Scalar *values;
    PetscCall(VecCUDAGetArrayRead(column(j), &values));
    PetscCheck(!rows_ || native(values) == array(j), PETSC_COMM_SELF, PETSC_ERR_ARG_WRONGSTATE,
               "The array of a work vector was replaced; use -ksp_sstepcg_backend vec");
    PetscCall(VecCUDARestoreArrayRead(column(j), &values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Marks the host's copies and the cached norms as stale
PetscErrorCode CudaBackend::willWrite(int first, int count) const
{
  PetscFunctionBegin;
  for (int j = first; j < first + count; ++j) {
    Scalar *values;
    PetscCall(VecCUDAGetArrayWrite(column(j), &values));
    PetscCall(VecCUDARestoreArrayWrite(column(j), &values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::willReadBlock(Shape shape) const
{
  PetscFunctionBegin;
  for (const int first : {layout_.basis(), layout_.image()}) PetscCall(willRead(first, shape.width));
  for (const int first : {layout_.direction(), layout_.directionImage()}) PetscCall(willRead(first, shape.history));
  PetscCall(willRead(layout_.residual()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

device::Block<Native> CudaBackend::block(Shape shape) const
{
  const KSPNormType type = system_.ksp->normtype;
  return {array(layout_.basis()),
          array(layout_.image()),
          array(layout_.direction()),
          array(layout_.directionImage()),
          array(layout_.residual()),
          array(layout_.normLeft(type)),
          array(layout_.normRight(type)),
          rows_,
          stride_,
          shape.history,
          shape.width};
}

PetscErrorCode CudaBackend::recur(const Recurrence &step, int image, int current, int previous, int next)
{
  Stream stream;

  PetscFunctionBegin;
  for (const int index : {image, current, previous}) PetscCall(willRead(index));
  PetscCall(willWrite(next));
  PetscCall(stream.open());
  PetscCall(PetscLogGpuTimeBegin());
  if (rows_)
    PetscCallCUDA(device::recur<Native>(stream, rows_, step.scale, step.shift, step.back, array(image), array(current), array(previous),
                                        array(next)));
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(recurFlops(step)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::localProducts(Shape shape, Scalar *products)
{
  const int     columns = shape.columns();
  const Scalar *result  = pinned_->products;
  Stream        stream;

  PetscFunctionBegin;
  std::fill_n(products, shape.size(), Scalar(0));
  if (!rows_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(willReadBlock(shape));
  PetscCall(stream.open());
  PetscCall(PetscLogGpuTimeBegin());
  if (blas_)
    PetscCall(stream.blas([&](cublasHandle_t handle) { return device::blasProducts(handle, block(shape), native(mailbox_->products)); }));
  else PetscCallCUDA(device::products(stream, block(shape), native(work_), native(mailbox_->products)));
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(productFlops(shape)));
  PetscCall(stream.download(mailbox_->products, pinned_->products, (blas_ ? columns * (columns + 1) + 1 : shape.size()) * sizeof(Scalar)));

  if (!blas_) std::copy_n(result, shape.size(), products);
  for (int j = 0; blas_ && j < columns + 2; ++j, result += columns)
    products = std::copy_n(result, j > columns ? 1 : std::min(j + 1, columns), products);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::applyUpdate(const Update &update)
{
  const Update                      &source = blas_ ? mailbox_->update : update;
  const device::Coefficients<Native> coefficients{native(source.beta.entry[0]), native(source.alpha.entry),
                                                  native(source.conjugator.entry[0]), kMaxS, update.keep};
  Stream                             stream;
  Scalar                            *x;

  PetscFunctionBegin;
  PetscCall(willReadBlock(update.shape));
  for (const int first : {layout_.basis(), layout_.image()}) PetscCall(willWrite(first, update.shape.width));
  for (const int first : {layout_.direction(), layout_.directionImage()}) PetscCall(willWrite(first, update.newHistory()));
  PetscCall(willWrite(layout_.residual()));
  PetscCall(VecCUDAGetArray(system_.x(), &x));
  PetscCall(stream.open());
  PetscCall(PetscLogGpuTimeBegin());
  if (rows_ && blas_) {
    PetscCall(stream.upload(&update, &pinned_->update, &mailbox_->update, sizeof update));
    PetscCall(stream.blas([&](cublasHandle_t handle) { return device::blasUpdate(handle, block(update.shape), coefficients, native(x)); }));
  } else if (rows_) PetscCallCUDA(device::update(stream, block(update.shape), coefficients, native(x)));
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(updateFlops(update.shape)));
  PetscCall(VecCUDARestoreArray(system_.x(), &x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

std::unique_ptr<Backend> createCudaBackend(bool blas)
{
  return std::make_unique<CudaBackend>(blas);
}

} // namespace sstepcg
