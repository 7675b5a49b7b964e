#include "fast.hpp"

#include "sparse/cache.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

// The share of a rank's cache that a wavefront plans to fill. The rest goes to what passes through, and to conflicts.
constexpr Real kCacheUse = 0.32;
// Slices that take more bytes an entry than this are no gain over CSR's 12.
constexpr Real kMostBytes = 14;

constexpr const char *kTooShort = "the solve was too short to repay the set-up";

} // namespace

void FastOperators::refuse(const char *reason)
{
  state_  = State::kRefused;
  reason_ = reason;
}

void FastOperators::drop()
{
  form_.reset(); // before the site that it refers to
  site_.reset();
  spare_.clear();
  formLoaded_ = false;
}

PetscErrorCode FastOperators::begin(const System &system, const Settings &settings, const SparseKernels &kernels)
{
  PetscMPIInt sameRanks;

  PetscFunctionBegin;
  if (state_ == State::kNew) drop(); // an error ended the solve before
  system_     = &system;
  kernels_    = &kernels;
  cacheBytes_ = static_cast<Index>(kCacheUse * (settings.cacheSize > 0 ? settings.cacheSize * (1 << 20) : static_cast<Real>(cacheShare())));
  state_      = State::kUnasked;
  reason_     = kTooShort;
  formTrue_ = onTrial_ = formUntried_ = false;
  policy_.begin(settings.fused == KSP_SSTEPCG_FUSED_ON);

  PetscCall(Rows::formatOf(system.A, &format_));
  PetscCallMPI(MPI_Comm_compare(system.comm(), PetscObjectComm(object(system.A)), &sameRanks));
  if (settings.fused == KSP_SSTEPCG_FUSED_OFF) refuse("it is switched off");
  else if (format_ == Rows::Format::kUnknown) refuse("the matrix is not of the type aij, baij, sbaij or sell");
  else if (system.hasNullSpace && !system.deferNullSpace) refuse("the null space must be removed at every step");
  else if (system.ksp->transpose_solve) refuse("the solve is transposed");
  else if (sameRanks != MPI_IDENT && sameRanks != MPI_CONGRUENT) refuse("the matrix and the vectors have different communicators");
  else if (PetscDefined(USE_COMPLEX) && !policy_.forced()) refuse("it has no SIMD form for complex scalars");
  if (state_ == State::kRefused) PetscFunctionReturn(PETSC_SUCCESS);

  const std::string kind = std::string(object(system.A)->type_name) + ' ' + object(system.ksp->pc)->type_name;
  if (std::exchange(kind_, kind) != kind) drop();
  if (!form_) form_ = Form::create(system.ksp->pc);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::prepare(const Outlook &outlook, const Sample &sample)
{
  const Form *const expected = !site_ || formWanted_ ? form_.get() : nullptr;

  PetscFunctionBegin;
  if (state_ == State::kUnasked && site_ && policy_.worthCheck(outlook, expected)) {
    bool trial = policy_.allowsTrial() && (formWanted_ ? formLoaded_ : !policy_.forced()) && nullCount_ == system_->nullCount();
    if (trial && formLoaded_) PetscCall(form_->canRun(system_->ksp->pc, &trial));
    visit();
    PetscCall(trial ? checkOnTrial(sample) : check(outlook, sample));
  }
  if (state_ == State::kUnasked && !site_ && policy_.worthSurvey(outlook, form_.get())) {
    PetscCall(Policy::survey(*system_, form_.get(), reserve(), survey_));
    state_ = State::kVoting;
  } else if (state_ == State::kEligible && policy_.worthBuild(outlook)) PetscCall(build(outlook, sample));
  if (state_ != State::kRefused && (!active() || (formWanted_ && !formTrue_))) policy_.forgo(outlook, form_.get());
  PetscFunctionReturn(PETSC_SUCCESS);
}

Ballot FastOperators::ballot()
{
  Ballot ballot{};
  if (state_ == State::kVoting) return survey_;
  if (state_ == State::kNew || onTrial_) std::copy_n(findings_.data(), Findings::kSize, ballot.begin());
  return ballot;
}

PetscErrorCode FastOperators::tally(const Ballot &sum, bool *valid)
{
  PetscFunctionBegin;
  *valid = true;
  std::copy(sum.begin(), sum.end(), findings_.data());
  if (state_ == State::kVoting) {
    state_ = State::kEligible;
    if (const char *obstacle = policy_.tally(sum, format_, form_.get())) refuse(obstacle);
  } else if (state_ == State::kNew) {
    PetscCall(concludeBuild());
    *valid = active() && formTrue_;
    if (!*valid) policy_.trialFailed();
    PetscFunctionReturn(PETSC_SUCCESS);
  } else if (onTrial_) {
    *valid   = findings_.stale == 0 && findings_.formAgrees();
    onTrial_ = *valid && formUntried_;
    if (!*valid || findings_.newValues > 0) policy_.checked(true);
  }
  findings_ = {};
  if (*valid) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_->ksp, "The operators have changed since the fast forms were set up\n"));
  policy_.trialFailed();
  state_    = State::kUnasked;
  formTrue_ = formUntried_ = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Brings the site up to the present solve
