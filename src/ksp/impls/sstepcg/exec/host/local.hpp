// The diagonal block of a rank's rows, in the format that suits it: the upper half of its dense blocks or of its rows, or slices.
#pragma once

#include "blocks.hpp"
#include "diagonal.hpp"
#include "sliced.hpp"
#include "upper.hpp"

#include <string>

namespace sstepcg {

class LocalMatrix {
public:
  // As many products as the plan is deep may be under way at once.
  void build(Executor &executor, const Csr &matrix, const Ordering &order, Index cacheBytes, const SeriesPlan &plan);

  // Copies in new values. It fails if they lack the symmetry that the old ones had.
  bool refill(const Csr &matrix, const Ordering &rows);

  void narrow();

  // Ranges of rows start at multiples of this; and if the matrix is inOrder(), each product takes them in ascending order.
  Index granule() const;
  bool  inOrder() const { return blocks_.size() || !upper_.empty(); }

  // A product on some rows, whose `next` is scaled by a diagonal unless that is null
  void multiply(const SparseKernels &kernels, Index begin, Index end, FusedSpmv product, const HostDiagonal *scaling, int stream,
                bool soonAgain) const;

  Index               rows() const { return rows_; } // with the padding
  Index               lastColumn(Index begin, Index end) const;
  const SlicedMatrix &slices() const { return slices_; }
  const UpperRows    &upper() const { return upper_; }
  const Scalar       *diagonal() const { return diagonal_.data(); } // beside that
  std::string         describe() const;
  std::size_t         bytes() const { return slices_.bytes() + blocks_.bytes() + upper_.bytes() + diagonal_.bytes() + mirrored_.bytes(); }

private:
  bool copyUpper(const Csr &matrix, const Ordering &order);

  SlicedMatrix         slices_;
  BlockMatrix          blocks_;
  UpperRows            upper_;
  AlignedArray<Scalar> diagonal_;
  WorkVector           mirrored_; // for each stream, what the lower half adds to rows that are still to come
  Index                rows_      = 0;
  Real                 asymmetry_ = 0;
};

} // namespace sstepcg
