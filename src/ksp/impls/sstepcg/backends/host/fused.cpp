#include "fused.hpp"

#include <algorithm>
#include <functional>

namespace sstepcg {

PetscErrorCode FusedBackend::view(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(HostBackend::view(viewer));
  PetscCall(PetscViewerASCIIPrintf(viewer, "  fused matrix powers kernel: %s, as %s\n", loaded_ ? "used" : "not used", policy_.reason()));
  if (loaded_) {
    const auto bytes = static_cast<double>(localSlices_.bytes() + haloSlices_.bytes());
    PetscCall(PetscViewerASCIIPrintf(viewer, "    on the first rank: rows in %s order, %.1f bytes a nonzero\n",
                                     ordering_.natural() ? "their own" : "a banded", bytes / std::max(entries_, 1.0)));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::begin(const System &system, const Settings &settings)
{
  PetscFunctionBegin;
  approved_ = loaded_ = engaged_ = pending_ = false;
  PetscCall(HostBackend::begin(system, settings));
  PetscCall(policy_.begin(system, settings.fused));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::prepare(const Outlook &outlook, Ballot &ballot)
{
  PetscFunctionBegin;
  PetscCall(policy_.vote(system_.A, outlook, analysed_ ? &fingerprint_.pattern : nullptr, ballot));
  approved_ = policy_.approve(outlook);
  widest_   = outlook.widest;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::tally(const Ballot &ballot, bool *valid)
{
  PetscFunctionBegin;
  policy_.tally(ballot);
  if (!approved_ || policy_.approved()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_.ksp, "The fused kernel's copy of the matrix was out of date; building the block again\n"));
  PetscCall(release());
  approved_ = loaded_ = *valid = false;
  --(*system_.counts)[KSP_SSTEPCG_COUNT_FUSED_BLOCKS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::analyse()
{
  AijRows  rows;
  Ordering ghostOrdering;

  PetscFunctionBegin;
  PetscCall(rows.open(system_.A));
  analysed_ = false;
  ordering_ = policy_.reorders() ? bandOrdering(rows) : Ordering{};
  PetscCall(halo_.setUp(PetscObjectComm(object(system_.ksp)), system_.A, rows, ordering_, ghostOrdering));
  PetscCall(localSlices_.analyse(rows.local, ordering_, ordering_, roundUpToSlices(rows_)));
  PetscCall(haloSlices_.analyse(rows.halo, ordering_, ghostOrdering, rows.halo.columns));
  depth_ = 0;
  PetscCall(scaling_.allocate(roundUpToSlices(rows_)));
  entries_     = static_cast<PetscLogDouble>(rows.local.entries() + rows.halo.entries());
  fingerprint_ = rows.fingerprint();
  analysed_    = true;
  ++(*system_.counts)[KSP_SSTEPCG_COUNT_ANALYSES];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::copyValues()
{
  AijRows rows;

  PetscFunctionBegin;
  PetscCall(rows.open(system_.A));
  localSlices_.fill(rows.local, ordering_);
  haloSlices_.fill(rows.halo, ordering_);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Brings the slices and the preconditioner's diagonal up to date. A rank whose pattern has changed
// while the others presume otherwise keeps its old slices, for a block that its ballot will void.
PetscErrorCode FusedBackend::load()
{
  const Fingerprint &seen = policy_.fingerprint();

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_.ksp, 0, 0, 0));
  if (policy_.needsAnalysis()) {
    PetscCall(analyse());
    PetscCall(copyValues());
  } else if (seen.pattern == fingerprint_.pattern && seen.values != fingerprint_.values) {
    PetscCall(copyValues());
    fingerprint_ = seen;
  }
  if (!layout_.identityPC) { // inv(M) times ones is the diagonal, for every variant of Jacobi
    PetscCall(VecSet(column(layout_.scratch()), 1.0));
    PetscCall(PCApply(system_.ksp->pc, column(layout_.scratch()), column(layout_.image())));
    const Scalar *diagonal = array(layout_.image());
    Scalar       *scaling  = scaling_.data();
    if (ordering_.natural()) std::copy_n(diagonal, rows_, scaling);
    else std::transform(ordering_.original.begin(), ordering_.original.end(), scaling, [&](Index row) { return diagonal[row]; });
    std::fill(scaling + rows_, scaling + roundUpToSlices(rows_), Scalar(0));
  }
  loaded_ = true;
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_.ksp, 0, 0, 0));
  PetscCall(PetscInfo(system_.ksp, "Switched to the fused kernel, as %s\n", policy_.reason()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Reorders the columns that outlive a block, by way of one that does not, and pads them to whole slices
void FusedBackend::permute(bool toOriginal)
{
  const std::vector<std::int32_t> &source  = toOriginal ? ordering_.position : ordering_.original;
  const auto                       reorder = [&](int index) {
    Scalar *values = array(index), *copy = array(layout_.image());
    std::fill(values + rows_, values + roundUpToSlices(rows_), Scalar(0));
    if (ordering_.natural()) return;
    std::copy_n(values, rows_, copy);
    for (Index row = 0; row < rows_; ++row) values[row] = copy[source[row]];
  };
  reorder(layout_.residual());
  reorder(layout_.basis());
  for (int j = 0; j < history_; ++j) {
    reorder(layout_.direction(j));
    reorder(layout_.directionImage(j));
  }
}

PetscErrorCode FusedBackend::engage()
{
  PetscFunctionBegin;
  if (!loaded_) PetscCall(load());
  permute(false);
  std::fill_n(correction(), roundUpToSlices(rows_), Scalar(0));
  engaged_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Stage 0: the update that was held back, then z(0) = inv(M) r
void FusedBackend::startRows(Index begin, Index end)
{
  if (pending_) kernels_->update(begin, end, arrays(), update_, correction());
  if (!preconditioned_)
    kernels_->scale(begin, end, layout_.identityPC ? nullptr : scaling_.data(), array(layout_.residual()), array(layout_.basis()));
}

// Accounts for stage 0 on all rows
PetscErrorCode FusedBackend::finishStart()
{
  PetscFunctionBegin;
  if (pending_) PetscCall(PetscLogFlops(updateFlops(update_.shape)));
  if (!preconditioned_ && !layout_.identityPC) ++(*system_.counts)[KSP_SSTEPCG_COUNT_PCAPPLIES];
  pending_        = false;
  preconditioned_ = true;
  PetscCall(touch(0, layout_.size()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With a diagonal M the recurrence can run on z itself, and zp is not needed.
Level FusedBackend::level(const Task &task, int width, const Chebyshev &basis) const
{
  const int  j    = task.stage - 1;
  const bool last = task.stage == width;
  return {localSlices_.view(),
          task.kind == Task::kRimRows ? haloSlices_.view() : SlicedView{},
          halo_.ghosts(),
          layout_.identityPC ? nullptr : scaling_.data(),
          array(layout_.basis(std::max(j - 1, 0))),
          array(layout_.basis(j)),
          array(layout_.image(j)),
          last ? nullptr : array(layout_.basis(task.stage)),
          last ? Recurrence{} : basis.step(j),
          task.upcoming < 0 ? nullptr : localSlices_.valuesAt(task.upcoming)};
}

PetscErrorCode FusedBackend::buildBlock(Shape shape, const Chebyshev &basis, Scalar *products)
{
  PetscFunctionBegin;
  history_ = shape.history;
  if (!approved_) {
    PetscCall(HostBackend::buildBlock(shape, basis, products));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (!engaged_) PetscCall(engage());
  if (std::exchange(depth_, widest_) != widest_) schedule_ = makeSchedule(localSlices_, haloSlices_, halo_.sentRows(), depth_);

  PetscCall(PetscLogEventBegin(events.fused, system_.ksp, 0, 0, 0));
  clearProducts(shape);
  for (const Task &task : schedule_) {
    if (task.stage > shape.width) continue;
    if (task.kind == Task::kSend) PetscCall(halo_.begin(array(layout_.basis(task.stage - 1))));
    else if (task.kind == Task::kReceive) PetscCall(halo_.end());
    else if (task.stage == 0) {
      startRows(task.begin, task.end);
      addProducts(task.begin, task.end, shape, 0, shape.history);
    } else {
      kernels_->level(task.begin, task.end, level(task, shape.width, basis));
      if (task.stage == shape.width) addProducts(task.begin, task.end, shape, shape.history, shape.columns());
    }
  }
  collectProducts(shape, products);
  PetscCall(halo_.flush());
  PetscCall(finishStart());

  Counts &counts = *system_.counts;
  ++counts[KSP_SSTEPCG_COUNT_FUSED_BLOCKS];
  counts[KSP_SSTEPCG_COUNT_MATMULTS] += shape.width;
  if (!layout_.identityPC) counts[KSP_SSTEPCG_COUNT_PCAPPLIES] += shape.width - 1;
  PetscCall(PetscLogFlops(2 * entries_ * shape.width + recurFlops({1, 1, 1}) * (shape.width - 1) + productFlops(shape)));
  PetscCall(PetscLogEventEnd(events.fused, system_.ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::update(const Update &update)
{
  if (!engaged_) return HostBackend::update(update);
  update_  = update;
  pending_ = true;
  history_ = update.newHistory();
  residualChanged();
  return PETSC_SUCCESS;
}

PetscErrorCode FusedBackend::settle(bool solution)
{
  PetscFunctionBegin;
  if (!engaged_) PetscFunctionReturn(PETSC_SUCCESS);
  if (pending_) {
    PetscCall(PetscLogEventBegin(events.update, system_.ksp, 0, 0, 0));
    startRows(0, roundUpToSlices(rows_));
    PetscCall(finishStart());
    PetscCall(PetscLogEventEnd(events.update, system_.ksp, 0, 0, 0));
  }
  if (solution) {
    Scalar *x, *change = correction();
    PetscCall(VecGetArray(system_.x(), &x));
    if (ordering_.natural()) std::transform(x, x + rows_, change, x, std::plus<>());
    else
      for (Index row = 0; row < rows_; ++row) x[ordering_.original[row]] += change[row];
    std::fill_n(change, rows_, Scalar(0));
    PetscCall(VecRestoreArray(system_.x(), &x));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FusedBackend::release()
{
  PetscFunctionBegin;
  if (!engaged_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(settle(true));
  permute(true);
  engaged_ = false;
  PetscCall(touch(0, layout_.size()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