void FastOperators::visit()
{
  site_->system     = system_;
  site_->kernels    = kernels_;
  site_->cacheBytes = cacheBytes_;
}

// The large arrays of a set-up may fail one by one. This says whether there is room for what it cannot do without.
bool FastOperators::reserve()
{
  constexpr std::size_t kOtherVectors = 8; // two of PETSc's, an ordering, and a halo
  const auto            rows          = roundUpToSlices(system_->A->rmap->n);
  return fitsInMemory([&] {
    for (auto &vector : reserve_) vector.allocate(rows);
    AlignedArray<Scalar>().allocate(kOtherVectors * rows);
  });
}

bool FastOperators::makeSpares()
{
  nullCount_ = system_->nullCount();
  return fitsInMemory([&] {
    spare_.resize(ordering().natural() ? 0 : 1 + system_->nullCount());
    for (auto &vector : spare_) vector.allocate(ordering().original.size());
  });
}

// New values in an AIJ matrix are copied in at once. Any other change makes the copy stale.
PetscErrorCode FastOperators::checkMatrix(Findings &findings)
{
  Fingerprint print;
  Rows        rows;
  bool        usual = true;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (format_ == Rows::Format::kAij) {
    PetscCall(Rows::hasUsualProduct(system_->A, &usual));
    PetscCall(rows.open(system_->A));
    print = rows.fingerprint();
  } else PetscCall(printProduct(*site_, &print.pattern));
  findings.stale     = vote(!usual || print.pattern != fingerprint_.pattern);
  findings.newValues = vote(findings.stale == 0 && print.values != fingerprint_.values);
  if (findings.newValues > 0) findings.stale = vote(!site_->matrix.refill(rows, site_->ordering));
  fingerprint_ = findings.stale > 0 ? Fingerprint{} : print;
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::compareForm(const Sample &sample, Findings &findings)
{
  Vec  r = site_->in, z = site_->out;
  bool runs = true;

  PetscFunctionBegin;
  findings.unloaded = vote(!formLoaded_);
  if (form_->probe() == Form::Probe::kNone) PetscFunctionReturn(PETSC_SUCCESS);
  if (form_->probe() == Form::Probe::kResidual) PetscCall(sample(&r, &z));
  else {
    PetscCall(fillWithNoise(r, 3));
    PetscCall(system_->traps.lend([&] { return PCApply(site_->pc(), r, z); }));
  }
  PetscCall(form_->canRun(site_->pc(), &runs));
  PetscCall(auditForm(*site_, *form_, formLoaded_ && runs, r, z, findings));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::loadForm(const Sample &sample, Findings &findings)
{
  Vec r, z;

  PetscFunctionBegin;
  if (form_->probe() == Form::Probe::kResidual) PetscCall(sample(&r, &z)); // PETSc ends its own set-up in an application
  PetscCall(PetscLogEventBegin(events.formSetUp, system_->ksp, 0, 0, 0));
  PetscCall(form_->load(*site_, &formLoaded_));
  PetscCall(compareForm(sample, findings));
  PetscCall(PetscLogEventEnd(events.formSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::check(const Outlook &outlook, const Sample &sample)
{
  const bool reloads = formWanted_ && form_->probe() == Form::Probe::kNone, wasLoaded = formLoaded_;
  Findings   findings;

  PetscFunctionBegin;
  PetscCall(checkMatrix(findings));
  findings.incomplete = vote(!makeSpares());
  if (reloads) PetscCall(loadForm(sample, findings));
  else if (formLoaded_) PetscCall(compareForm(sample, findings));
  else findings.unloaded = 1;
  PetscCall(findings.reduce(*system_));

  policy_.checked(findings.stale > 0 || findings.newValues > 0 || (wasLoaded && !findings.formAgrees()));
  if (findings.stale > 0) {
    PetscCall(PetscInfo(system_->ksp, "The fast forms' copy of the matrix is out of date\n"));
    drop();
    form_ = Form::create(system_->ksp->pc);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  const bool again = form_ && !reloads && !findings.formAgrees() && (formWanted_ || policy_.forced()) && policy_.worthLoad(outlook, *form_);
  if (again) {
    findings = {0, 0, findings.incomplete};
    PetscCall(loadForm(sample, findings));
    PetscCall(findings.reduce(*system_));
    policy_.attempted(findings.formAgrees());
  }
  PetscCall(conclude(findings, again || reloads));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whatever a rank finds, it can run what it has: the same things are loaded, in the same memory.
PetscErrorCode FastOperators::checkOnTrial(const Sample &sample)
{
  Findings presumed;
  Vec      r, z;

  PetscFunctionBegin;
  findings_ = {};
  PetscCall(checkMatrix(findings_));
  formUntried_ = formLoaded_ && form_->probe() == Form::Probe::kResidual;
  if (formUntried_) {
    PetscCall(sample(&r, &z));
    PetscCall(ordering().read(r, site_->probe.data()));
    PetscCall(ordering().read(z, site_->response.data()));
  } else if (formLoaded_) PetscCall(form_->probe() == Form::Probe::kNone ? loadForm(sample, findings_) : compareForm(sample, findings_));
  presumed.unloaded = vote(!formWanted_);

  PetscCall(conclude(presumed, formWanted_));
  onTrial_ = active();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::build(const Outlook &outlook, const Sample &sample)
{
  Findings &findings = findings_ = {};

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  site_ = std::make_unique<Site>();
  visit();
  formWanted_ = policy_.formKnown();

  PetscCall(VecDuplicate(system_->x(), site_->in.put()));
  PetscCall(VecDuplicate(system_->x(), site_->out.put()));
  for (auto &vector : reserve_) std::fill_n(vector.data(), vector.bytes() / sizeof(Scalar), Scalar(0));
  site_->probe    = std::move(reserve_[0]);
  site_->response = std::move(reserve_[1]);
  {
    Rows matrix;
    PetscCall(matrix.open(system_->A));
    if (formWanted_ && !SlicedMatrix::mostlyDiagonal(matrix.local)) PetscCall(form_->reorder(site_->pc(), matrix, site_->ordering));
    PetscCall(site_->matrix.setUp(matrix, site_->ordering, site_->ordering, cacheBytes_));
    std::uint64_t print;
    PetscCall(printProduct(*site_, &print));
    fingerprint_ = format_ == Rows::Format::kAij ? matrix.fingerprint() : Fingerprint{print, 0};
  }
  PetscCall(auditProduct(*site_, findings));
  findings.incomplete  = vote(!site_->matrix.complete() || !makeSpares());
  findings.excessBytes = static_cast<Real>(site_->matrix.bytes()) - kMostBytes * static_cast<Real>(site_->matrix.entries());
  ++(*system_->counts)[KSP_SSTEPCG_COUNT_ANALYSES];
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));

  if (formWanted_) PetscCall(loadForm(sample, findings));
  else findings.unloaded = 1;
  if (policy_.allowsFirstTrial() && form_->pointwise() && outlook.width) {
    state_    = State::kNew;
    formTrue_ = true;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(findings.reduce(*system_));
  PetscCall(concludeBuild());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::concludeBuild()
{
  PetscFunctionBegin;
  PetscCall(conclude(findings_, formWanted_));
  policy_.attempted(active() && formTrue_ == formWanted_);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::conclude(const Findings &findings, bool formTried)
{
  const bool bulky = format_ != Rows::Format::kAij && !policy_.forced() && findings.excessBytes > 0;

  PetscFunctionBegin;
  formLoaded_ = formTrue_ = findings.formAgrees();
  if (!formTrue_) form_ = Form::create(system_->ksp->pc); // which frees what it holds
  if (!form_) formReason_ = "its type has no fast form";
  else if (!formWanted_ || (formTried && findings.unloaded > 0)) formReason_ = "its fast form does not know its options, or had no memory";
  else formReason_ = formTried ? "its fast form disagreed with it" : kTooShort;

  state_  = State::kActive;
  reason_ = policy_.forced() ? "it is switched on" : "the solve is long enough to repay it";
  if (findings.incomplete > 0) refuse(Policy::kNoMemory);
  else if (findings.wrongProduct > 0) refuse("the matrix has a product of its own");
  else if (bulky) refuse("the rows differ too much in length");
  if (!active()) {
    drop();
    formTrue_ = false;
  } else if (!formTrue_ && !policy_.forced() && (!ordering().natural() || format_ != Rows::Format::kAij)) refuse(formReason_);
  PetscCall(PetscInfo(system_->ksp, "Fast forms are %s, as %s\n", active() ? "used" : "not used", reason_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::precondition(const Scalar *in, Scalar *out, const Product *then, const RowVisitor &after)
{
  PetscFunctionBegin;
  if (formTrue_) {
    if (!system_->identityPC) ++(*system_->counts)[KSP_SSTEPCG_COUNT_PCAPPLIES];
    PetscCall(form_->apply(*site_, in, out, then, after));
    if (std::exchange(formUntried_, false)) auditSymmetry(*site_, in, out, findings_);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(ordering().write(in, site_->in));
  PetscCall(system_->precondition(site_->in, site_->out));
  PetscCall(ordering().read(site_->out, out));
  if (then) PetscCall(matrix().multiply(*kernels_, *then, after));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode FastOperators::view(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  fused matrix powers kernel: %s, as %s\n", active() ? "used" : "not used", reason_));
  if (!active()) PetscFunctionReturn(PETSC_SUCCESS);
  const auto perEntry = [&](std::size_t bytes) {
    return static_cast<double>(bytes) / static_cast<double>(std::max<Index>(matrix().entries(), 1));
  };
  PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: in slices; on the first rank in %s order%s, at %.1f bytes a nonzero\n",
                                   ordering().natural() ? "its own" : "a banded", matrix().folded() ? " and by its upper half" : "",
                                   perEntry(matrix().bytes())));
  if (formTrue_)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: %s; on the first rank %.1f bytes a nonzero of the matrix\n",
                                     form_->describe().c_str(), perEntry(form_->bytes())));
  else PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: PETSc's own, as %s\n", formReason_));
  PetscCall(PetscViewerASCIIPrintf(viewer, "    cache: %.3g MB a rank\n",
                                   static_cast<double>(static_cast<Real>(cacheBytes_) / kCacheUse) / (1 << 20)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
