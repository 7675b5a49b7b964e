// The CUDA back end with kernels of our own.
//
// Traffic of a block of s steps with Jacobi, in passes over a vector, beside the products with A; s steps of KSPCG make 19 s:
//   update, z(0) and old products 6 s + 6,   recurrence and Jacobi 5 s - 6,   new products 3 s + 1
#include "common.hpp"
#include "cuda.hpp"
#include "matrix.hpp"
#include "operators/pointwise.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Reading inv(M) costs what its place in the recurrence saves in about this many steps for each column of a block.
constexpr Real kStepsToRead = 4;

class FusedBackend final : public CudaBackend {
public:
  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode prepare(const Outlook &outlook) override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums) override;
  PetscErrorCode removeNullSpace(int width, const Scalar *components) override;

private:
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode start(const Settings &settings) override;
  PetscErrorCode multiply(int in, int out) override;
  PetscErrorCode precondition(int in, int out) override;
  PetscErrorCode computeResidual(Vec solution) override;
  PetscErrorCode applyUpdate(const Update &update, const Path &behind) override;
  PetscErrorCode applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature) override;

  PetscErrorCode readPreconditioner(PetscInt size);
  PetscErrorCode buildColumn(int j, const Recurrence *step);
  PetscErrorCode describeVectors(const Update &update, device::UpdateVectors<Native, kMaxS> &vectors);
  void           countApplication() const;

  DeviceArray<Native> inverse_;
  DeviceMatrix        matrix_;

  // The state of a solve
  KSPSStepCGFused     choice_      = KSP_SSTEPCG_FUSED_OFF;
  PetscInt            blockSize_   = 0;                         // of the pointwise preconditioner, once it is read
  bool                asked_       = false;                     // whether the forms can serve
  const char         *obstacle_    = "nothing has been solved"; // to the sliced matrix, or null
  bool                oldProducts_ = false;                     // the latest update's are those of the present Q and r
  std::vector<Scalar> nullComponents_;                          // still to be taken from Z
};

