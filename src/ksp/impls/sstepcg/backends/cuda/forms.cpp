#include "forms.hpp"

#include "operators/unit_columns.hpp"
#include "operators/verify.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// Reading inv(M) costs what its place in the recurrence saves in about this many steps for each column of a block.
constexpr Real kStepsToRead = 4;
// Slicing a pattern is the host's work, and each step that it serves is the device's. With a host that slices 1e8 entries a second,
// a device that streams 1 TB, and a third of its traffic saved, these many steps repay it: alone, and for a whole hierarchy.
constexpr Real kStepsToSlice = 1500, kStepsToSliceLevels = 600;
// And these a new filling
constexpr Real kStepsToFill = 4;

} // namespace

PetscErrorCode DeviceForms::begin(const System &system, const Settings &settings, const char **obstacle)
{
  const bool forced = settings.fused == KSP_SSTEPCG_FUSED_ON;

  PetscFunctionBegin;
  system_    = &system;
  multigrid_ = hasType(system.ksp->pc, PCMG, PCGAMG);
  PetscCall(pointwiseBlockSize(system.ksp->pc, &blockSize_));

  // A pointwise preconditioner pays long before the slices do, and so goes without them at first; and for longer once they were in vain.
  // A reproducible solve may not count the steps of earlier ones, and so never stops waiting.
  const std::uint64_t now   = mix(object(system.A)->id, system.A->nonzerostate);
  const bool          fresh = std::exchange(seen_, now) != now, givenUp = sliced_ && !matrix_ && !settings.reproducible;
  if (fresh || givenUp) {
    since_ = system.ksp->totalits;
    wait_  = fresh ? kStepsToSlice : Policy::kBackoff * wait_;
  }
  sliced_           = matrix_ != nullptr;
  const bool repaid = !settings.reproducible && static_cast<Real>(system.ksp->totalits - since_) >= wait_;
  slicesWanted_     = DeviceMatrix::serves(system.A) && (forced || !blockSize_ || repaid);
  *obstacle         = blockSize_ || slicesWanted_ ? nullptr : "the matrix is not of the type aijcusparse, on the device";
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs DeviceForms::costs(bool preconditioner) const
{
  const Real steps = kStepsToRead * blockSize_;
  if (blockSize_) return {steps, steps, steps};
  const Real build = preconditioner && multigrid_ ? kStepsToSliceLevels : kStepsToSlice;
  return {kStepsToFill, build, build};
}

// An assembly reduces the count of changes to the pattern, so that all ranks agree on it.
std::uint64_t DeviceForms::pattern() const
{
  const Mat           A    = system_->A;
  const std::uint64_t kind = mix(blockSize_, 2 * hasType(system_->ksp->pc, PCNONE) + slicesWanted_);
  return slicesWanted_ ? checksum(mix(mix(kind, object(A)->id), A->nonzerostate), &A->ops->mult, sizeof A->ops->mult) : kind;
}

// A shell may write only part of its output, so the vectors are left at zero.
PetscErrorCode DeviceForms::readPreconditioner(bool *fits)
{
  const Index rows = system_->A->rmap->n;

  PetscFunctionBegin;
  hasInverse_ = true;
  *fits       = inverse_.allocate(hasType(system_->ksp->pc, PCNONE) ? 0 : rows * blockSize_);
  if (hasType(system_->ksp->pc, PCNONE)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(applyToUnitColumns(system_->ksp->pc, blockSize_, in_, out_, [&](Index column) -> PetscErrorCode {
    const Native *values = nullptr;
    Stream        stream;

    PetscFunctionBegin;
    PetscCall(willRead(out_, &values));
    PetscCall(stream.open());
    if (*fits && rows)
      PetscCallCUDA(cudaMemcpyAsync(inverse_.data() + column * rows, values, rows * sizeof(Scalar), cudaMemcpyDeviceToDevice, stream));
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  for (Vec vector : {in_, out_}) PetscCall(VecSet(vector, 0.0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A fill needs no other rank.
PetscErrorCode DeviceForms::inspectCycle(Votes &votes)
{
  Inspection inspection;

  PetscFunctionBegin;
  PetscCall(PCSetUp(system_->ksp->pc));
  PetscCall(hierarchy_.read(system_->ksp->pc, inspection));
  PetscCall(DeviceCycle::refusal(hierarchy_, inspection, &unknownBecause_));
  structure_              = inspection.signature.structure;
  votes.newPreconditioner = vote(structure_ != heldStructure_);
  votes.changed += cycle_ ? votes.newPreconditioner : 0;
  if (cycle_ && !unknownBecause_ && structure_ == heldStructure_) PetscCall(cycle_->fill(hierarchy_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceForms::inspect(Votes &votes)
{
  const bool current = pattern_ == pattern();
  bool       fits;

  PetscFunctionBegin;
  unknownBecause_  = blockSize_ ? nullptr : "on a device only pointwise ones and multigrid have a fast form";
  votes.newPattern = votes.changed = vote(!current && pattern_);
  votes.entries                    = PETSC_MAX_INT; // so that no fixed cost is added to the steps
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (current && matrix_) PetscCall(matrix_->fill(system_->A));
  if (current && hasInverse_) PetscCall(readPreconditioner(&fits));
  if (multigrid_) PetscCall(inspectCycle(votes));
  votes.unknownPreconditioner = vote(unknownBecause_ != nullptr);
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceForms::load(const Agreed<Votes> &, bool preconditioner, Votes &votes)
{
  bool fits = true;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  pattern_  = pattern();
  analysed_ = slicesWanted_ && !matrix_;
  if (analysed_) {
    sliced_ = true;
    matrix_ = std::make_unique<DeviceMatrix>();
    PetscCall(matrix_->analyse(system_->A, in_, false));
    PetscCall(matrix_->fill(system_->A));
  }
  if (preconditioner && blockSize_) PetscCall(readPreconditioner(&fits));
  else if (preconditioner) {
    cycle_         = std::make_unique<DeviceCycle>();
    heldStructure_ = structure_;
    PetscCall(cycle_->analyse(system_->ksp->pc, hierarchy_, system_->A, matrix_.get(), in_, &fits));
    if (fits) PetscCall(cycle_->fill(hierarchy_));
  }
  votes.analysed   = vote(analysed_);
  votes.incomplete = vote(matrix_ && !matrix_->fits());
  votes.unloaded   = vote(!fits);
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A matrix that did not fit still takes part in the exchange.
PetscErrorCode DeviceForms::verify(const Agreed<Votes> &, bool preconditioner, Votes &votes)
{
  bool agrees = true;

  PetscFunctionBegin;
  if (analysed_)
    PetscCall(
        sstepcg::verify(Compared::kProduct, *system_, in_, [this](Vec in, Vec out) { return matrix_->multiply(in, out, {}); }, &agrees));
  votes.wrongProduct = vote(!agrees);
  if (!preconditioner || !cycle_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(sstepcg::verify(Compared::kPreconditioner, *system_, in_, [this](Vec in, Vec out) { return cycle_->apply(in, out); }, &agrees));
  votes.wrongPreconditioner = vote(!agrees);
  PetscFunctionReturn(PETSC_SUCCESS);
}

void DeviceForms::drop(bool matrix)
{
  inverse_.release();
  cycle_.reset();
  heldStructure_ = 0;
  hasInverse_    = false;
  if (!matrix) return;
  matrix_.reset();
  pattern_ = 0;
}

} // namespace sstepcg
