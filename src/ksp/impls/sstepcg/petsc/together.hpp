// PETSc's operators on the vectors of several solves at once.
#pragma once

#include "system.hpp"

#include <map>

namespace sstepcg {

// The vectors go through MatMatMult() and PCMatApply() where those are the same operators and can save work, and else one by one.
class PetscTogether {
public:
  // Whether this rank's part of the matrix is such. All must agree before they let MatMatMult() serve.
  static PetscErrorCode multipliesBlocks(Mat A, Mat block, bool *answer);

  bool usesMatMatMult = false;

  // Both are collective.
  PetscErrorCode multiply(const std::vector<Agenda::Product> &products);
  PetscErrorCode precondition(const std::vector<Agenda::Application> &applications);

private:
  // Dense matrices with that many columns
  struct Blocks {
    OwnedMat in, out, image;
  };

  template <class Item>
  PetscErrorCode copyIn(const std::vector<Item> &items, Blocks **blocks);

  std::map<PetscInt, Blocks> blocks_;
};

} // namespace sstepcg
