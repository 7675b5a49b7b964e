#include "common.hpp"
#include "cuda.hpp"

#include <algorithm>

namespace sstepcg {

PetscErrorCode freeDeviceMemory(Index *bytes)
{
  std::size_t free = 0;

  PetscFunctionBegin;
  PetscCall(check(device::countFreeBytes(&free)));
  *bytes = static_cast<Index>(free);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::lacksMemory(std::size_t bytes) const
{
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_MEM,
          "Out of device memory: KSPSSTEPCG with s = %d needs %.1f MB for %d work vectors. Lower -ksp_sstepcg_s", layout_.s,
          static_cast<double>(bytes) / 1e6, layout_.size());
}

// The columns are duplicates of the model, so they share its layout and its DM.
PetscErrorCode CudaBackend::allocate(Vec model)
{
  const std::size_t entries = static_cast<std::size_t>(rows_) * layout_.size();
  device::Queue     queue{};

  PetscFunctionBegin;
  PetscCall(getQueue(&queue)); // PETSc has chosen this rank's device after this
  const std::size_t blocks = queue.mostBlocks();
  const int         most   = std::min(device::ProductList<Native>::kProducts,
                                      Shape{layout_.s, layout_.s}.size() + Layout::nullColumns(layout_.s) * device::kMaxNull);
  if (!DeviceArray<Scalar>().allocate(entries) || !mailbox_.allocate(1) || !work_.allocate(blocks * (device::kMostUpdateSums + most)))
    PetscCall(lacksMemory(entries * sizeof(Scalar)));

  updateParts_.entries  = work_.data();
  productParts_.entries = work_.data() + blocks * device::kMostUpdateSums;
  mostProducts_         = most;
  PetscCall(Backend::allocate(model));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::start(const Settings &)
{
  requests_.clear();
  updateParts_.count = 0;
  return PETSC_SUCCESS;
}

PetscErrorCode CudaBackend::moveSolution(const PendingUpdate &pendingX)
{
  device::PendingUpdate<Native> steps{{}, {}, pendingX.steps - pendingX.done};
  Native                       *x = nullptr;

  PetscFunctionBegin;
  if (pendingX.empty()) PetscFunctionReturn(PETSC_SUCCESS);
  for (int j = 0; j < steps.steps; ++j) {
    PetscCall(willRead(column(layout_.direction(pendingX.first + pendingX.done + j)), &steps.columns[j]));
    steps.length[j] = *native(&pendingX.length[pendingX.done + j]);
  }
  PetscCall(willWrite(system_->x(), true, &x));
  PetscCall(enqueue(2.0 * steps.steps * rows_, [&](const device::Queue &queue) { return device::advance(queue, rows_, steps, x); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A block queues its products with no wait between them, which KSPCG never does.
PetscErrorCode CudaBackend::multiply(int in, int out)
{
  PetscFunctionBegin;
  if (kScatterRacesTheStream && !hasType(column(in), VECSEQCUDA)) PetscCall(waitForDevice());
  PetscCall(Backend::multiply(in, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::prepareStep(const Recurrence &step, int current, int previous, int next, device::Recurrence<Native> *result)
{
  PetscFunctionBegin;
  *result = {nullptr, nullptr, nullptr, step.scale, step.shift, step.back};
  if (step.shift != 0) PetscCall(willRead(column(current), &result->current));
  if (step.back != 0) PetscCall(willRead(column(previous), &result->previous));
  PetscCall(willWrite(column(next), false, &result->next));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::scaleAndRecur(const Recurrence &step, int image, int current, int previous, int next, const Native *inverse,
                                          int blockSize)
{
  device::Recurrence<Native> arguments;
  const Native              *input = nullptr;

  PetscFunctionBegin;
  PetscCall(willRead(column(image), &input));
  PetscCall(prepareStep(step, current, previous, next, &arguments));
  arguments.inverse   = inverse;
  arguments.blockSize = blockSize;
  PetscCall(enqueue(recurFlops(step), [&](const device::Queue &queue) { return device::chebyshevStep(queue, rows_, input, arguments); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void CudaBackend::requestNullProducts(int width, Scalar *products)
{
  for (int j = 0; j < Layout::nullColumns(width); ++j)
    for (int k = 0; k < system_->nullCount(); ++k) request(system_->nullVectors[k], column(layout_.nullColumn(width, j)), products++);
}

// Takes as many of the requests, from `first` on, as one launch can
PetscErrorCode CudaBackend::launchProducts(std::size_t first, device::Parts<Native> &parts)
{
  using List = device::ProductList<Native>;
  List list;
  Vec  vectors[List::kColumns];

  PetscFunctionBegin;
  for (; first + list.count < requests_.size() && list.count < mostProducts_ && list.columnCount + 2 <= List::kColumns; ++list.count) {
    const Dot &next = requests_[first + list.count];
    for (const auto &[vector, index] : {std::pair(next.left, list.left + list.count), std::pair(next.right, list.right + list.count)}) {
      *index = static_cast<std::uint8_t>(std::find(vectors, vectors + list.columnCount, vector) - vectors);
      if (*index < list.columnCount) continue;
      vectors[list.columnCount++] = vector;
      PetscCall(willRead(vector, &list.columns[*index]));
    }
  }
  PetscCall(enqueue(2.0 * list.count * rows_, [&](const device::Queue &queue) { return device::products(queue, rows_, list, parts); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::answer(const Sums &sums)
{
  PetscFunctionBegin;
  for (std::size_t first = 0; first < requests_.size() || updateParts_.count; first += productParts_.count) {
    const int early = updateParts_.count;
    PetscCall(launchProducts(first, productParts_));
    PetscCall(enqueue(
        0, [&](const device::Queue &queue) { return device::sum(queue, updateParts_, productParts_, native(mailbox_.data()->sums)); }));
    PetscCall(copyToHost(mailbox_.data()->sums, letters_.sums, (early + productParts_.count) * sizeof(Scalar)));
    std::copy_n(letters_.sums, early, updateSums_);
    if (early) std::copy_n(updateSums_ + early - intermediateCount(), intermediateCount(), intermediateSums_.entry);
    for (int i = 0; i < productParts_.count; ++i) *requests_[first + i].value = letters_.sums[early + i];
    updateParts_.count = 0;
  }
  requests_.clear();
  std::copy_n(intermediateSums_.entry, intermediateCount(), sums.intermediate);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode CudaBackend::measure(const Query &query, const Sums &sums)
{
  PetscFunctionBegin;
  if (query.precondition && !std::exchange(preconditioned_, true)) PetscCall(askApplication(layout_.residual(), layout_.basis()));
  PetscCall(then([=] {
    for (int k = 0; k < Query::kAnswers; ++k)
      if (const auto [left, right] = query.columns(Query::Answer(k), layout_, system_->ksp->normtype); left >= 0)
        request(column(left), column(right), sums.products + k);
    if (query.precondition) requestNullProducts(0, sums.nullSpace);
    return answer(sums);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void CudaBackend::describe(const Update &update, Coefficients &coefficients)
{
  for (int j = 0; j < update.shape.width; ++j) {
    std::copy_n(native(update.beta.entry[j]), update.shape.history, coefficients.beta[j]);
    std::copy_n(native(update.conjugator.entry[j]), j + 1, coefficients.conjugator[j]);
    coefficients.alpha[j]  = *native(&update.alpha[j]);
    coefficients.length[j] = *native(&update.pendingX.length[j]);
    coefficients.own[j]    = update.intermediate.own[j];
    coefficients.before[j] = update.intermediate.before[j];
  }
}

PetscErrorCode CudaBackend::upload(const Coefficients &coefficients)
{
  letters_.coefficients = coefficients;
  return startCopyToDevice(&letters_.coefficients, &mailbox_.data()->coefficients, sizeof coefficients);
}

} // namespace sstepcg
