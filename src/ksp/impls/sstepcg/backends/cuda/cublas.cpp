#include "common.hpp"
#include "cuda.hpp"
#include "exec/device/blas.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

class CublasBackend final : public CudaBackend {
public:
  using CudaBackend::CudaBackend;
  CublasBackend(const CublasBackend &)            = delete;
  CublasBackend &operator=(const CublasBackend &) = delete;
  ~CublasBackend() override { columns_.clear(); } // before the memory that they view

  PetscErrorCode view(PetscViewer viewer) const override { return PetscViewerASCIIPrintf(viewer, "  back end: cuda, with cuBLAS\n"); }

private:
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode formProducts(Shape shape, const Sums &sums) override;
  PetscErrorCode applyUpdate(const Update &update, const PendingUpdate &behind) override;
  PetscErrorCode startIntermediateNorms(const Update &update);
  PetscErrorCode willUse(Shape shape, int written);

  Native               *array(int index) const { return vectors_.data() + index * stride_; }
  device::Block<Native> block(Shape shape) const;

  DeviceArray<Native> vectors_;
  Index               stride_ = 0;
};

// The columns view one array, as GEMM needs. VecCUDAPlaceArray() would first allocate a whole vector, unless it finds one.
PetscErrorCode CublasBackend::allocate(Vec model)
{
  constexpr Index kAlignment = 32; // entries, so that a warp's rows start on a 256-byte boundary
  device::Queue   queue{};

  PetscFunctionBegin;
  stride_ = roundUp(rows_ + 1, kAlignment);
  PetscCheck(stride_ <= std::numeric_limits<int>::max(), PETSC_COMM_SELF, PETSC_ERR_SUP, "Too many rows on one rank for cuBLAS");
  PetscCall(CudaBackend::allocate(model));
  if (!vectors_.allocate(stride_ * layout_.size())) PetscCall(lacksMemory(stride_ * layout_.size() * sizeof(Scalar)));
  PetscCall(getQueue(&queue));
  PetscCall(check(device::clear(queue.stream, vectors_.data(), vectors_.bytes())));
  for (int j = 0; j < layout_.size(); ++j) {
    void *token;
    PetscCall(check(device::allocate(&token, sizeof(Scalar))));
    PetscCall(VecCUDAReplaceArray(column(j), static_cast<Scalar *>(token)));
    PetscCall(VecCUDAPlaceArray(column(j), reinterpret_cast<Scalar *>(array(j))));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The columns of a block are about to be read; with `written` directions, they are to be overwritten too.
PetscErrorCode CublasBackend::willUse(Shape shape, int written)
{
  const int directions = std::max(shape.history, written);

  PetscFunctionBegin;
  for (const auto &[first, count] :
       {std::pair(layout_.basis(), shape.width), std::pair(layout_.image(), shape.width), std::pair(layout_.direction(), directions),
        std::pair(layout_.directionImage(), directions), std::pair(layout_.residual(), 1)})
    for (int j = first; j < first + count; ++j) {
      const Native *values = nullptr;
      PetscCall(written ? willWrite(column(j), true, const_cast<Native **>(&values)) : willRead(column(j), &values));
      PetscCheck(!rows_ || values == array(j), PETSC_COMM_SELF, PETSC_ERR_ARG_WRONGSTATE,
                 "The array of a work vector was replaced; use -ksp_sstepcg_backend cuda");
    }
  PetscFunctionReturn(PETSC_SUCCESS);
}

device::Block<Native> CublasBackend::block(Shape shape) const
{
  const KSPNormType type = system_->ksp->normtype;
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

PetscErrorCode CublasBackend::formProducts(Shape shape, const Sums &sums)
{
  const int columns = shape.columns();

  PetscFunctionBegin;
  PetscCall(willUse(shape, 0));
  if (rows_) {
    const Scalar *result   = letters_.sums;
    Scalar       *products = sums.products;
    PetscCall(enqueueBlas(productFlops(shape), [&](cublasHandle_t handle) {
      return device::blasProducts(handle, block(shape), native(mailbox_.data()->sums));
    }));
    PetscCall(copyToHost(mailbox_.data()->sums, letters_.sums, (columns * (columns + 1) + 1) * sizeof(Scalar)));
    for (int j = 0; j < columns + 2; ++j, result += columns)
      products = std::copy_n(result, j > columns ? 1 : std::min(j + 1, columns), products);
  }
  requestNullProducts(shape.width, sums.nullSpace);
  PetscCall(answer(sums));

  PetscFunctionReturn(PETSC_SUCCESS);
}

// Forms the vectors of the intermediate norms in Z, which the update has freed
PetscErrorCode CublasBackend::startIntermediateNorms(const Update &update)
{
  const PendingUpdate &pendingX = update.pendingX;

  PetscFunctionBegin;
  for (int j = intermediateCount(); j > 0; --j) {
    const int q = layout_.direction(pendingX.first + j), intermediate = layout_.basis(j);
    if (update.intermediate.kind == IntermediateNorms::kPreconditioned)
      PetscCall(chebyshevStep({update.intermediate.own[j], -update.intermediate.before[j], 0}, q, q - 1, q, intermediate));
    else
      PetscCall(VecWAXPY(column(intermediate), pendingX.length[j], column(layout_.directionImage(pendingX.first + j)),
                         column(j == intermediateCount() ? layout_.residual() : intermediate + 1)));
  }
  for (int j = 1; j <= intermediateCount(); ++j) request(column(layout_.basis(j)), column(layout_.basis(j)), nullptr);
  PetscCall(launchProducts(0, updateParts_));
  requests_.clear();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CublasBackend::applyUpdate(const Update &update, const PendingUpdate &behind)
{
  Coefficients coefficients{};

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  PetscCall(moveSolution(behind));
  PetscCall(willUse(update.shape, update.newHistory()));
  if (rows_) {
    describe(update, coefficients);
    PetscCall(upload(coefficients));
    PetscCall(enqueueBlas(updateFlops(update.shape), [&](cublasHandle_t handle) {
      return device::blasUpdate(handle, block(update.shape), &mailbox_.data()->coefficients, update.keep);
    }));
  }
  PetscCall(startIntermediateNorms(update));
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

std::unique_ptr<Backend> createCublasBackend(Selector &selector)
{
  return std::make_unique<CublasBackend>(selector);
}

} // namespace sstepcg
