// Removes a null space N once a block, in the block's own reduction. KSP_PCApply() would reduce at
// every step; but A annihilates those components, so they can wait until they would reach x.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class NullSpace {
public:
  // Finds the null space that KSP_PCApply() would remove, and tells the system whether it can wait
  PetscErrorCode begin(System &system);

  // Takes what another has found out about the null space
  void learnFrom(const NullSpace &other)
  {
    space_       = other.space_;
    orthonormal_ = other.orthonormal_;
    cannotWait_  = other.cannotWait_;
    constant_.share(other.constant_);
  }

  // Notes that it could not wait. It then waits in no later solve either, until one is long enough to afford another try.
  PetscErrorCode stopDeferring(System &system, Backend &backend);

  // Makes that try, if it is due before a block of that width on that step
  PetscErrorCode reconsider(System &system, Backend &backend, PetscInt steps, int width);

  // Takes N's components out of the reduced products of a block, or of z(0) alone if its width is 0, and has the back
  // end take them out of Z. Does nothing, and sets `exact` false, if that would be inaccurate or A does not annihilate them.
  static PetscErrorCode remove(const System &system, Backend &backend, Shape shape, const Sums &sums, bool *exact);

private:
  PetscErrorCode collectVectors(System &system, MatNullSpace space);
  PetscErrorCode checkOrthonormality(const System &system);

  PetscObjectId         space_       = 0; // that was last checked
  bool                  orthonormal_ = true;
  bool                  cannotWait_ = false, failedInThisSolve_ = false;
  OwnedVec              constant_;
  std::vector<OwnedVec> copies_; // of vectors that are of another kind than x
};

} // namespace sstepcg
