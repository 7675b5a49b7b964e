#include "forms.hpp"

#include "operators/unit_columns.hpp"
#include "operators/verify.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// Reading inv(M) costs what its place in the recurrence saves in about this many steps for each column of a block.
constexpr Real kStepsToRead = 4;

} // namespace

PetscErrorCode DeviceForms::begin(const System &system, const Settings &settings, const char **obstacle)
{
  const bool forced = settings.fused == KSP_SSTEPCG_FUSED_ON;

  PetscFunctionBegin;
  system_       = &system;
  slicesWanted_ = forced && hasType(system.A, MATSEQAIJCUSPARSE, MATMPIAIJCUSPARSE) && !system.A->boundtocpu;
  PetscCall(pointwiseBlockSize(system.ksp->pc, &blockSize_));
  *obstacle = blockSize_ || slicesWanted_ ? nullptr
              : forced                    ? "the matrix is not of the type aijcusparse, on the device"
                                          : "on a device it runs only with -ksp_sstepcg_fused on";
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs DeviceForms::costs(bool) const
{
  const Real steps = kStepsToRead * blockSize_;
  return {steps, steps, steps};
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

PetscErrorCode DeviceForms::inspect(Votes &votes)
{
  const bool current = pattern_ == pattern();
  bool       fits;

  PetscFunctionBegin;
  votes.unknownPreconditioner = vote(!blockSize_);
  votes.newPattern = votes.changed = vote(!current);
  votes.entries                    = PETSC_MAX_INT; // so that no fixed cost is added to the steps
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (current && matrix_) PetscCall(matrix_->fill(system_->A));
  if (current && hasInverse_) PetscCall(readPreconditioner(&fits));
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
    matrix_ = std::make_unique<DeviceMatrix>();
    PetscCall(matrix_->analyse(*system_));
    PetscCall(matrix_->fill(system_->A));
  }
  if (preconditioner) PetscCall(readPreconditioner(&fits));
  votes.analysed   = vote(analysed_);
  votes.incomplete = vote(matrix_ && !matrix_->fits());
  votes.unloaded   = vote(!fits);
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A matrix that did not fit still takes part in the exchange.
PetscErrorCode DeviceForms::verify(const Agreed<Votes> &, bool, Votes &votes)
{
  bool agrees = true;

  PetscFunctionBegin;
  if (analysed_) PetscCall(verifyProduct(system_->A, in_, [this](Vec in, Vec out) { return matrix_->multiply(in, out, {}); }, &agrees));
  votes.wrongProduct = vote(!agrees);
  PetscFunctionReturn(PETSC_SUCCESS);
}

void DeviceForms::drop(bool matrix)
{
  inverse_.release();
  hasInverse_ = false;
  if (!matrix) return;
  matrix_.reset();
  pattern_ = 0;
}

} // namespace sstepcg
