// This rank's rows of a parallel matrix, with their halo.
#pragma once

#include "boundary.hpp"
#include "halo.hpp"
#include "schedule.hpp"

#include <functional>

namespace sstepcg {

// Called on ranges of rows that a product has just finished, while they are in cache
using RowVisitor = std::function<void(Index begin, Index end)>;

// Products of which each may read what the earlier ones wrote. Only the last may overwrite what it reads.
struct Series {
  Product              stages[kMaxS + 2];
  int                  count   = 0;
  const BlockDiagonal *scaling = nullptr; // of `next`, in the first `scaled` stages
  int                  scaled  = 0;
  RowVisitor           first, last; // before the first stage, and after the last
};

// What a matrix is to be ready for
struct SeriesPlan {
  int  depth     = 1;          // products at once
  int  vectors   = 0;          // that they touch
  int  blockSize = 1;          // of the scaling
  Real asymmetry = kAsymmetry; // that its upper half may leave out
};

// Vectors are padded to whole slices. A rank chooses for itself how it runs a series: the exchanges are the same.
class DistributedMatrix {
public:
  // Collective. A rank that lacks the memory is not complete(), and then no rank may multiply.
  PetscErrorCode setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, const SeriesPlan &plan, Index cacheBytes);

  // Takes new values in the same pattern, and says whether they needed another format
  bool refill(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder);

  // Collective
  PetscErrorCode multiply(const SparseKernels &kernels, const Product &product, const RowVisitor &after = {});
  PetscErrorCode run(const SparseKernels &kernels, const Series &series);

  // Collective, with the exchange of a product. Takes that with other ranks' columns alone from `sum`, once `meanwhile` has run.
  PetscErrorCode subtractOutside(const SparseKernels &kernels, const Scalar *in, Scalar *sum, const std::function<void()> &meanwhile);

  bool        complete() const { return complete_; }
  bool        halved() const { return local_.inOrder() || local_.slices().upperHalfOnly(); }
  Index       entries() const { return entries_; }
  Index       meanRun() const; // of the rows that a kernel takes at a time
  std::string describe() const;
  std::size_t bytes() const { return local_.bytes() + ghosts_.bytes() + layers_.bytes() + halo_.bytes(); }

private:
  void           copy(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder);
  void           planWavefront(const Csr &local, const Ordering &order);
  void           takeEarly(Index rows);
  void           visitRuns(Index begin, Index end, const RowVisitor &visit) const;
  PetscErrorCode stream(const SparseKernels &kernels, const Product &product, const BlockDiagonal *scaling, const RowVisitor &after);
  PetscErrorCode sweep(const SparseKernels &kernels, const Series &series, int done, int count);

  LocalMatrix    local_;
  GhostColumns   ghosts_;
  BoundaryLayers layers_;
  Halo           halo_;
  SeriesPlan     plan_;
  Index          cacheBytes_ = 0, entries_ = 0, granule_ = kSliceRows;
  bool           complete_ = false;

  int               depth_ = 1;     // of the wavefront; 1 if each product is a stream of its own
  std::vector<Task> early_, tasks_; // stage 0 near the boundary, and all the rest
};

} // namespace sstepcg