PetscErrorCode FusedBackend::view(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  back end: cuda, with fused kernels\n"));
  PetscCall(PetscViewerASCIIPrintf(viewer, "  fused matrix powers kernel: %s, as %s\n", obstacle_ ? "not used" : "used",
                                   obstacle_ ? obstacle_ : "it is switched on"));
  if (!obstacle_)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: in slices; on the first rank at %.1f bytes a nonzero\n", matrix_.bytesAnEntry()));
  PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: %s\n", blockSize_ ? "inside the recurrence" : "PETSc's own"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::allocate(Vec model)
{
  PetscFunctionBegin;
  PetscCall(CudaBackend::allocate(model));
  for (Vec vector : columns_) PetscCall(VecSet(vector, 0.0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::start(const Settings &settings)
{
  choice_    = settings.fused;
  blockSize_ = 0;
  asked_     = choice_ == KSP_SSTEPCG_FUSED_OFF || system_->ksp->transpose_solve || (system_->hasNullSpace && !system_->deferNullSpace);
  if (choice_ != KSP_SSTEPCG_FUSED_ON) obstacle_ = "on a device it runs only with -ksp_sstepcg_fused on";
  else obstacle_ = asked_ ? "the solve is transposed, or must remove its null space at every step" : "the solve took no block";
  oldProducts_ = false;
  nullComponents_.clear();
  return CudaBackend::start(settings);
}

// A rank that lacks the memory keeps to PETSc's preconditioner, which is local too.
PetscErrorCode FusedBackend::readPreconditioner(PetscInt size)
{
  const bool identity = hasType(system_->ksp->pc, PCNONE), fits = inverse_.allocate(identity ? 0 : static_cast<std::size_t>(rows_) * size);
  Vec        out = column(layout_.image());

  PetscFunctionBegin;
  if (!identity)
    PetscCall(Pointwise::readColumns(system_->ksp->pc, size, column(layout_.scratch()), out, [&](PetscInt c) -> PetscErrorCode {
      const Native *values = nullptr;
      Stream        stream;

      PetscFunctionBegin;
      PetscCall(willRead(out, &values));
      PetscCall(stream.open());
      if (fits && rows_)
        PetscCallCUDA(
            cudaMemcpyAsync(inverse_.data() + Index{c} * rows_, values, rows_ * sizeof(Scalar), cudaMemcpyDeviceToDevice, stream));
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
  blockSize_ = fits ? size : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::prepare(const Outlook &outlook)
{
  const bool forced = choice_ == KSP_SSTEPCG_FUSED_ON;
  PetscInt   size;

  PetscFunctionBegin;
  if (asked_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Pointwise::blockSizeOf(system_->ksp->pc, &size));
  if (!forced && outlook.steps < kStepsToRead * static_cast<Real>(size)) PetscFunctionReturn(PETSC_SUCCESS);
  asked_ = true;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (size) PetscCall(readPreconditioner(size));
  if (forced) PetscCall(matrix_.load(*system_, column(layout_.scratch()), column(layout_.image()), &obstacle_));
  for (const int j : {layout_.scratch(), layout_.image()}) PetscCall(VecSet(column(j), 0.0)); // a shell may write only part of its output
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void FusedBackend::countApplication() const
{
  if (!layout_.identityPC) ++(*system_->counts)[KSP_SSTEPCG_COUNT_PCAPPLIES];
}

PetscErrorCode FusedBackend::multiply(int in, int out)
{
  if (obstacle_) return Backend::multiply(in, out);
  ++(*system_->counts)[KSP_SSTEPCG_COUNT_MATMULTS];
  return matrix_.multiply(column(in), column(out), {});
}

PetscErrorCode FusedBackend::precondition(int in, int out)
{
  if (!blockSize_) return Backend::precondition(in, out);
  countApplication();
  return recur({1, 0, 0}, in, in, in, out, inverse_.data(), static_cast<int>(blockSize_));
}

PetscErrorCode FusedBackend::computeResidual(Vec solution)
{
  oldProducts_ = false;
  return Backend::computeResidual(solution);
}

// A z(j), and with a step z(j+1). With a pointwise M the recurrence runs on z itself, and otherwise on zp.
PetscErrorCode FusedBackend::buildColumn(int j, const Recurrence *step)
{
  const auto running = [&](int i) { return blockSize_ ? layout_.basis(std::max(i, 0)) : layout_.unpreconditioned(std::max(i, 0)); };
  const int  z = layout_.basis(j), image = layout_.image(j);

  PetscFunctionBegin;
  if (step && !obstacle_ && blockSize_ <= 1) {
    device::Recurrence<Native> arguments;
    PetscCall(prepareStep(*step, running(j), running(j - 1), running(j + 1), &arguments));
    arguments.inverse = blockSize_ ? inverse_.data() : nullptr;
    ++(*system_->counts)[KSP_SSTEPCG_COUNT_MATMULTS];
    PetscCall(matrix_.multiply(column(z), column(image), arguments));
  } else {
    PetscCall(multiply(z, image));
    if (!step) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(recur(*step, image, running(j), running(j - 1), running(j + 1), blockSize_ ? inverse_.data() : nullptr,
                    static_cast<int>(blockSize_)));
  }
  if (blockSize_) countApplication();
  else if (!layout_.identityPC) PetscCall(precondition(running(j + 1), layout_.basis(j + 1)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums)
{
  const int         m = shape.history, first = oldProducts_ ? m : 0;
  const KSPNormType type   = system_->ksp->normtype;
  const auto        vector = [&](int j) { return column(j < m ? layout_.direction(j) : layout_.basis(j - m)); };

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  PetscCall(preconditionResidual());
  for (int j = 0; j < shape.width; ++j) {
    const Recurrence step = j + 1 < shape.width ? basis.step(j) : Recurrence{};
    PetscCall(buildColumn(j, j + 1 < shape.width ? &step : nullptr));
  }
  if (!obstacle_) ++(*system_->counts)[KSP_SSTEPCG_COUNT_FUSED_BLOCKS];
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));

  PetscCall(PetscLogEventBegin(events.products, system_->ksp, 0, 0, 0));
  for (int j = first; j < shape.columns(); ++j) {
    for (int i = 0; i <= j; ++i)
      request(vector(i), column(j < m ? layout_.directionImage(j) : layout_.image(j - m)), sums.products + Shape::gram(i, j));
    request(vector(j), column(layout_.residual()), sums.products + shape.rhs(j));
  }
  request(column(layout_.normLeft(type)), column(layout_.normRight(type)), sums.products + shape.norm());
  requestNullProducts(shape.width, sums.nullSpace);
  PetscCall(answer(sums));
  std::copy_n(updateSums_, Shape::gram(0, first), sums.products);
  std::copy_n(updateSums_ + Shape::gram(0, first), first, sums.products + shape.rhs(0));
  PetscCall(PetscLogEventEnd(events.products, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::removeNullSpace(int width, const Scalar *components)
{
  nullComponents_.clear();
  if (!width || system_->nullCount() > device::kMaxNull) return Backend::removeNullSpace(width, components);
  nullComponents_.assign(components, components + Index{width} * system_->nullCount());
  return PETSC_SUCCESS;
}

PetscErrorCode FusedBackend::applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature)
{
  PetscFunctionBegin;
  if (!nullComponents_.empty()) PetscCall(Backend::removeNullSpace(0, nullComponents_.data())); // of a block that was not taken
  nullComponents_.clear();
  oldProducts_ = false;
  PetscCall(Backend::applyTurn(from, beta, behind, curvature));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The columns get their new names here, so that z(0) can go to its place.
PetscErrorCode FusedBackend::describeVectors(const Update &update, device::UpdateVectors<Native, kMaxS> &vectors)
{
  PetscFunctionBegin;
  vectors.history   = update.shape.history;
  vectors.width     = update.shape.width;
  vectors.keep      = update.keep;
  vectors.trail     = update.trail.kind;
  vectors.nullCount = nullComponents_.empty() ? 0 : system_->nullCount();
  for (const int side : {0, 1}) {
    for (int j = 0; j < vectors.width; ++j)
      PetscCall(willWrite(column(side ? layout_.image(j) : layout_.basis(j)), true, &vectors.block[side][j]));
    for (int j = 0; j < vectors.history; ++j)
      PetscCall(willRead(column(side ? layout_.directionImage(j) : layout_.direction(j)), &vectors.directions[side][j]));
  }
  for (int k = 0; k < vectors.nullCount; ++k) PetscCall(willRead(system_->nullVectors[k], &vectors.nullSpace[k]));
  PetscCall(willWrite(system_->x(), true, &vectors.x));
  PetscCall(willWrite(column(layout_.residual()), true, &vectors.r));
  renameColumns(update);
  if (blockSize_ != 1) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(willWrite(column(layout_.basis()), false, &vectors.z));
  vectors.scaling = inverse_.data();
  preconditioned_ = true;
  countApplication();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::applyUpdate(const Update &update, const Path &behind)
{
  const bool                           along = behind.first + behind.steps <= update.shape.history; // or CG has restarted
  device::UpdateVectors<Native, kMaxS> vectors{};
  Coefficients                         coefficients{};
  static_assert(int{Trail::kResidual} == decltype(vectors)::kResidual && int{Trail::kPreconditioned} == decltype(vectors)::kPreconditioned);

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  if (!along) PetscCall(moveSolution(behind));
  PetscCall(describeVectors(update, vectors));
  describe(update, coefficients);
  for (int j = behind.done; along && j < behind.steps; ++j) coefficients.behind[behind.first + j] = *native(&behind.length[j]);
  for (int k = 0; k < vectors.nullCount * vectors.width; ++k)
    coefficients.components[k % vectors.nullCount][k / vectors.nullCount] = *native(&nullComponents_[k]);
  if (std::max(update.shape.history, update.newHistory()) > device::kNarrowWidth) PetscCall(upload(coefficients));
  PetscCall(onDevice(updateFlops(update.shape), [&](const device::Queue &queue) {
    return device::update(queue, rows_, vectors, coefficients, &mailbox_.data()->coefficients, updateParts_);
  }));
  nullComponents_.clear();
  oldProducts_ = true;
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

std::unique_ptr<Backend> createCudaBackend()
{
  return std::make_unique<FusedBackend>();
}

} // namespace sstepcg
