// Solves with a pair of triangular factors, in slices.
#pragma once

#include "sliced.hpp"

namespace sstepcg {

// A strict triangle, whose entries are those of a matrix times a sign, and a factor for the row or for the column unless that is null
struct ScaledTriangle {
  Csr           entries;
  Real          sign  = 1;
  const Scalar *byRow = nullptr, *byColumn = nullptr;

  Scalar value(Index row, Index k) const
  {
    return sign * entries.value[k] * (byRow ? byRow[row] : byColumn ? byColumn[entries.column[k]] : Scalar(1));
  }
};

// The operator inv(I - U) D inv(I - L). Each row's columns ascend.
struct Factors {
  ScaledTriangle lower, upper;
  const Scalar  *diagonal = nullptr;
};

class TriangularPair {
public:
  // With the rows in that order. Fails if an entry would cross the diagonal.
  bool layOut(const Factors &factors, const Ordering &ordering);

  // Copies in the values of factors with that pattern, and with `multiplied` what multiply() needs
  void fill(const Factors &factors, const Ordering &ordering, bool multiplied = false);

  // On vectors that are padded to whole slices. What `out` held must be finite.
  void solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;

  // Its two halves: inv(I - L), and inv(I - U) D
  void forward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const { kernels.forward(rows_, lower_.view(), in, out); }
  void backward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
  {
    kernels.backward(rows_, upper_.view(), scaling_.data(), in, out);
  }

  const Scalar *diagonal() const { return scaling_.data(); }

  // With U or with L, for a product that has no image and no scaling
  void multiply(const SparseKernels &kernels, bool upper, const Product &product) const;

  std::size_t bytes() const { return lower_.bytes() + upper_.bytes() + scaling_.bytes(); }

private:
  struct Entry {
    std::int32_t row, column;
    Scalar       value;
  };

  struct Half {
    int                   direction; // of the sweep
    std::vector<PetscInt> border{};  // in the rows' own order: between a row's coupled entries and its far ones
    SlicedMatrix          far{};
    std::vector<Coupling> couplings{};
    AlignedArray<Scalar>  values{};
    std::vector<Entry>    coupled{}; // if it is multiplied: the entries that `far` lacks

    bool        layOut(const Csr &entries, const Ordering &ordering);
    void        fill(const ScaledTriangle &triangle, const Ordering &ordering, bool multiplied);
    void        fillFar(const ScaledTriangle &triangle, const Ordering &ordering, Index begin, Index end);
    Csr         farPart(Csr entries) const;
    Triangle    view() const { return {far.view(), couplings.data(), values.data()}; }
    std::size_t bytes() const
    {
      return far.bytes() + couplings.size() * sizeof(Coupling) + values.bytes() + border.size() * sizeof(PetscInt) +
             coupled.size() * sizeof(Entry);
    }
  };

  Half                 lower_{1}, upper_{-1};
  AlignedArray<Scalar> scaling_;
  Index                rows_ = 0;
};

} // namespace sstepcg
