#include "selector.hpp"

namespace sstepcg {
namespace {

// A new order of the rows adds this share to a set-up. A small matrix repays one later, as PETSc's kernels find it in cache too: by as much as
// if it had this many more entries to copy.
constexpr Real kReorderShare = 0.5, kFixedEntries = 4e4;
// They repay any set-up.
constexpr Real kManyApplications = 1e9;

constexpr const char *kTooShort = "the solve was too short to repay the set-up; -ksp_sstepcg_fused on insists";
constexpr const char *kNoMemory = "there was no memory for it, within -ksp_sstepcg_max_memory and what the machine has free";
constexpr const char *kForced = "it is switched on", *kRepaid = "the solve is long enough to repay it";
constexpr const char *kDisagreed  = "its native operator disagreed with it";
constexpr const char *kOwnProduct = "the matrix has a product of its own";
constexpr const char *kSlower     = "it was timed slower than PETSc's own operators; -ksp_sstepcg_fused on insists";
constexpr const char *kUneven     = "the rows differ too much in length; -ksp_sstepcg_fused on insists";

} // namespace

PetscErrorCode DescribedOperator::read(Executor &executor, Inspection &inspection, std::unique_ptr<DescribedOperator> &result)
{
  PetscFunctionBegin;
  result = std::make_unique<DescribedOperator>();
  PetscCall(inspection.read(inspection.top, result->description));
  result->root = createOperator(executor, result->description);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Selector::enter(State state, const char *reason)
{
  PetscFunctionBegin;
  state_ = state;
  system_->reducer.note(static_cast<std::uint64_t>(state) << 1 | preconditioner_);
  if (std::exchange(reason_, reason) != reason && (state == State::kInUse || state == State::kRefused))
    PetscCall(PetscInfo(system_->ksp, "Native operators are %s, as %s\n", inUse() ? "used" : "not used", reason));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Selector::drop()
{
  natives_->makeRoom(breadth_ = soughtBreadth_ = 1);
  natives_->drop(true);
  held_ = preconditionerHeld_ = shelved_ = false;
  stopwatch_                             = {};
  origin_.reset();
}

void Selector::forget()
{
  if (!natives_) return;
  shelved_ = origin_ && natives_->noticesNewValues();
  if (!shelved_) drop();
  held_ = preconditionerHeld_ = false;
  failure_ = preconditionerFailure_ = nullptr;
  policy_                           = {};
  floatsFailed_                     = false;
}

PetscErrorCode Selector::begin(const System &system, const Settings &settings, bool usable)
{
  const char *obstacle = "the back end has none";
  int         pointwise;

  PetscFunctionBegin;
  system_         = &system;
  votes_          = {};
  preconditioner_ = false;
  timedWidth_     = 0;
  usable_         = usable;
  shared_         = system.agenda.shared;
  simd_           = settings.simd;
  reproducible_   = settings.reproducible;
  insists_        = settings.fused == KSP_SSTEPCG_FUSED_ON;
  PetscCall(pointwiseBlockSize(system.ksp->pc, &pointwise));
  pointwise_ = pointwise;
  spoiled_   = false;
  wantsFloats_ =
      usable && settings.storage == KSP_SSTEPCG_PC_STORAGE_SINGLE && !pointwise && costsOf(system.ksp->pc) && !PetscDefined(USE_COMPLEX);
  if (usable) natives_->spared = shared_ ? spared_ : 0;
  if (usable) natives_->single = wantsFloats_ && !floatsFailed_;
  // Floats make another preconditioner, and CG must have the same one in all its steps. So they cannot wait until a solve has proved long.
  policy_.beginSolve(insists_ || wantsFloats_);
  if (std::exchange(dropAtNextSolve_, false)) drop();
  if (usable) PetscCall(natives_->begin(system, settings, &obstacle));
  if (settings.fused == KSP_SSTEPCG_FUSED_OFF) obstacle = "it is switched off by -ksp_sstepcg_fused off";
  else if (system.hasNullSpace && system.nullVectors.empty())
    obstacle = "the null space has a function of the program's, or vectors that are not orthonormal";
  else if (system.ksp->transpose_solve) obstacle = "the solve is transposed";
  PetscCall(enter(obstacle ? State::kRefused : State::kIdle, obstacle ? obstacle : failure_ ? failure_ : kTooShort));
  PetscFunctionReturn(PETSC_SUCCESS);
}

const char *Selector::reasonToUse() const
{
  return insists_ ? kForced : wantsFloats_ ? "single storage asks for it" : kRepaid;
}

const char *Selector::storage() const
{
  if (!wantsFloats_ || !preconditionerServed()) return nullptr;
  return floatsFailed_ ? "double, as floats changed the preconditioner too much" : "single, wherever that is safe";
}

PetscErrorCode Selector::prepare(const Agreed<RemainingWork> &work, const Sampler &sampler)
{
  constexpr Real kUsualRow = 30; // entries, until a look has counted them
  Costs          least     = natives_->costs(true);

  PetscFunctionBegin;
  if (hasType(system_->x(), VECSEQ, VECMPI)) least.build *= 1 + kFixedEntries / (kUsualRow * std::max<Real>(1, system_->rowsOfARank()));
  if (state_ == State::kIdle && policy_.worthLook(*work, least, held_)) PetscCall(look(work));
  if (state_ == State::kIdle && wantsFloats_) PetscCall(look(work)); // the first has only dropped what was out of date
  if (state_ == State::kStale) PetscCall(loadIfWorthwhile(work, natives_->single ? Sampler{} : sampler));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Selector::choose(const Agreed<RemainingWork> &work, const Sampler &sampler)
{
  const bool begins = state_ == State::kIdle;

  PetscFunctionBegin;
  if (state_ == State::kRefused) PetscFunctionReturn(PETSC_SUCCESS);
  if (spoiled_) {
    preconditioner_       = false;
    preconditionerReason_ = "a block overflowed in its native operator";
  }
  PetscCall(prepare(work, sampler));
  if (begins && natives_->single && preconditionerFailure_ == kDisagreed) {
    floatsFailed_    = true;
    natives_->single = false;
    failure_ = preconditionerFailure_ = nullptr;
    PetscCall(enter(State::kIdle, reason_));
    PetscCall(prepare(work, sampler));
  }

  if (served() && keepsClock()) {
    const Stopwatch::Verdict verdict = stopwatch_.verdict();
    const bool               slower  = verdict == Stopwatch::Verdict::kDrop;
    dropAtNextSolve_ = slower && !natives_->dropMatrixAlone(kSlower); // they are freed once the back end has left their order
    if (dropAtNextSolve_) {
      policy_.attempted(false);
      PetscCall(enter(State::kRefused, failure_ = kSlower));
    } else PetscCall(enter(verdict == Stopwatch::Verdict::kCompare && work->width ? State::kCompared : State::kInUse, reason_));
  }
  if (compoundInUse()) {
    applications_ += std::max(work->width, 1);
    PetscCall(natives_->expect(insists_ ? kManyApplications : applications_ + (work->trusted ? std::max<Real>(0, work->steps) : 0)));
  }
  if (state_ != State::kRefused && (!served() || (!preconditioner_ && found_->unknownPreconditioner == 0)))
    policy_.wentWithout(*work, natives_->costs(true));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Selector::broaden()
{

  PetscFunctionBegin;
  if (!inUse() || wantedBreadth_ <= soughtBreadth_) PetscFunctionReturn(PETSC_SUCCESS);
  for (breadth_ = soughtBreadth_ = wantedBreadth_; breadth_ > 1; breadth_ /= 2) {
    Agreed<Real> lacking;
    PetscCall(system_->reducer.agree(vote(!natives_->makeRoom(breadth_)), lacking));
    if (*lacking == 0) PetscFunctionReturn(PETSC_SUCCESS);
  }
  natives_->makeRoom(1);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Selector::serve(const std::vector<Request> &requests)
{
  Executor &executor = natives_->executor();

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  for (auto first = requests.begin(), last = first; first != requests.end(); first = last) {
    last += std::min<Index>(breadth_, requests.end() - first);
    std::vector<const void *> owners(last - first);
    std::transform(first, last, owners.begin(), [](const Request &request) { return request.owner; });
    const Executor::Seating seating(executor, owners);
    PetscCall(natives_->serve({first, last}));
  }
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whether an inspection, made while the native operators exist, shows the operators that they were built for
bool Selector::matchesOrigin(const Votes &found) const
{
  if (!origin_ || origin_->simd != simd_ || found.unknownPreconditioner != origin_->found->unknownPreconditioner) return false;
  if (found.changed + found.newPattern + found.newValues + found.ownProduct > 0) return false;
  return !origin_->preconditioner || found.newPreconditioner + found.preconditionerValues + found.newPurpose == 0;
}

PetscErrorCode Selector::checkShelf()
{
  Votes         votes;
  Agreed<Votes> found;

  PetscFunctionBegin;
  PetscCall(natives_->inspect(votes));
  PetscCall(system_->reducer.agree(votes, found));
  if (!matchesOrigin(*found)) drop();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// For shelved operators the inspection that led to them stands in. It is reviewed at the step where a new one would be, since the step at
// which the operators switch changes the rounding.
PetscErrorCode Selector::look(const Agreed<RemainingWork> &work)
{
  constexpr Real kManyRows = 50000;
  Agreed<Votes>  found;

  PetscFunctionBegin;
  if (shelved_) PetscCall(checkShelf());
  if (!shelved_) PetscCall(natives_->inspect(votes_));
  PetscCall(enter(State::kInspected, reason_));
  // The votes ride on the solver's next reduction, unless the wait would cost more than one of their own: as a block of cycles does, or one
  // on many rows.
  const bool dear = system_->multilevel || system_->rowsOfARank() >= kManyRows;
  if (!wantsFloats_ && (held_ ? work->thrifty : !(work->trusted && (!work->width || dear)))) PetscFunctionReturn(PETSC_SUCCESS);
  if (!shelved_) PetscCall(system_->reducer.agree(std::exchange(votes_, {}), found));
  PetscCall(review(found));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Selector::timed(int width, Real seconds)
{
  if (!keepsClock()) return;
  timedWidth_         = width;
  votes_.buildSeconds = seconds;
}

PetscErrorCode Selector::tally(const Agreed<Votes> &total)
{
  PetscFunctionBegin;
  votes_ = {};
  if (const int width = std::exchange(timedWidth_, 0)) stopwatch_.observe(inUse(), total->buildSeconds / width);
  if (state_ == State::kInspected) PetscCall(review(total));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Takes in an inspection
PetscErrorCode Selector::review(const Agreed<Votes> &inspected)
{
  const Agreed<Votes> &found = found_ = origin_ && shelved_ ? origin_->found : inspected;
  const bool           known          = found->unknownPreconditioner == 0;

  PetscFunctionBegin;
  if (held_ && !matchesOrigin(*found)) origin_.reset();
  // A change is one from the inspection before, which may belong to an earlier solve.
  if (!reproducible_) policy_.looked((held_ ? found->changed : found->newPattern) > 0, found->newPattern > 0, natives_->costs(known));
  if (held_ && (found->newPattern > 0 || found->ownProduct > 0)) {
    PetscCall(PetscInfo(system_->ksp, "The native operators' copy of the matrix is out of date\n"));
    drop();
    PetscFunctionReturn(enter(State::kIdle, reason_));
  }

  if (!known || found->newPreconditioner > 0) {
    natives_->drop(false);
    preconditionerHeld_ = false;
  }
  preconditionerReason_ = known                        ? (preconditionerFailure_ ? preconditionerFailure_ : kTooShort)
                          : natives_->unknownBecause() ? natives_->unknownBecause()
                                                       : "on another rank its native operator does not know its options";

  const char *obstacle = found->ownProduct > 0               ? kOwnProduct
                         : found->opaqueMatrix > 0 && !known ? preconditionerReason_
                         : found->misfit > 0                 ? "the matrix is not square, or has rows too long for slices"
                         : found->noRoom > 0                 ? kNoMemory
                         : insists_                          ? nullptr
                         : found->padding > 0                ? kUneven
                         : found->excessGhostEntries > 0     ? "too many entries lie in other ranks' columns; -ksp_sstepcg_fused on insists"
                                                             : nullptr;
  PetscCall(enter(obstacle ? State::kRefused : State::kStale, obstacle ? obstacle : reason_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The matrix and the preconditioner, or else the matrix alone. A preconditioner that has failed waits until the steps without it repay another try.
PetscErrorCode Selector::loadIfWorthwhile(const Agreed<RemainingWork> &work, const Sampler &sampler)
{
  const bool hopeless = policy_.forced() && preconditionerFailure_ && held_ && found_->changed == 0;
  const Real ordering = 1 + kReorderShare * vote(found_->reorders > 0), fixed = kFixedEntries / std::max<Real>(1, found_->entries);

  PetscFunctionBegin;
  for (const bool both : {true, false}) {
    if (both ? found_->unknownPreconditioner > 0 || hopeless : found_->opaqueMatrix > 0) continue;
    const Costs costs   = natives_->costs(both);
    const bool  builds  = !held_ || (both && found_->newPurpose > 0);
    const bool  reloads = both && (!preconditionerHeld_ || found_->preconditionerValues > 0);
    const Real  effort  = reloads ? std::max<Real>(1, found_->effort) : 1;
    const Real  steps   = builds ? costs.build * (std::max(ordering, effort) + fixed) : reloads ? costs.load * effort : costs.check;
    preconditioner_     = both;
    if (builds && both) policy_.quoted(steps);
    if (!builds && !reloads && found_->newValues == 0) PetscFunctionReturn(enter(State::kInUse, reasonToUse()));
    if (!policy_.repays(*work, costs, steps, failure_ || (both && preconditionerFailure_))) continue;
    if (system_->ksp->guess_zero && system_->reducer.knownDown(Reducer::kHasLoad) && !policy_.forced()) break;
    Sample sample;
    if (sampler && reloads && found_->needsVerification > 0) PetscCall(sampler(&sample));
    PetscFunctionReturn(load(sample));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A sample that does not bear a native operator out may be to blame itself, so noise has the last word.
PetscErrorCode Selector::load(const Sample &sample)
{
  Votes         votes;
  Agreed<Votes> outcome;
  const bool    alone = natives_->verifiesAlone(found_, preconditioner_);

  PetscFunctionBegin;
  if (std::exchange(shelved_, false) && origin_) {
    if (origin_->preconditioner == preconditioner_) PetscFunctionReturn(conclude(outcome = origin_->outcome));
    drop();
  }
  dropAtNextSolve_ = true; // in case an error ends the solve here
  natives_->makeRoom(breadth_ = soughtBreadth_ = 1);
  PetscCall(natives_->load(found_, preconditioner_, votes));
  votes.narrow = vote(!shared_ || !natives_->makeRoom(wantedBreadth_));
  if (!alone) PetscCall(system_->reducer.agree(votes, outcome));
  if (outcome->incomplete == 0) {
    const bool both = preconditioner_ && outcome->unloaded == 0;
    for (const Sample &input : {sample, Sample{}}) {
      PetscCall(natives_->verify(found_, both, input, votes));
      PetscCall(system_->reducer.agree(votes, outcome));
      if (!input.in || outcome->wrongPreconditioner == 0 || outcome->incomplete + outcome->unloaded > 0) break;
    }
  }
  natives_->verified();
  if (outcome->narrow > 0) natives_->makeRoom(1);
  else breadth_ = soughtBreadth_ = wantedBreadth_;
  if (system_->reducer.raised(Reducer::kOperatorsChanged)) PetscFunctionReturn(enter(State::kRefused, reason_)); // the solve starts again
  system_->counts[KSP_SSTEPCG_COUNT_ANALYSES] += outcome->analysed > 0;
  PetscCall(conclude(outcome));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Selector::conclude(const Agreed<Votes> &outcome)
{
  const bool tried = preconditioner_, fromNothing = !held_, reloaded = !preconditionerHeld_ || found_->preconditionerValues > 0;

  PetscFunctionBegin;
  dropAtNextSolve_ = false;
  if (held_ && tried && found_->newPurpose > 0) stopwatch_ = {};
  failure_ = outcome->incomplete > 0                 ? kNoMemory
             : outcome->wrongProduct > 0             ? kOwnProduct
             : outcome->excessBytes > 0 && !insists_ ? kUneven
                                                     : nullptr;
  if (failure_ && tried && outcome->unloaded == 0 && natives_->dropMatrixAlone(failure_)) failure_ = nullptr;
  if (tried)
    preconditionerReason_ = preconditionerFailure_ = outcome->unloaded > 0              ? kNoMemory
                                                     : outcome->wrongPreconditioner > 0 ? kDisagreed
                                                                                        : nullptr;
  if (!failure_ && found_->opaqueMatrix > 0) failure_ = preconditionerFailure_;
  held_               = !failure_;
  preconditionerHeld_ = preconditioner_ = held_ && tried && !preconditionerFailure_;
  if (failure_ || tried || found_->unknownPreconditioner > 0) policy_.attempted(held_ && preconditioner_ == tried);
  if (!held_) natives_->makeRoom(breadth_ = soughtBreadth_ = 1);
  if (!preconditioner_) natives_->drop(!held_);
  else if (reloaded) PetscCall(natives_->expect(applications_ = 0)); // one from the shelf starts as a new one would
  if (fromNothing && held_ && preconditioner_ == tried) origin_ = {found_, outcome, tried, simd_};
  else origin_.reset();
  PetscCall(enter(held_ ? State::kInUse : State::kRefused, failure_ ? failure_ : reasonToUse()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
