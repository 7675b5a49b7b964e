// Removes a null space N once a block, in the block's own reduction. KSP_PCApply() would reduce at
// every step; but A annihilates those components, so they can wait until they would reach x.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class NullSpace {
public:
  // Finds the null space that KSP_PCApply() would remove, and tells the system whether it can wait
  PetscErrorCode begin(System &system);

  // The number of products that a block of that width adds to the reduction; 0 stands for z(0) alone
  int size(int width) const { return static_cast<int>(vectors_.size()) * (width ? width + 2 : 2); }

  PetscErrorCode localProducts(const Backend &backend, int width, Scalar *products) const;

  // Takes N's components out of Z and out of the block's reduced products. Does nothing, and sets
  // `exact` false, if that would be inaccurate or A does not annihilate them.
  PetscErrorCode remove(const Backend &backend, Shape shape, KSPNormType norm, const Scalar *components, Scalar *products, bool *exact);

private:
  std::vector<Vec>    vectors_; // orthonormal
  std::vector<Scalar> factors_;
  OwnedVec            constant_;
};

} // namespace sstepcg
