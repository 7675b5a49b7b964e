// The rows near other ranks. They may lie all through a rank's rows, so they are kept apart, and the rest is one long stream.
#pragma once

#include "diagonal.hpp"
#include "sliced.hpp"

namespace sstepcg {

// A copy of some rows of a matrix, one after another
class RowList {
public:
  // The rows are given in the kernels' order.
  void build(const Csr &matrix, std::vector<std::int32_t> rows, const Ordering &rowOrder, const Ordering &columnOrder);
  void refill(const Csr &matrix);
  void narrow() { slices_.narrow(); }

  // A product on the first `count` of them, and on the rest of their slice. All but its input is numbered like the list.
  void multiply(const SparseKernels &kernels, Index count, const FusedSpmv &product) const;

  const std::vector<std::int32_t> &rows() const { return rows_; }
  Index                            size() const { return static_cast<Index>(rows_.size()); }
  std::size_t                      bytes() const { return slices_.bytes() + rows_.size() * (sizeof(std::int32_t) + 2 * sizeof(PetscInt)); }

private:
  Csr select(const Csr &matrix) const;

  std::vector<std::int32_t> rows_;
  std::vector<PetscInt>     start_, end_;
  SlicedMatrix              slices_;
};

// The entries in other ranks' columns. A product is linear, so their share is added to its outputs afterwards.
class GhostColumns {
public:
  // Makes room for the shares of that many products
  void build(Executor &executor, const Csr &halo, const Ordering &rowOrder, const Ordering &ghostOrder, int streams);
  void refill(const Csr &halo) { list_.refill(halo); }
  void narrow() { list_.narrow(); }

  void formShare(const SparseKernels &kernels, const Scalar *ghosts, int stream) const;
  void addShare(const SparseKernels &kernels, Index begin, Index end, const FusedSpmv &product, const HostDiagonal *scaling,
                int stream) const;

  const std::vector<std::int32_t> &rows() const { return list_.rows(); }
  std::size_t                      bytes() const { return list_.bytes() + shares_.bytes(); }

private:
  Scalar *share(const SparseKernels &kernels, Index stream) const
  {
    return shares_.data() + stream * kernels.breadth * roundUpToSlices(list_.size());
  }

  RowList    list_;
  WorkVector shares_;
};

// The rows by their distance from the boundary. A series of products that runs on these alone gives all that the other ranks need
// of it, so that the whole series can then be one wavefront, which waits for nobody.
class BoundaryLayers {
public:
  // Finds up to that many layers, of whole blocks of rows, from the rows that are sent or that read ghosts
  void find(const Csr &local, const Ordering &order, const std::vector<std::int32_t> &sent, const std::vector<std::int32_t> &reading,
            int blockSize, int layers);

  // The rows in the first so many layers, which are then listed
  Index within(int layers) const { return layers > 0 ? ends_[std::min<std::size_t>(layers, ends_.size()) - 1] : 0; }
  const std::vector<std::int32_t> &rows() const { return rows_; }

  void copy(Executor &executor, const Csr &local, const Ordering &order, int layers);
  void refill(const Csr &local) { list_.refill(local); }
  void narrow() { list_.narrow(); }

  // The product with the local columns, on the first so many layers
  void multiply(const SparseKernels &kernels, int layers, const FusedSpmv &product, const HostDiagonal *scaling) const;

  std::size_t bytes() const { return list_.bytes() + image_.bytes(); }

private:
  std::vector<std::int32_t> rows_;
  std::vector<Index>        ends_;
  RowList                   list_;
  WorkVector                image_;
};

} // namespace sstepcg
