// Whether the fused kernel is right for a solve, and whether it pays. Each rank's facts are summed
// in a block's reduction, so that all ranks answer alike at no further cost.
#pragma once

#include "../backend.hpp"
#include "csr.hpp"

namespace sstepcg {

class FusedPolicy {
public:
  PetscErrorCode begin(const System &system, KSPSStepCGFused choice);

  // Fills in the ballot if the time has come. `analysed` is the pattern that the kernel is set up for, or null.
  PetscErrorCode vote(Mat A, const Outlook &outlook, const std::uint64_t *analysed, Ballot &ballot);
  void           tally(const Ballot &ballot);

  // Whether a kernel that is already set up would save more in the first block than a reduction costs
  bool urgent(const Outlook &outlook) const;

  // Whether to build the next block with the fused kernel. Once true, it stays so for the solve.
  bool approve(const Outlook &outlook);

  bool               needsAnalysis() const { return stale_; }
  bool               anyReorders() const { return anyReorders_; }
  const Fingerprint &fingerprint() const { return fingerprint_; }
  const char        *reason() const { return reason_; }

private:
  enum class State {
    kUnasked,
    kVoting,
    kEligible,
    kApproved,
    kRefused
  };

  void refuse(const char *reason);

  State       state_  = State::kRefused;
  bool        forced_ = false, stale_ = true, anyReorders_ = false;
  Real        stepsToRepay_ = 0;
  Real        share_        = 0; // entries on the average rank
  Real        forgone_      = 0; // steps of earlier solves and of this one that an analysis would have served
  Fingerprint fingerprint_;
  const char *reason_ = "nothing has been solved";
};

} // namespace sstepcg
