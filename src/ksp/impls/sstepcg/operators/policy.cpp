#include "policy.hpp"

#include "sparse/sliced.hpp"

#include <algorithm>
#include <limits>

namespace sstepcg {
namespace {

// The steps that repay a copy of the values, an analysis, and an analysis with a new order of the
// rows. These cost about 3, 10 and 25 of CG's steps, and the kernel saves 40% of a step or more.
constexpr Real kStepsToCopy = 6, kStepsToAnalyse = 24, kStepsToReorder = 60;
// An analysis also has a fixed cost, with a reduction: as much as the kernel saves on this many entries.
constexpr Real kFixedCost = 3e5;
// Beyond these shares of the entries, the slices are larger than the matrix, or the exchanges take the time.
constexpr Real kMaxPadding = 0.2, kMaxHaloShare = 0.6;

// With their padding, slices must have room in 16 bits for a count and in 32 for a position.
constexpr PetscInt kMaxRowLength = std::numeric_limits<std::uint16_t>::max() / 2;
constexpr Real     kMaxEntries   = std::numeric_limits<std::int32_t>::max();

constexpr const char *kTooShort = "the solve was too short to repay its set-up";

// A bound on the zeros that even out the slices, once each window of rows is sorted by length
Real padding(const Csr &matrix, PetscInt *longest)
{
  Real zeros = 0;
  for (Index first = 0; first < matrix.rows; first += kSortWindow) {
    PetscInt least = matrix.length(first), most = least;
    for (Index row = first; row < std::min<Index>(matrix.rows, first + kSortWindow); ++row) {
      least = std::min(least, matrix.length(row));
      most  = std::max(most, matrix.length(row));
    }
    zeros += (kSliceRows - 1) * static_cast<Real>(most - least);
    *longest = std::max(*longest, most);
  }
  return zeros;
}

} // namespace

void FusedPolicy::grant(State state)
{
  state_   = state;
  reason_  = forced_ ? "it is switched on" : "the solve is long enough to repay it";
  forgone_ = 0;
}

void FusedPolicy::refuse(const char *reason)
{
  state_  = State::kRefused;
  reason_ = reason;
}

PetscErrorCode FusedPolicy::begin(const System &system, KSPSStepCGFused choice)
{
  PetscBool diagonal, aij;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompareAny(object(system.ksp->pc), &diagonal, PCNONE, PCJACOBI, ""));
  PetscCall(PetscObjectTypeCompareAny(object(system.A), &aij, MATSEQAIJ, MATMPIAIJ, ""));
  state_  = State::kUnasked;
  forced_ = choice == KSP_SSTEPCG_FUSED_ON;
  reason_ = kTooShort;
  if (choice == KSP_SSTEPCG_FUSED_OFF) refuse("it is switched off");
  else if (!diagonal) refuse("the preconditioner is not none or jacobi");
  else if (!aij) refuse("the matrix is not seqaij or mpiaij");
  else if (system.hasNullSpace) refuse("the matrix has a null space");
  else if (system.ksp->transpose_solve) refuse("the solve is transposed");
  else if (PetscDefined(USE_COMPLEX) && !forced_) refuse("it has no SIMD form for complex scalars");
  PetscFunctionReturn(PETSC_SUCCESS);
}

void FusedPolicy::survey(const AijRows &rows, int ranks)
{
  PetscInt   longest = 0;
  const Real outside = static_cast<Real>(rows.halo.entries()), entries = static_cast<Real>(rows.local.entries()) + outside;
  const Real zeros = padding(rows.local, &longest) + padding(rows.halo, &longest);

  survey_[kUnfit]         = rows.local.rows != rows.local.columns || longest > kMaxRowLength || entries + zeros > kMaxEntries;
  survey_[kShare]         = entries / ranks;
  survey_[kReorders]      = !SlicedMatrix::mostlyDiagonal(rows.local);
  survey_[kExcessPadding] = zeros - kMaxPadding * entries;
  survey_[kExcessHalo]    = outside - kMaxHaloShare * entries;
  surveyed_               = fingerprint_.pattern;
}

PetscErrorCode FusedPolicy::vote(Mat A, const Outlook &outlook, const std::uint64_t *analysed, Ballot &ballot)
{
  AijRows     rows;
  bool        plain = false;
  PetscMPIInt ranks;

  PetscFunctionBegin;
  if (state_ != State::kUnasked) PetscFunctionReturn(PETSC_SUCCESS);
  if (!forced_ && (outlook.steps < kStepsToCopy || (!analysed && forgone_ + outlook.steps < kStepsToAnalyse)))
    PetscFunctionReturn(PETSC_SUCCESS);
  analysed_    = analysed;
  stale_       = false;
  fingerprint_ = {};
  if (analysed_ && steady_) grant(State::kPresuming);
  else state_ = State::kVoting;

  PetscCall(AijRows::isPlainAij(A, &plain));
  ballot[kUnfit] = 1;
  if (!plain) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(A)), &ranks));
  PetscCall(rows.open(A));
  if (analysed) fingerprint_ = rows.fingerprint();
  if (!analysed || surveyed_ != fingerprint_.pattern) survey(rows, ranks);
  ballot         = survey_;
  ballot[kStale] = !analysed || *analysed != fingerprint_.pattern;
  PetscFunctionReturn(PETSC_SUCCESS);
}

void FusedPolicy::tally(const Ballot &ballot)
{
  if (state_ != State::kVoting && state_ != State::kPresuming) return;
  stale_        = ballot[kStale] > 0;
  stepsToRepay_ = (ballot[kReorders] > 0 ? kStepsToReorder : kStepsToAnalyse) + kFixedCost / std::max<Real>(1, ballot[kShare]);
  if (ballot[kUnfit] > 0) refuse("the matrix has a product of its own, or rows that slices cannot hold");
  else if (!forced_ && ballot[kExcessPadding] > 0) refuse("the rows differ too much in length");
  else if (!forced_ && ballot[kExcessHalo] > 0) refuse("too many entries lie in other ranks' columns");
  else if (state_ == State::kPresuming && !stale_) state_ = State::kApproved;
  else {
    state_  = State::kEligible;
    reason_ = kTooShort;
  }
  steady_ = !analysed_ || (!stale_ && state_ != State::kRefused);
}

bool FusedPolicy::approve(const Outlook &outlook)
{
  if (state_ == State::kEligible) {
    const bool repaid = !stale_ || (outlook.trusted && forgone_ + outlook.steps >= stepsToRepay_);
    if (forced_ || (repaid && outlook.steps >= kStepsToCopy)) grant(State::kApproved);
  }
  if (!approved() && state_ != State::kRefused && outlook.steps >= kStepsToCopy) forgone_ += outlook.width;
  return approved();
}

} // namespace sstepcg
