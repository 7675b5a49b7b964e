// The CUDA back end with kernels of our own.
//
// Traffic of a block of s steps with Jacobi, in passes over a vector, beside the products with A; s steps of KSPCG make 19 s:
//   update, z(0) and old products 6 s + 6,   recurrence and Jacobi 5 s - 6,   new products 3 s + 1
#include "cache/device.hpp"
#include "common.hpp"
#include "cuda.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

class FusedBackend final : public CudaBackend {
public:
  explicit FusedBackend(Selector &selector) : CudaBackend(selector), natives_(selector.natives<DeviceOperators>()) {}

  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode removeNullSpace(int width, const Scalar *components) override;
  PetscErrorCode refreshImage() override;

private:
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode start(const Settings &settings) override;
  bool           usesNativeOperators() const override { return true; }
  PetscErrorCode multiply(int in, int out) override;
  PetscErrorCode precondition(int in, int out) override;
  PetscErrorCode askProduct(int in, int out) override { return askProduct({-1, in, out}); }
  PetscErrorCode askApplication(int in, int out) override;
  PetscErrorCode computeResidual(Vec solution) override;
  PetscErrorCode makeNoise(int out, unsigned seed) override { return fillWithNoiseOnDevice(column(out), seed); }
  PetscErrorCode applyUpdate(const Update &update, const PendingUpdate &behind) override;
  PetscErrorCode applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature) override;

  bool           joinsPreconditioner() const override { return blockSize(); }
  bool           updatePreconditions() const override { return blockSize() == 1; }
  PetscErrorCode prepareBlock(Shape) override;
  PetscErrorCode buildBasis(Shape shape, const Small<BasisStep> &steps) override;
  PetscErrorCode formProducts(Shape shape, const Sums &sums) override;

  PetscErrorCode askProduct(const BasisStep &step);
  PetscErrorCode ask(const Request &request) { return shared() ? system_->agenda.await(request) : natives_.serve({request}); }
  PetscErrorCode describeVectors(const Update &update, device::UpdateVectors<Native, kMaxS> &vectors);
  void           countApplication() const;

  // Whether the matrix is native; and the size of the pointwise preconditioner's blocks, or 0 if that is not. The latter stays in use while
  // the stopwatch times PETSc's product, as it would if that won.
  bool nativeMatrix() const { return selector_.inUse() && natives_.matrix() && natives_.patternIsCurrent(); }
  bool nativeCycle() const { return selector_.preconditionerInUse() && natives_.cycleIsCurrent(); }
  int  blockSize() const
  {
    return selector_.preconditionerServed() && system_->deferNullSpace == system_->hasNullSpace ? natives_.blockSize() : 0;
  }

  DeviceOperators    &natives_;
  bool                oldProducts_ = false; // the latest update's are those of the present Q and r
  std::vector<Scalar> nullComponents_;      // still to be taken from Z
};

PetscErrorCode FusedBackend::view(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  back end: cuda, with fused kernels\n"));
  PetscCall(viewOperators(viewer));
  if (!selector_.served()) PetscFunctionReturn(PETSC_SUCCESS);
  if (const DeviceMatrix *matrix = natives_.matrix())
    PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: on the first rank %s, at %.1f more bytes a nonzero\n", matrix->describe().c_str(),
                                     static_cast<double>(matrix->bytes()) / static_cast<double>(std::max<Index>(matrix->entries(), 1))));
  else PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: PETSc's own, as %s\n", natives_.noMatrixBecause()));
  if (selector_.preconditionerServed())
    PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: %s\n",
                                     !natives_.blockSize() ? natives_.preconditioner()->describe().c_str() : "inside the recurrence"));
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
  natives_.useVectors(column(layout_.scratch()), column(layout_.image()));
  oldProducts_ = false;
  nullComponents_.clear();
  return CudaBackend::start(settings);
}

void FusedBackend::countApplication() const
{
  if (!layout_.identityPC) ++system_->counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
}

PetscErrorCode FusedBackend::multiply(int in, int out)
{
  if (!nativeMatrix()) return CudaBackend::multiply(in, out);
  ++system_->counts[KSP_SSTEPCG_COUNT_MATMULTS];
  return natives_.multiply(column(in), column(out));
}

PetscErrorCode FusedBackend::precondition(int in, int out)
{
  const bool cycle = nativeCycle();

  if (!blockSize() && !cycle) return Backend::precondition(in, out);
  countApplication();
  if (cycle) return natives_.precondition(column(in), column(out));
  return scaleAndRecur({1, 0, 0}, in, in, in, out, natives_.inverse(), blockSize());
}

