// A parallel matrix with many short rows and few columns, such as an interpolation. It is a list of entries with no
// padding, which serves the product with the transpose too: the short vector that that scatters into stays in cache.
#pragma once

#include "blocks.hpp"
#include "halo.hpp"

namespace sstepcg {

// The long vectors have an entry for each row. Ranges of rows are whole slices, and may part a block. All else is collective.
class TallMatrix {
public:
  // Once its halo is set up, copies the entries in its own columns and in the ghosts'. It may throw std::bad_alloc.
  Halo &halo() { return halo_; }
  bool  copy(const Csr &local, const Csr &outside, const Ordering &rowOrder, const Ordering &columnOrder);

  // sum += A in: first the one, and then the other on any rows
  PetscErrorCode startProduct(const Scalar *in);
  void           addProduct(const SparseKernels &kernels, Index begin, Index end, const Scalar *in, Scalar *sum) const;

  // out = the transpose times `in`, in three steps, of which the second must meet each row once
  void           startTransposed(Scalar *out);
  void           addTransposed(const SparseKernels &kernels, Index begin, Index end, const Scalar *in, Scalar *out);
  PetscErrorCode endTransposed(Scalar *out);

  Index       entries() const { return local_.count() + blocks_.entries() + outside_.count(); }
  std::size_t bytes() const { return local_.bytes() + blocks_.bytes() + sums_.bytes() + outside_.bytes() + halo_.bytes(); }

private:
  struct List {
    Index                       columns = 0;
    std::vector<PetscInt>       start; // of each slice; empty if there are no entries
    AlignedArray<std::uint8_t>  row;   // its last bits
    AlignedArray<std::uint32_t> column;
    AlignedArray<Scalar>        values;

    void build(const Csr &matrix, const Ordering &rows, const Ordering &columnOrder);

    // Calls visit(the entry of `vector` for the row, column, value)
    template <class T, class Visit>
    void forEach(Index begin, Index end, T *vector, const Visit &visit) const;

    Index       count() const { return start.empty() ? 0 : start.back(); }
    std::size_t bytes() const { return start.size() * sizeof(PetscInt) + row.bytes() + column.bytes() + values.bytes(); }
  };

  List                 local_, outside_;
  Halo                 halo_;
  BlockMatrix          blocks_; // in the place of local_
  AlignedArray<Scalar> sums_;   // of its transposed product
};

} // namespace sstepcg
