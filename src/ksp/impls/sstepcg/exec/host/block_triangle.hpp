// A strict triangle T of dense blocks, for solves with I - T in its own order of the rows.
#pragma once

#include "blocks.hpp"
#include "describe/factors.hpp"

namespace sstepcg {

class BlockTriangle {
public:
  // For a sweep in that direction. It fails unless the entries outside the diagonal blocks are all whole blocks.
  bool layOut(const Csr &entries, int direction);
  void fill(const ScaledTriangle &triangle);
  void narrow() { far_.narrow(); }

  // y = inv(I - T) scaling t, on vectors that are padded to whole slices. The scaling may be null, and t may be y.
  void solve(const SparseKernels &kernels, const Scalar *scaling, const Scalar *t, Scalar *y) const;

  int         size() const { return far_.size(); } // of the blocks; 0 if there are none
  std::size_t bytes() const { return far_.bytes() + inverses_.bytes() + border_.size() * sizeof(PetscInt); }

private:
  int                   direction_ = 1;
  std::vector<PetscInt> border_; // between a row's entries in its diagonal block and the others
  BlockMatrix           far_;
  AlignedArray<Scalar>  inverses_; // of the diagonal blocks of I - T, each by its rows
};

} // namespace sstepcg