PetscErrorCode FusedBackend::askApplication(int in, int out)
{
  Request request{this};

  PetscFunctionBegin;
  if (!nativeCycle()) PetscFunctionReturn(precondition(in, out));
  countApplication();
  PetscCall(DeviceOperators::describeApplication(column(in), column(out), &request));
  PetscCall(ask(request));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With the step's recurrence, which a native matrix takes in the same launch unless inv(M) has blocks
PetscErrorCode FusedBackend::askProduct(const BasisStep &step)
{
  const Native *const        inverse = blockSize() ? natives_.inverse() : nullptr;
  const bool                 recurs = step.next >= 0, joins = recurs && nativeMatrix() && blockSize() <= 1;
  device::Recurrence<Native> arguments;
  Request                    request{this};

  PetscFunctionBegin;
  if (joins) PetscCall(prepareStep(step.recurrence, step.current, step.previous, step.next, &arguments));
  if (joins) arguments.inverse = inverse;
  if (nativeMatrix()) {
    ++system_->counts[KSP_SSTEPCG_COUNT_MATMULTS];
    PetscCall(DeviceOperators::describeProduct(column(step.z), column(step.image), arguments, &request));
    PetscCall(ask(request));
  } else PetscCall(multiply(step.z, step.image));
  if (recurs && !joins)
    PetscCall(
        then([=] { return scaleAndRecur(step.recurrence, step.image, step.current, step.previous, step.next, inverse, blockSize()); }));
  if (recurs && blockSize()) countApplication();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::computeResidual(Vec solution)
{
  oldProducts_ = false;
  return Backend::computeResidual(solution);
}

PetscErrorCode FusedBackend::prepareBlock(Shape)
{
  if (nativeMatrix()) ++system_->counts[KSP_SSTEPCG_COUNT_FUSED_BLOCKS];
  return PETSC_SUCCESS;
}

PetscErrorCode FusedBackend::buildBasis(Shape shape, const Small<BasisStep> &steps)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  for (int j = 0; j < shape.width; ++j) {
    const BasisStep step = steps[j];
    if (step.source >= 0) PetscCall(then([=] { return askApplication(step.source, step.z); }));
    PetscCall(then([=] { return askProduct(step); }));
  }
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::formProducts(Shape shape, const Sums &sums)
{
  const int         m = shape.history, first = oldProducts_ ? m : 0;
  const KSPNormType type   = system_->ksp->normtype;
  const auto        vector = [&](int j) { return column(j < m ? layout_.direction(j) : layout_.basis(j - m)); };

  PetscFunctionBegin;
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

  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::removeNullSpace(int width, const Scalar *components)
{
  nullComponents_.clear();
  if (!width || system_->nullCount() > device::kMaxNull) return Backend::removeNullSpace(width, components);
  nullComponents_.assign(components, components + Index{width} * system_->nullCount());
  return PETSC_SUCCESS;
}

PetscErrorCode FusedBackend::refreshImage()
{
  oldProducts_ = false;
  return Backend::refreshImage();
}

PetscErrorCode FusedBackend::applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature)
{
  PetscFunctionBegin;
  if (!nullComponents_.empty()) PetscCall(Backend::removeNullSpace(0, nullComponents_.data())); // of a block that was not taken
  nullComponents_.clear();
  oldProducts_ = false;
  PetscCall(Backend::applyDirection(from, beta, behind, curvature));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The columns get their new names here, so that z(0) can go to its place.
PetscErrorCode FusedBackend::describeVectors(const Update &update, device::UpdateVectors<Native, kMaxS> &vectors)
{
  PetscFunctionBegin;
  vectors.history      = update.shape.history;
  vectors.width        = update.shape.width;
  vectors.keep         = update.keep;
  vectors.intermediate = update.intermediate.kind;
  vectors.nullCount    = nullComponents_.empty() ? 0 : system_->nullCount();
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
  natives_.useVectors(column(layout_.scratch()), column(layout_.image()));
  if (!updatePreconditions()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(willWrite(column(layout_.basis()), false, &vectors.z));
  vectors.scaling = natives_.inverse();
  preconditioned_ = true;
  countApplication();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::applyUpdate(const Update &update, const PendingUpdate &behind)
{
  const bool                           along = behind.first + behind.steps <= update.shape.history; // or CG has restarted
  device::UpdateVectors<Native, kMaxS> vectors{};
  Coefficients                         coefficients{};
  static_assert(int{IntermediateNorms::kResidual} == decltype(vectors)::kResidual &&
                int{IntermediateNorms::kPreconditioned} == decltype(vectors)::kPreconditioned);

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  if (!along) PetscCall(moveSolution(behind));
  PetscCall(describeVectors(update, vectors));
  describe(update, coefficients);
  for (int j = behind.done; along && j < behind.steps; ++j) coefficients.behind[behind.first + j] = *native(&behind.length[j]);
  for (int k = 0; k < vectors.nullCount * vectors.width; ++k)
    coefficients.components[k % vectors.nullCount][k / vectors.nullCount] = *native(&nullComponents_[k]);
  if (std::max(update.shape.history, update.newHistory()) > device::kNarrowWidth) PetscCall(upload(coefficients));
  PetscCall(enqueue(updateFlops(update.shape), [&](const device::Queue &queue) {
    return device::update(queue, rows_, vectors, coefficients, &mailbox_.data()->coefficients, updateParts_);
  }));
  nullComponents_.clear();
  oldProducts_ = true;
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

std::unique_ptr<Backend> createCudaBackend(Selector &selector)
{
  return std::make_unique<FusedBackend>(selector);
}

} // namespace sstepcg
