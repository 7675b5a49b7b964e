#include "device.hpp"

namespace sstepcg {
namespace {

// The steps that repay reading a pointwise preconditioner, for each row of its blocks. A step saves by applying it inside the recurrence.
constexpr Real kStepsToRead = 4;
// The steps that repay building a native matrix, and those that repay copying new values into it. Building and comparing it move as much as
// four to six of PETSc's products, and wait for the device a few times. A step saves from a sixth to half of its traffic.
constexpr Real kStepsToBuild = 10, kStepsToFill = 4;
// The same for a multigrid cycle. Building and comparing it cost about two and a half of PETSc's cycles, and each step saves half of one.
constexpr Real kCyclesToBuild = 5, kCyclesToFill = 1;
// A native matrix that was given up is tried again after this many steps, and then ever more rarely.
constexpr Real kStepsToRetry = 1e4;

} // namespace

PetscErrorCode DeviceOperators::begin(const System &system, const Settings &settings, const char **obstacle)
{
  PetscFunctionBegin;
  system_         = &system;
  executor_.traps = &system.traps;
  A_              = describeMatrix(system.A);
  cycles_         = system.multilevel && !system.hasNullSpace;
  mostBytes_      = settings.maxMemory < 0 ? PETSC_MAX_REAL : settings.maxMemory * (1 << 20);
  PetscCall(PCGetOperators(system.ksp->pc, nullptr, &P_));
  PetscCall(pointwiseBlockSize(system.ksp->pc, &blockSize_));

  const std::uint64_t now = checksum(pattern(), &settings.maxMemory, sizeof settings.maxMemory);
  if (std::exchange(seen_, now) != now || settings.reproducible || settings.fused == KSP_SSTEPCG_FUSED_ON || !blockSize_) wait_ = 0;
  if (wait_ == 0 || static_cast<Real>(system.ksp->totalits - since_) >= wait_) matrixFailure_ = nullptr;
  matrixWanted_ = A_.onDevice() && !matrixFailure_;
  *obstacle     = blockSize_ || cycles_ || matrixWanted_ ? nullptr : kNotOnDevice;
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs DeviceOperators::costs(bool preconditioner) const
{
  const Real read = kStepsToRead * blockSize_;
  if (preconditioner && cycles_) return {kCyclesToFill, kCyclesToBuild, kCyclesToBuild};
  if (!matrixWanted_) return {read, read, read};
  const Real build = std::max(read, kStepsToBuild), follow = awaitsMatrix() ? build : std::max(read, kStepsToFill);
  return {follow, follow, build};
}

// What the native operators are for, apart from the matrix's pattern
std::uint64_t DeviceOperators::purpose() const
{
  const std::uint64_t kind =
      checksum(mix(blockSize_, 2 * hasType(system_->ksp->pc, PCNONE) + matrixWanted_), &mostBytes_, sizeof mostBytes_);
  return matrixWanted_ ? mix(kind, productOf(system_->A)) : kind;
}

Space DeviceOperators::space() const
{
  const bool own = ownVectors_[0];
  return {&natural_, A_.rows, own ? ownVectors_[0] : in_, own ? ownVectors_[1] : out_, matrix_.get()};
}

bool DeviceOperators::cycleIsCurrent() const
{
  return held_ && !hasInverse() && patternIsCurrent() && cyclePattern_ == patternOf(P_);
}

std::size_t DeviceOperators::bytes() const
{
  return (matrix_ ? matrix_->bytes() : 0) + (held_ ? held_->root->bytes() : 0) + (ownVectors_[0] ? 2 * A_.rows * sizeof(Scalar) : 0);
}

// A later load needs no other rank. A shell may write only part of its output, so the back end's vectors are left at zero.
PetscErrorCode DeviceOperators::loadPreconditioner(bool *fits)
{
  PetscFunctionBegin;
  cyclePattern_ = patternOf(P_);
  Space inner   = space();
  inner.single  = single;
  PetscCall(held_->root->load(inner, fits));
  if (hasInverse() && inverse() && !matrix_)
    for (Vec vector : std::array<Vec, 2>{in_, out_}) {
      Scalar *values = nullptr;
      PetscCall(willWrite(vector, false, &values));
      executor_.clear(A_.rows, values);
    }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A pointwise preconditioner is read from its applications, and so has no structure but the purpose.
PetscErrorCode DeviceOperators::inspectPreconditioner(Votes &votes)
{
  Inspection inspection(system_->ksp->pc, false);

  PetscFunctionBegin;
  unknownBecause_ = "on a device only pointwise ones, and multigrid with no null space, are native";
  structure_      = 0;
  if (blockSize_ || cycles_) {
    PetscCall(DescribedOperator::read(executor_, inspection, found_));
    unknownBecause_ = inspection.veto ? inspection.veto : found_->root->obstacle();
  }
  inspection.addStructure(single, single ? inspection.signature.values : 0); // only a comparison shows whether floats suit new values
  if (cycles_) structure_ = mix(inspection.signature.structure, inspection.hasRead(system_->A) ? object(system_->A)->id : 0);
  votes.unknownPreconditioner = vote(unknownBecause_ != nullptr);
  votes.newPreconditioner     = vote(structure_ != heldStructure_);
  votes.changed += held_ ? votes.newPreconditioner : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A pointwise preconditioner outlives the matrix's pattern. The matrix then waits to be loaded, as for new values.
PetscErrorCode DeviceOperators::inspect(Votes &votes)
{
  const bool newPattern = matrix_ && pattern_ != pattern(), current = purpose_ == purpose() && (hasInverse() || !newPattern);
  bool       fits = true;

  PetscFunctionBegin;
  if (newPattern && hasInverse()) matrix_.reset();
  const bool stale = matrix_ && current && blockPatterns_ != blockPatternsOf(system_->A); // perhaps on this rank alone
  if (current && !matrix_) pattern_ = pattern();
  votes.newValues    = vote(awaitsMatrix());
  votes.opaqueMatrix = vote(!A_.onDevice());
  votes.newPattern = votes.changed = vote((!current && purpose_) || stale);
  votes.entries                    = PETSC_MAX_INT; // so that no fixed cost is added to the steps
  PetscCall(system_->traps.lend([&] { return PCSetUp(system_->ksp->pc); }));
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscCall(inspectPreconditioner(votes));
  executor_.beginLoading(mostBytes_ - spared - static_cast<Real>(bytes()));
  if (current && matrix_ && !stale) PetscCall(static_cast<Loadable &>(*matrix_).load(space(), &fits));
  if (current && held_ && !unknownBecause_ && structure_ == heldStructure_ && (hasInverse() || !stale)) {
    held_->description = found_->description;
    PetscCall(loadPreconditioner(&fits));
  }
  PetscCall(executor_.endLoading());
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A pointwise preconditioner can serve without the matrix, and so takes its memory first.
PetscErrorCode DeviceOperators::load(const Agreed<Votes> &, bool preconditioner, Votes &votes)
{
  const bool fresh = preconditioner && !held_, cycle = fresh && cycles_;
  bool       matrixFits = true, fits = true;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  purpose_  = purpose();
  pattern_  = pattern();
  analysed_ = matrixWanted_ && !matrix_;
  if (fresh) {
    held_          = std::move(found_);
    heldStructure_ = structure_;
  }
  if (cycle)
    for (OwnedVec &vector : ownVectors_) PetscCall(VecDuplicate(in_, vector.put()));
  executor_.beginLoading(mostBytes_ - spared - static_cast<Real>(bytes()));
  if (fresh && !cycle) PetscCall(loadPreconditioner(&fits));
  if (analysed_) {
    blockPatterns_ = blockPatternsOf(system_->A);
    matrix_        = std::make_unique<DeviceMatrix>(executor_, A_);
    matrixFits     = comparison_.reserve(A_.rows);
    PetscCall(static_cast<Loadable &>(*matrix_).load(space(), &matrixFits));
  }
  if (cycle) {
    fits = matrixFits && comparison_.reserve(A_.rows) && DeviceArray<Native>().allocate(2 * A_.rows);
    PetscCall(loadPreconditioner(&fits));
  }
  PetscCall(executor_.endLoading());
  votes.analysed    = vote(analysed_);
  votes.incomplete  = vote(!matrixFits);
  votes.unloaded    = vote(!fits);
  votes.excessBytes = vote(matrix_ && matrix_->uneven());
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceOperators::verify(const Agreed<Votes> &, bool preconditioner, const Sample &, Votes &votes)
{
  const auto product       = [this](Vec in, Vec out) { return multiply(in, out); };
  const auto cycle         = [this](Vec in, Vec out) { return precondition(in, out); };
  bool       productAgrees = true, cycleAgrees = true;

  PetscFunctionBegin;
  if (analysed_) PetscCall(comparison_.run(Compared::kProduct, *system_, matrix_.get(), product, in_, out_, &productAgrees));
  if (preconditioner && cycles_)
    PetscCall(comparison_.run(single ? Compared::kRounded : Compared::kPreconditioner, *system_, nullptr, cycle, in_, out_, &cycleAgrees));
  comparison_.release();
  votes.wrongProduct        = vote(!productAgrees);
  votes.wrongPreconditioner = vote(!cycleAgrees);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceOperators::describeProduct(Vec in, Vec out, const device::Recurrence<Native> &step, Request *request)
{
  const auto scalars = [](const Native *array) { return reinterpret_cast<Scalar *>(const_cast<Native *>(array)); };

  PetscFunctionBegin;
  request->product = {nullptr,
                      nullptr,
                      scalars(step.next),
                      step.scale,
                      {{-step.shift, scalars(step.current)}, {-step.back, scalars(step.previous)}},
                      scalars(step.inverse)};

  PetscCall(willRead(in, &request->product.input));
  PetscCall(willWrite(out, false, &request->product.image));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceOperators::describeApplication(Vec in, Vec out, Request *request)
{
  PetscFunctionBegin;
  PetscCall(willRead(in, &request->in));
  PetscCall(willWrite(out, false, &request->out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceOperators::multiply(Vec in, Vec out)
{
  Request request;

  PetscFunctionBegin;
  PetscCall(describeProduct(in, out, {}, &request));
  PetscCall(serve({request}));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceOperators::precondition(Vec in, Vec out)
{
  Request request;

  PetscFunctionBegin;
  PetscCall(describeApplication(in, out, &request));
  PetscCall(serve({request}));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool DeviceOperators::makeRoom(int breadth)
{
  const bool  cycle = held_ && !hasInverse();
  const Index size  = breadth > 1 ? A_.rows * breadth : 0;

  executor_.allowance = Allowance(PETSC_MAX_REAL); // a batch has counted this against the cap
  return fitsInMemory([&] {
    executor_.makeRoom(breadth);
    executor_.allocate(interleaved_[0], size);
    executor_.allocate(interleaved_[1], cycle ? size : 0);
  });
}

PetscErrorCode DeviceOperators::serve(const std::vector<Request> &requests)
{
  const Request           &first = requests[0];
  device::Separate<Native> ins, outs;

  PetscFunctionBegin;
  if (requests.size() == 1) PetscCall(first.in ? held_->root->apply(first.in, first.out, {}) : matrix_->multiply(first.product, {}));
  else if (!first.in) PetscCall(matrix_->multiplyEach(requests, interleaved_[0].data()));
  else {
    std::transform(requests.begin(), requests.end(), ins.vectors, [](const Request &request) { return native(request.in); });
    std::transform(requests.begin(), requests.end(), outs.vectors, [](const Request &request) { return native(request.out); });
    executor_.interleave(A_.rows, nullptr, ins, interleaved_[0].data(), false);
    PetscCall(held_->root->apply(interleaved_[0].data(), interleaved_[1].data(), {}));
    executor_.interleave(A_.rows, nullptr, outs, interleaved_[1].data(), true);
  }
  PetscCall(executor_.flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool DeviceOperators::dropMatrixAlone(const char *reason)
{
  if (!hasInverse()) return false;
  comparison_.release();
  matrix_.reset();
  matrixWanted_  = false;
  matrixFailure_ = reason;
  since_         = system_->ksp->totalits;
  wait_          = std::max(kStepsToRetry, Policy::kBackoff * wait_);
  purpose_       = purpose();
  return true;
}

void DeviceOperators::drop(bool matrix)
{
  comparison_.release();
  held_.reset();
  for (OwnedVec &vector : ownVectors_) vector.reset();
  heldStructure_ = 0;
  if (!matrix) return;
  matrix_.reset();
  purpose_ = 0;
}

} // namespace sstepcg
