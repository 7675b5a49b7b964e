// Whether the fused kernel is right for a solve, and whether it pays. Each rank's facts are summed
// in a block's reduction, so that all ranks answer alike at no further cost.
#pragma once

#include "backends/backend.hpp"
#include "sparse/csr.hpp"

namespace sstepcg {

class FusedPolicy {
public:
  PetscErrorCode begin(const System &system, KSPSStepCGFused choice);

  // Fills in the ballot if the time has come. `analysed` is the pattern that the kernel is set up for, or null.
  PetscErrorCode vote(Mat A, const Outlook &outlook, const std::uint64_t *analysed, Ballot &ballot);
  void           tally(const Ballot &ballot);

  // Whether to build the next block with the fused kernel. A kernel that is set up is presumed to fit the
  // matrix still, in the block that carries the vote; only that block's tally can take an approval back.
  bool approve(const Outlook &outlook);
  bool approved() const { return state_ == State::kApproved || state_ == State::kPresuming; }

  bool               needsAnalysis() const { return stale_; }
  bool               reorders() const { return survey_[kReorders] > 0; } // on this rank
  const Fingerprint &fingerprint() const { return fingerprint_; }        // zero unless the vote took one
  const char        *reason() const { return reason_; }

private:
  enum Question {
    kUnfit,         // this rank cannot use the kernel
    kShare,         // its entries, over the number of ranks
    kStale,         // its pattern is not the analysed one
    kReorders,      // it would need a new order of its rows
    kExcessPadding, // padding beyond kMaxPadding
    kExcessHalo     // off-process entries beyond kMaxHaloShare
  };

  enum class State {
    kUnasked,
    kVoting,
    kPresuming,
    kEligible,
    kApproved,
    kRefused
  };

  void survey(const AijRows &rows, int ranks);
  void grant(State state);
  void refuse(const char *reason);

  State         state_  = State::kRefused;
  bool          forced_ = false, stale_ = true;
  bool          analysed_ = false; // at the time of the vote
  bool          steady_   = true;  // the last vote found no analysis out of date
  Ballot        survey_{};         // what follows from this rank's pattern
  std::uint64_t surveyed_     = 0; // that pattern, if known
  Real          stepsToRepay_ = 0;
  Real          forgone_      = 0; // steps of earlier solves and of this one that an analysis would have served
  Fingerprint   fingerprint_;
  const char   *reason_ = "nothing has been solved";
};

} // namespace sstepcg
