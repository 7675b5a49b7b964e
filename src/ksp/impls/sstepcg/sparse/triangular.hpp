// Solves with a pair of triangular factors, in slices.
#pragma once

#include "sliced.hpp"

namespace sstepcg {

// The operator inv(I - U) D inv(I - L)
class TriangularPair {
public:
  // The rows of `factors` hold L, D and U, in ascending columns; `diagonal` says where each row's entry of D is.
  // The values follow, for whole slices at a time, and only those rows' values are read.
  void layOut(const Csr &factors, const PetscInt *diagonal);
  void fill(const Csr &factors, const PetscInt *diagonal, Index begin, Index end);

  // On vectors that are padded to whole slices. What `out` held must be finite.
  void solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;

  std::size_t bytes() const { return lower_.bytes() + upper_.bytes() + scaling_.bytes(); }

private:
  struct Half {
    int                   direction; // of the sweep
    std::vector<PetscInt> border{};  // between a row's coupled entries and its far ones
    SlicedMatrix          far{};
    std::vector<Coupling> couplings{};
    AlignedArray<Scalar>  values{};

    void        layOut(const Csr &factors, const PetscInt *diagonal);
    void        fill(const Csr &factors, const PetscInt *diagonal, Index begin, Index end);
    Csr         farPart(Csr factors) const;
    Triangle    view() const { return {far.view(), couplings.data(), values.data()}; }
    std::size_t bytes() const { return far.bytes() + couplings.size() * sizeof(Coupling) + values.bytes(); }
  };

  Half                 lower_{1}, upper_{-1};
  AlignedArray<Scalar> scaling_;
  Index                rows_ = 0;
};

} // namespace sstepcg
