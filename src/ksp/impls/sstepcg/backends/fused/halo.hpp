// The exchange of the vector entries that other ranks' rows need.
#pragma once

#include "ordering.hpp"

#include <petscsf.h>

namespace sstepcg {

class Halo {
public:
  // Collective. `anyReordered` is the same on all ranks, and false only if no rank has an ordering.
  PetscErrorCode setUp(Mat A, const AijRows &rows, const Ordering &ordering, const Ordering &ghostOrdering, bool anyReordered);

  // The rows that other ranks read, in the kernel's order. They must not change between begin() and end().
  const std::vector<Index> &sentRows() const { return sentRows_; }

  PetscErrorCode begin(const Scalar *vector);
  PetscErrorCode end(const Scalar *vector);

  const Scalar *ghosts() const { return ghosts_.data(); }

private:
  PetscErrorCode connect(Mat A, const std::vector<PetscInt> &wanted);

  Owned<PetscSF, PetscSFDestroy> sf_;
  std::vector<Index>             sentRows_;
  std::vector<Scalar>            ghosts_;
};

} // namespace sstepcg
