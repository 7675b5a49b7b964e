// Solves with a pair of triangular factors, in slices.
#pragma once

#include "sliced.hpp"

namespace sstepcg {

// The operator inv(I - U) D inv(I - L)
class TriangularPair {
public:
  // The rows of `factors` hold L, D and U, in ascending columns; `diagonal` says where each row's entry of D is.
  void build(const Csr &factors, const PetscInt *diagonal);

  // On vectors that are padded to whole slices. What `out` held must be finite.
  void solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;

  std::size_t bytes() const { return lower_.bytes() + upper_.bytes() + scaling_.bytes(); }

private:
  struct Half {
    SlicedMatrix          far;
    std::vector<Coupling> couplings;
    AlignedArray<Scalar>  values;

    void        build(const Csr &factors, const PetscInt *diagonal, int direction);
    Triangle    view() const { return {far.view(), couplings.data(), values.data()}; }
    std::size_t bytes() const { return far.bytes() + couplings.size() * sizeof(Coupling) + values.bytes(); }
  };

  Half                 lower_, upper_;
  AlignedArray<Scalar> scaling_;
  Index                rows_ = 0;
};

} // namespace sstepcg
