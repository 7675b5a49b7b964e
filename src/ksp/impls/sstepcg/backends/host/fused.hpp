// The host back end with the fused matrix powers kernel. For an AIJ matrix and a diagonal
// preconditioner, one pass over memory does a block's update, its s products and its inner products.
#pragma once

#include "host.hpp"
#include "operators/policy.hpp"
#include "sparse/halo.hpp"
#include "sparse/schedule.hpp"

namespace sstepcg {

class FusedBackend final : public HostBackend {
public:
  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode begin(const System &system, const Settings &settings) override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, Scalar *products) override;
  PetscErrorCode update(const Update &update) override;
  PetscErrorCode settle(bool solution) override;
  PetscErrorCode release() override;
  PetscErrorCode prepare(const Outlook &outlook, Ballot &ballot) override;
  PetscErrorCode tally(const Ballot &ballot, bool *valid) override;

private:
  PetscErrorCode load();
  PetscErrorCode analyse();
  PetscErrorCode copyValues();
  PetscErrorCode engage();
  void           permute(bool toOriginal);
  void           startRows(Index begin, Index end);
  PetscErrorCode finishStart();
  Level          level(const Task &task, int width, const Chebyshev &basis) const;

  // x's change since it was last brought up to date, in the kernel's order
  Scalar *correction() const { return array(layout_.scratch()); }

  FusedPolicy policy_;

  // What lasts as long as the pattern does
  bool                 analysed_ = false;
  Fingerprint          fingerprint_;
  Ordering             ordering_;
  SlicedMatrix         localSlices_, haloSlices_;
  Halo                 halo_;
  std::vector<Task>    schedule_;
  int                  depth_ = 0, widest_ = 0; // the widest block of the schedule, and of the solve at present
  AlignedArray<Scalar> scaling_;                // inv(M)
  PetscLogDouble       entries_ = 0;

  // The state of a solve
  bool   approved_ = false, loaded_ = false;
  bool   engaged_ = false; // the columns are in the kernel's order
  bool   pending_ = false; // update_ is still to be applied
  Update update_;
  int    history_ = 0;
};

} // namespace sstepcg
