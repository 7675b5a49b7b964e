#include "device.hpp"

#include "exec/unit_columns.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// Reading inv(M) costs what its place in the recurrence saves in about this many steps for each column of a block.
constexpr Real kStepsToRead = 4;
// A matrix's form and its comparison move as much as four to six of PETSc's products, and wait for the device a few times. A step saves
// from a sixth to half of its traffic. So about this many steps repay them, and this many a new filling.
constexpr Real kStepsToBuild = 10, kStepsToFill = 4;
// Those of a cycle cost about two and a half of PETSc's, and each step saves half of one.
constexpr Real kCyclesToBuild = 5, kCyclesToFill = 1;
// A matrix's form that was given up is tried again after this many steps, and then ever more rarely.
constexpr Real kStepsToRetry = 1e4;

} // namespace

PetscErrorCode DeviceForms::begin(const System &system, const Settings &settings, const char **obstacle)
{
  PetscFunctionBegin;
  system_    = &system;
  multigrid_ = hasType(system.ksp->pc, PCMG, PCGAMG);
  mostBytes_ = settings.maxMemory < 0 ? PETSC_MAX_REAL : settings.maxMemory * (1 << 20);
  PetscCall(pointwiseBlockSize(system.ksp->pc, &blockSize_));

  const std::uint64_t now = checksum(pattern(), &settings.maxMemory, sizeof settings.maxMemory);
  if (std::exchange(seen_, now) != now || settings.reproducible || settings.fused == KSP_SSTEPCG_FUSED_ON || !blockSize_) wait_ = 0;
  if (wait_ == 0 || static_cast<Real>(system.ksp->totalits - since_) >= wait_) matrixFailure_ = nullptr;
  matrixWanted_ = DeviceMatrix::serves(system.A) && !matrixFailure_;
  *obstacle     = blockSize_ || matrixWanted_ ? nullptr : kNotCusparse;
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs DeviceForms::costs(bool preconditioner) const
{
  const Real read = kStepsToRead * blockSize_;
  if (!matrixWanted_) return {read, read, read};
  if (preconditioner && multigrid_) return {kCyclesToFill, kCyclesToBuild, kCyclesToBuild};
  const Real build = std::max(read, kStepsToBuild), follow = awaitsMatrix() ? build : std::max(read, kStepsToFill);
  return {follow, follow, build};
}

// What the forms are for, apart from the matrix's pattern
std::uint64_t DeviceForms::purpose() const
{
  const std::uint64_t kind =
      checksum(mix(blockSize_, 2 * hasType(system_->ksp->pc, PCNONE) + matrixWanted_), &mostBytes_, sizeof mostBytes_);
  return matrixWanted_ ? checksum(kind, &system_->A->ops->mult, sizeof system_->A->ops->mult) : kind;
}

// An assembly reduces the count of changes to the pattern, so that all ranks agree on it.
std::uint64_t DeviceForms::pattern() const
{
  return DeviceMatrix::patternOf(system_->A);
}

// Column c of every block of inv(M) is its answer to a unit column. A rank that has no room for them takes part all the same. A shell may
// write only part of its output, so the vectors are left at zero.
PetscErrorCode DeviceForms::readPreconditioner()
{
  const Index rows = system_->A->rmap->n;
  Stream      stream;

  PetscFunctionBegin;
  hasInverse_ = true;
  if (hasType(system_->ksp->pc, PCNONE)) PetscFunctionReturn(PETSC_SUCCESS);
  for (int column = 0; column < blockSize_; ++column) {
    Native       *unit   = nullptr;
    const Native *values = nullptr;
    PetscCall(willWrite(in_, false, &unit));
    PetscCall(onDevice(0, [&](const device::Queue &queue) { return device::makeUnitColumn(queue, rows, blockSize_, column, unit); }));
    PetscCall(PCApply(system_->ksp->pc, in_, out_));
    PetscCall(willRead(out_, &values));
    PetscCall(stream.open());
    if (inverse_.data())
      PetscCallCUDA(cudaMemcpyAsync(inverse_.data() + column * rows, values, rows * sizeof(Scalar), cudaMemcpyDeviceToDevice, stream));
  }
  for (Vec vector : {in_, out_}) PetscCall(VecSet(vector, 0.0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A fill needs no other rank.
PetscErrorCode DeviceForms::inspectCycle(Votes &votes)
{
  Inspection inspection;
  Allowance  left = allowance();

  PetscFunctionBegin;
  PetscCall(PCSetUp(system_->ksp->pc));
  PetscCall(hierarchy_.read(system_->ksp->pc, inspection));
  PetscCall(DeviceCycle::refusal(hierarchy_, inspection, &unknownBecause_));
  structure_              = inspection.signature.structure;
  votes.newPreconditioner = vote(structure_ != heldStructure_);
  votes.changed += cycle_ ? votes.newPreconditioner : 0;
  if (cycle_ && !unknownBecause_ && structure_ == heldStructure_) PetscCall(cycle_->fill(hierarchy_, left));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A pointwise preconditioner outlives the matrix's pattern. The matrix's form then waits to be loaded, as for new values.
PetscErrorCode DeviceForms::inspect(Votes &votes)
{
  const bool newPattern = matrix_ && pattern_ != pattern(), current = purpose_ == purpose() && (hasInverse_ || !newPattern);
  Allowance  left = allowance();

  PetscFunctionBegin;
  if (newPattern && hasInverse_) matrix_.reset();
  const bool stale = matrix_ && blockPatterns_ != DeviceMatrix::blockPatternsOf(system_->A); // perhaps on this rank alone
  votes.newValues  = vote(awaitsMatrix());
  unknownBecause_  = blockSize_ ? nullptr : "on a device only pointwise ones and multigrid have a fast form";
  votes.newPattern = votes.changed = vote((!current && purpose_) || stale);
  votes.entries                    = PETSC_MAX_INT; // so that no fixed cost is added to the steps
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (current && matrix_ && !stale) PetscCall(matrix_->fill(left));
  if (current && hasInverse_) PetscCall(readPreconditioner());
  if (current && matrix_ && blockSize_ == 1) PetscCall(matrix_->recognise(inverse_.data()));
  if (multigrid_) PetscCall(inspectCycle(votes));
  votes.unknownPreconditioner = vote(unknownBecause_ != nullptr);
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// What the forms cannot do without comes first, and the layouts of the matrices share the rest of the memory.
PetscErrorCode DeviceForms::load(const Agreed<Votes> &, bool preconditioner, Votes &votes)
{
  const Index rows      = system_->A->rmap->n;
  const bool  pointwise = preconditioner && blockSize_, cycle = preconditioner && !blockSize_;
  Allowance   left       = allowance();
  bool        matrixFits = true, fits = true;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  purpose_  = purpose();
  pattern_  = pattern();
  analysed_ = matrixWanted_ && !matrix_;
  if (pointwise) {
    fits = left.take(inverse_, hasType(system_->ksp->pc, PCNONE) ? 0 : rows * blockSize_);
    PetscCall(readPreconditioner());
  }
  if (analysed_) {
    blockPatterns_ = DeviceMatrix::blockPatternsOf(system_->A);
    matrix_        = std::make_unique<DeviceMatrix>();
    matrixFits     = comparison_.reserve(rows);
    PetscCall(matrix_->analyse(system_->A, in_, left, &matrixFits));
  }
  if (cycle) {
    cycle_         = std::make_unique<DeviceCycle>();
    heldStructure_ = structure_;
    fits           = matrixFits && comparison_.reserve(rows);
    PetscCall(cycle_->analyse(system_->ksp->pc, hierarchy_, system_->A, matrix_.get(), in_, left, &fits));
  }
  if (analysed_ && matrixFits) PetscCall(matrix_->fill(left));
  if (matrix_ && matrixFits && blockSize_ == 1) PetscCall(matrix_->recognise(inverse_.data()));
  votes.analysed   = vote(analysed_);
  votes.incomplete = vote(!matrixFits);
  votes.unloaded   = vote(!fits);
  votes.bulk       = vote(matrix_ && matrix_->uneven());
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceForms::completeCycle()
{
  Allowance left = allowance();
  return cycle_ ? cycle_->fill(hierarchy_, left) : PETSC_SUCCESS;
}

PetscErrorCode DeviceForms::verify(const Agreed<Votes> &, bool preconditioner, Votes &votes)
{
  const auto multiply      = [this](Vec in, Vec out) { return matrix_->multiply(in, out, {}); };
  const auto apply         = [this](Vec in, Vec out) { return cycle_->apply(in, out); };
  bool       productAgrees = true, cycleAgrees = true;

  PetscFunctionBegin;
  if (preconditioner) PetscCall(completeCycle());
  if (analysed_) PetscCall(comparison_.run(Compared::kProduct, *system_, *matrix_, multiply, in_, out_, &productAgrees));
  if (preconditioner && cycle_)
    PetscCall(comparison_.run(Compared::kPreconditioner, *system_, cycle_->finest(), apply, in_, out_, &cycleAgrees));
  comparison_.release();
  votes.wrongProduct        = vote(!productAgrees);
  votes.wrongPreconditioner = vote(!cycleAgrees);
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool DeviceForms::dropMatrixAlone(const char *reason)
{
  if (!hasInverse_) return false;
  comparison_.release();
  matrix_.reset();
  matrixWanted_  = false;
  matrixFailure_ = reason;
  since_         = system_->ksp->totalits;
  wait_          = std::max(kStepsToRetry, Policy::kBackoff * wait_);
  purpose_       = purpose();
  return true;
}

void DeviceForms::drop(bool matrix)
{
  comparison_.release();
  inverse_.release();
  cycle_.reset();
  heldStructure_ = 0;
  hasInverse_    = false;
  if (!matrix) return;
  matrix_.reset();
  purpose_ = 0;
}

} // namespace sstepcg
