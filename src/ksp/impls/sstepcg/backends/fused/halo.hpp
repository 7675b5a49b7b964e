// The exchange of the vector entries that other ranks' rows need.
#pragma once

#include "ordering.hpp"

#include <petscsf.h>

namespace sstepcg {

class Halo {
public:
  // Collective
  PetscErrorCode setUp(Mat A, const AijRows &rows, const Ordering &ghostOrdering);

  // The rows that other ranks read, in the original numbering
  const std::vector<PetscInt> &sentRows() const { return sentRows_; }

  PetscErrorCode begin(const Scalar *vector, const Ordering &ordering);
  PetscErrorCode end();

  const Scalar *ghosts() const { return ghosts_.data(); }

private:
  Owned<PetscSF, PetscSFDestroy> sf_;
  std::vector<PetscInt>          sentRows_;
  std::vector<Scalar>            outgoing_, ghosts_;
};

} // namespace sstepcg
