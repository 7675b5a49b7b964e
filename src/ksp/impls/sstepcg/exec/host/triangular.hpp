// Solves with a pair of triangular factors: in slices, in dense blocks, or by the rows of the upper one alone.
#pragma once

#include "block_triangle.hpp"
#include "local.hpp"

namespace sstepcg {

class TriangularPair {
public:
  // In dense blocks, and in the rows' own order. Fails if the factors are not all such.
  bool layOutBlocks(const Factors &factors);

  // By the rows of U, in that order, for symmetric factors. Fails if an entry would cross the diagonal.
  bool layOutRows(const Factors &factors, const Ordering &ordering);

  // In slices, with the rows in that order. Fails if an entry would cross the diagonal.
  bool layOut(const Factors &factors, const Ordering &ordering);

  // Copies in the values of factors with that pattern, and with `multiplied` what multiply() needs. With `single` they are kept as floats.
  void fill(const Factors &factors, const Ordering &ordering, bool multiplied, bool single = false);

  // On vectors that are padded to whole slices. What `out` held must be finite.
  void solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;

  // Its two halves: inv(I - L), and inv(I - U) D
  void forward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;
  void backward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const;

  // A solve that also gives its result's image under a matrix, if that has the factors' pattern; and says whether it did
  bool solveAndMultiply(const SparseKernels &kernels, const LocalMatrix &matrix, const Scalar *in, Scalar *out, Scalar *image);

  const Scalar *diagonal() const { return scaling_.data(); }

  // With U or with L, unless in blocks, for a product that has no image and no scaling
  void multiply(const SparseKernels &kernels, bool upper, const FusedSpmv &product) const;

  std::size_t bytes() const
  {
    return byRows_.bytes() + lower_.bytes() + upper_.bytes() + blocks_[0].bytes() + blocks_[1].bytes() + scaling_.bytes();
  }
  int  blockSize() const { return blocks_[0].size(); } // or 0
  bool inRows() const { return !byRows_.empty(); }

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

    bool layOut(const Csr &entries, const Ordering &ordering);
    template <class Value>
    void fill(const Csr &entries, const Value &valueOf, const Ordering &ordering, bool multiplied, bool single);

    Triangle    view() const { return {far.view(), couplings.data(), values.data()}; }
    std::size_t bytes() const
    {
      return far.bytes() + couplings.size() * sizeof(Coupling) + values.bytes() + border.size() * sizeof(PetscInt) +
             coupled.size() * sizeof(Entry);
    }
  };

  Half                 lower_{1}, upper_{-1};
  BlockTriangle        blocks_[2]; // the same two, in their place
  UpperRows            byRows_;    // or both in one
  AlignedArray<Scalar> scaling_;
  Index                rows_ = 0;
};

} // namespace sstepcg
