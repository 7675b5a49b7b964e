// The Lanczos matrix that CG's scalars define, and its eigenvalues: the Ritz values of inv(M) A.
#pragma once

#include "block.hpp"

#include <vector>

namespace sstepcg {

class Lanczos {
public:
  // Starts a solve with room for that many steps. Unless `whole`, only the latest few are kept.
  void start(bool whole, PetscInt steps);

  void append(const Step &step);

  // The next step begins a new Krylov sequence.
  void restart() { last_ = {0, 0}; }

  PetscInt size() const { return static_cast<PetscInt>(diagonal_.size()); }

  struct Row {
    Real diagonal, coupling; // the size of the entry before the diagonal
  };
  Row row(PetscInt j) const { return {diagonal_[j], PetscAbsReal(subdiagonal_[j])}; }

  // The medians of the latest rows, as many as the widest block has; and whether most of those rows are within that share of them
  Row  typicalRow() const;
  bool steady(Real share) const;

  // The Ritz values of the first `steps` steps, ascending
  PetscErrorCode eigenvalues(PetscInt steps, Real *values) const;

  // The eigenvalues of the latest rows, `most` at most and ascending; none if they are not finite. They interlace the Ritz values, so they too
  // lie inside the spectrum, and their cost does not grow with the solve.
  PetscErrorCode recentValues(PetscInt most, std::vector<Real> &values) const;

  // That many are kept: enough to fit the widest block's polynomials to.
  static constexpr int kRecent = 4 * kMaxS;

private:
  bool              whole_ = false;
  Step              last_{0, 0};
  std::vector<Real> diagonal_, subdiagonal_; // subdiagonal_[j] couples rows j - 1 and j
};

} // namespace sstepcg
