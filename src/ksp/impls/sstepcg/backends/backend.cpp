// What all back ends share, and each operation as Vec's own functions do it.
#include "backend.hpp"

#include <petscdevice.h>

#include <algorithm>

namespace sstepcg {

std::pair<int, int> Query::columns(Answer answer, const Layout &layout, KSPNormType norm) const
{
  const int z = layout.basis(), r = layout.residual();
  if (answer == kNorm) return {layout.normLeft(norm), layout.normRight(norm)};
  if (answer == kSize && size) return {r, r};
  if (answer == kRho && precondition) return {z, r};
  if (answer == kCoupling && precondition && direction >= 0) return {layout.directionImage(direction), z};
  if (answer == kOverlap && precondition && direction >= 0) return {layout.direction(direction), r};
  return {-1, -1};
}

PetscErrorCode Backend::allocate(Vec model)
{
  PetscFunctionBegin;
  columns_.resize(layout_.size());
  for (auto &column : columns_) PetscCall(VecDuplicate(model, column.put()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::begin(const System &system, const Settings &settings, bool zeroSolution)
{
  PetscFunctionBegin;
  ++starts_;
  system_            = &system;
  history_           = 0;
  preconditioned_    = false;
  pendingX_          = {};
  intermediate_.kind = IntermediateNorms::kNone;
  PetscCall(start(settings));
  if (!shared()) PetscCall(beginSelection(settings));
  PetscCall(zeroSolution ? VecCopy(system.b(), column(layout_.residual())) : computeResidual(system.x()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::chooseOperators(const Agreed<RemainingWork> &work)
{
  const bool wasInUse = selector_.inUse();

  PetscFunctionBegin;
  PetscCall(selector_.choose(work, [this](Sample *sample) { return showSample(sample); }));
  if (wasInUse && !selector_.inUse()) PetscCall(release());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Algorithm 2 of the paper:
//   zp(0) = r;   z(j) = inv(M) zp(j);   zp(j+1) = scale A z(j) - shift zp(j) - back zp(j-1)
PetscErrorCode Backend::buildBlock(Shape shape, const Polynomials &basis, const Sums &sums)
{
  const bool       joined = joinsPreconditioner() || layout_.identityPC, whole = !preconditioned_ || updatePreconditions();
  const auto       zp = [&](int j) { return joined ? layout_.basis(std::max(j, 0)) : layout_.unpreconditioned(std::max(j, 0)); };
  Small<BasisStep> steps;
  PetscLogDouble   start;

  PetscFunctionBegin;
  if (shape.width > capacity()) PetscFunctionReturn(exchangeOnly(shape.width));
  steps[0] = {preconditioned_ ? -1 : layout_.residual(), layout_.basis(), layout_.image()};
  for (int j = 1; j < shape.width; ++j) {
    BasisStep &before = steps[j - 1];
    before            = {before.source, before.z, before.image, zp(j), zp(j - 1), zp(j - 2), basis.step(j - 1)};
    steps[j]          = {joined ? -1 : zp(j), layout_.basis(j), layout_.image(j)};
  }
  PetscCall(prepareBlock(shape));
  PetscCall(PetscTime(&start));
  PetscCall(buildBasis(shape, steps));
  preconditioned_ = true;
  PetscCall(then([=]() -> PetscErrorCode {
    PetscLogDouble end;

    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.products, system_->ksp, 0, 0, 0));
    PetscCall(formProducts(shape, sums));
    PetscCall(PetscLogEventEnd(events.products, system_->ksp, 0, 0, 0));
    PetscCall(PetscTime(&end));
    if (whole) selector_.timed(shape.width, end - start);
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::buildBasis(Shape shape, const Small<BasisStep> &steps)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  for (int j = 0; j < shape.width; ++j) {
    const BasisStep &step = steps[j];
    if (step.source >= 0) PetscCall(precondition(step.source, step.z));
    PetscCall(multiply(step.z, step.image));
    if (step.next >= 0) PetscCall(chebyshevStep(step.recurrence, step.image, step.current, step.previous, step.next));
  }
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::chebyshevStep(const Recurrence &step, int image, int current, int previous, int next)
{
  PetscFunctionBegin;
  if (step.back != 0 && previous != next) PetscCall(VecCopy(column(previous), column(next)));
  PetscCall(VecAXPBYPCZ(column(next), step.scale, -step.shift, -step.back, column(image), column(current)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The applications of a block, which the other ranks wait for
PetscErrorCode Backend::exchangeOnly(int width)
{
  PetscFunctionBegin;
  for (int j = 0; j < width; ++j) {
    if (j ? !layout_.identityPC : !preconditioned_) PetscCall(precondition(layout_.residual(), layout_.basis()));
    PetscCall(multiply(layout_.residual(), layout_.image()));
  }
  selector_.timed(preconditioned_ ? 0 : width, 0);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::viewOperators(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  fused matrix powers kernel: %s, as %s\n", selector_.served() ? "used" : "not used",
                                   selector_.reason()));
  if (selector_.served() && !selector_.preconditionerServed())
    PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: PETSc's own, as %s\n", selector_.preconditionerReason()));
  if (selector_.storage()) PetscCall(PetscViewerASCIIPrintf(viewer, "    storage of the preconditioner: %s\n", selector_.storage()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::stopDeferringNullSpace()
{
  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(system_->ksp->transpose_solve ? KSP_RemoveNullSpaceTranspose(system_->ksp, column(layout_.basis()))
                                          : KSP_RemoveNullSpace(system_->ksp, column(layout_.basis())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Between an update and the next block, AZ and the scratch columns hold nothing.
PetscErrorCode Backend::measureGap(GapSquares *squares)
{
  const int work = layout_.scratch(), gap = layout_.image();

  PetscFunctionBegin;
  PetscCall(VecCopy(system_->x(), column(work)));
  PetscCall(askProduct(work, gap));
  PetscCall(then([=]() -> PetscErrorCode {
    PetscFunctionBegin;
    PetscCall(copyResidual(column(work)));
    PetscCall(VecAYPX(column(gap), -1.0, system_->b()));
    PetscCall(VecAXPY(column(gap), -1.0, column(work)));
    PetscCall(dot(work, work, &squares->residual));
    PetscCall(dot(gap, gap, &squares->gap));
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::measureRounding(unsigned probe, Scalar *square)
{
  const int work = layout_.scratch(), image = layout_.image();

  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(makeNoise(image, 6 + probe));
  PetscCall(VecPointwiseMult(column(work), column(image), system_->x()));
  PetscCall(multiply(work, image));
  PetscCall(dot(image, image, square));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::replaceResidual()
{
  Vec end = column(layout_.scratch());

  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(VecCopy(system_->x(), end));
  PetscCall(addSteps(pendingX_, layout_.direction(), end));
  PetscCall(computeResidual(end));
  preconditioned_ = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::measureNullPart(bool actual, Scalar *components)
{
  const std::vector<Vec> &vectors  = system_->nullVectors;
  const int               residual = actual ? layout_.image() : layout_.residual();

  PetscFunctionBegin;
  PetscCall(release());
  if (actual) {
    PetscCall(VecCopy(system_->x(), column(layout_.scratch())));
    PetscCall(multiply(layout_.scratch(), residual));
    PetscCall(VecAYPX(column(residual), -1.0, system_->b()));
  }
  PetscCall(localDots(column(residual), static_cast<int>(vectors.size()), vectors.data(), components));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::weighNullVectors(Scalar *products)
{
  const std::vector<Vec> &vectors = system_->nullVectors;
  const int               work = layout_.scratch(), image = layout_.image();

  PetscFunctionBegin;
  if (!rowSizes_) PetscCall(VecDuplicate(system_->model, rowSizes_.put()));
  PetscCall(makeNoise(work, 5));
  PetscCall(multiply(work, image));
  PetscCall(VecCopy(column(image), rowSizes_));
  PetscCall(VecAbs(rowSizes_));
  for (Vec vector : vectors) {
    PetscCall(VecPointwiseMult(column(work), rowSizes_, vector));
    PetscCall(localDots(column(work), static_cast<int>(vectors.size()), vectors.data(), products));
    products += vectors.size();
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::removeNullPart(const Scalar *factors)
{
  Vec work = column(layout_.scratch());

  PetscFunctionBegin;
  for (Vec vector : system_->nullVectors) {
    PetscCall(VecPointwiseMult(work, rowSizes_, vector));
    PetscCall(VecAXPY(column(layout_.residual()), -*factors++, work));
  }
  preconditioned_ = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::keepGuess()
{
  PetscFunctionBegin;
  if (!guess_) PetscCall(VecDuplicate(system_->model, guess_.put()));
  PetscCall(VecCopy(system_->x(), guess_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::preconditionResidual()
{
  PetscFunctionBegin;
  if (!preconditioned_) PetscCall(precondition(layout_.residual(), layout_.basis()));
  preconditioned_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::dot(int left, int right, Scalar *product) const
{
  Vec vector = column(left);
  return localDots(column(right), 1, &vector, product);
}

PetscErrorCode Backend::nullProducts(int width, Scalar *products) const
{
  const int count = system_->nullCount();

  PetscFunctionBegin;
  for (int j = 0; j < Layout::nullColumns(width); ++j, products += count)
    PetscCall(localDots(column(layout_.nullColumn(width, j)), count, system_->nullVectors.data(), products));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::measure(const Query &query, const Sums &sums)
{
  PetscFunctionBegin;
  if (query.precondition) PetscCall(preconditionResidual());
  for (int answer = 0; answer < Query::kAnswers; ++answer)
    if (const auto [left, right] = query.columns(Query::Answer(answer), layout_, system_->ksp->normtype); left >= 0)
      PetscCall(dot(left, right, &sums.products[answer]));
  if (query.precondition) PetscCall(nullProducts(0, sums.nullSpace));
  std::copy_n(intermediateSums_.entry, intermediateCount(), sums.intermediate);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::removeNullSpace(int width, const Scalar *components)
{
  PetscFunctionBegin;
  for (int j = 0; j < std::max(width, 1); ++j)
    for (Vec vector : system_->nullVectors) PetscCall(VecAXPY(column(layout_.basis(j)), -*components++, vector));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A shell may leave entries of its output as they are.
PetscErrorCode Backend::clearBasis(int first)
{
  PetscFunctionBegin;
  for (int j = first; j < layout_.s; ++j) {
    if (j) PetscCall(VecSet(column(layout_.basis(j)), 0.0));
    PetscCall(VecSet(column(layout_.image(j)), 0.0));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::update(const Update &update)
{
  PetscFunctionBegin;
  const PendingUpdate behind = std::exchange(pendingX_, update.pendingX);
  intermediate_              = update.intermediate;
  history_                   = update.newHistory();
  preconditioned_            = false;
  PetscCall(applyUpdate(update, behind));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Backend::renameColumns(const Update &update)
{
  for (const auto &[block, directions] :
       {std::pair(layout_.basis(), layout_.direction()), std::pair(layout_.image(), layout_.directionImage())}) {
    const auto first = columns_.begin() + directions;
    std::rotate(first, first + update.shape.history - update.keep, first + update.shape.history);
    std::swap_ranges(first + update.keep, first + update.newHistory(), columns_.begin() + block);
  }
}

PetscErrorCode Backend::refreshImage()
{
  return multiply(layout_.direction(history_ - 1), layout_.directionImage(history_ - 1));
}

PetscErrorCode Backend::updateDirection(int from, Scalar beta, Scalar *curvature)
{
  PetscFunctionBegin;
  PetscCall(applyDirection(from, beta, std::exchange(pendingX_, {}), curvature));
  history_           = 1;
  intermediate_.kind = IntermediateNorms::kNone;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature)
{
  Vec p = column(layout_.direction()), z = column(layout_.basis());

  PetscFunctionBegin;
  PetscCall(moveSolution(behind));
  if (from < 0) PetscCall(VecCopy(z, p));
  else if (from == 0) PetscCall(VecAYPX(p, beta, z));
  else PetscCall(VecWAXPY(p, beta, column(layout_.direction(from)), z));
  PetscCall(askProduct(layout_.direction(), layout_.directionImage()));
  PetscCall(then([=] { return dot(layout_.direction(), layout_.directionImage(), curvature); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::step(Real alpha)
{
  pendingX_       = {0, 0, 1, {{alpha}}};
  preconditioned_ = false;
  return applyStep(alpha);
}

PetscErrorCode Backend::applyStep(Real alpha)
{
  return VecAXPY(column(layout_.residual()), -alpha, column(layout_.directionImage()));
}

PetscErrorCode Backend::showSolution(int steps)
{
  PendingUpdate part = pendingX_;
  part.steps         = std::min(steps, pendingX_.steps);
  pendingX_.done     = std::max(pendingX_.done, part.steps);
  return moveSolution(part);
}

// Every back end queues its work in PETSc's current device context, as do Vec's own functions.
PetscErrorCode Backend::awaitSolution() const
{
  PetscOffloadMask   place;
  PetscDeviceContext device;

  PetscFunctionBegin;
  PetscCall(VecGetOffloadMask(system_->x(), &place));
  if (place == PETSC_OFFLOAD_CPU || place == PETSC_OFFLOAD_UNALLOCATED) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscDeviceContextGetCurrentContext(&device));
  PetscCall(PetscDeviceContextSynchronize(device));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::addSteps(const PendingUpdate &pendingX, int first, Vec sum) const
{
  PetscFunctionBegin;
  for (int j = pendingX.done; j < pendingX.steps; ++j)
    PetscCall(VecAXPY(sum, pendingX.length[j] * scaleOf(pendingX.first + j), column(first + pendingX.first + j)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::moveSolution(const PendingUpdate &pendingX)
{
  return addSteps(pendingX, layout_.direction(), system_->x());
}

PetscErrorCode Backend::copyResidual(Vec r)
{
  PetscFunctionBegin;
  PetscCall(VecCopy(column(layout_.residual()), r));
  PetscCall(addSteps(pendingX_, layout_.directionImage(), r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::withDirection(const std::function<PetscErrorCode(Vec)> &use)
{
  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(use(column(layout_.direction())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscLogDouble Backend::recurFlops(const Recurrence &step) const
{
  return (step.back == 0 ? 3.0 : 5.0) * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::productFlops(Shape shape) const
{
  return 2.0 * shape.size() * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::updateFlops(Shape shape) const
{
  return 2.0 * shape.width * (2 * shape.history + 2 + shape.width) * static_cast<PetscLogDouble>(rows_);
}

} // namespace sstepcg
