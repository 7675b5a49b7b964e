// Finds the polynomial of one of PETSc's smoothers. PETSc has no getter for the bounds of Chebyshev; so a copy of the smoother is run on a
// tiny matrix, whose powers sort the terms apart. That covers all its kinds, and Richardson, and needs no other rank.
#pragma once

#include "reader.hpp"

namespace sstepcg {

class SmootherModel {
public:
  // It has no terms if the smoother is not such a polynomial, which all ranks answer alike.
  PetscErrorCode read(KSP smoother, describe::Polynomial *polynomial);

private:
  PetscErrorCode create();
  PetscErrorCode expand(KSP smoother, PetscInt steps, describe::Polynomial *polynomial);

  static constexpr int kWork = 3; // Chebyshev's vectors

  OwnedMat             matrix_;
  Owned<PC, PCDestroy> identity_;
  OwnedVec             b_, x_, work_[kWork];
};

} // namespace sstepcg
