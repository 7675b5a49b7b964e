// A copy of this rank's rows of a parallel matrix: the local block in a format that suits it, the ghosts' columns, and their halo.
#pragma once

#include "boundary.hpp"
#include "halo.hpp"
#include "schedule.hpp"

namespace sstepcg {

// A rank chooses for itself how it runs a series: the exchanges are the same.
class HostMatrix final : public OnHost<ParallelMatrix> {
public:
  HostMatrix(HostExecutor &executor, const describe::Matrix &source, const SeriesPlan &plan)
      : OnHost(executor, source), halo_(executor), plan_(plan)
  {
  }

  // A load for one who has opened the rows already, to order them
  PetscErrorCode load(const Space &space, const Rows &rows, bool *loaded);
  using Loadable::load;

  PetscErrorCode multiply(const FusedSpmv &product, const RowVisitor &after) override { return multiply(product, after, false); }
  PetscErrorCode run(const Series &series) override;
  Halo          *halo() override { return &halo_; }

  // If the product is `begun`, its image already holds the share of the local block.
  PetscErrorCode     multiply(const FusedSpmv &product, const RowVisitor &after, bool begun);
  const LocalMatrix &local() const { return local_; }

  // Collective, with the exchange of a product. Takes that with other ranks' columns alone from `sum`, once `meanwhile` has run.
  PetscErrorCode subtractOutside(const Scalar *in, Scalar *sum, const std::function<void()> &meanwhile);

  bool        analysed() const { return analysed_; } // the latest load did more than copy values
  bool        halved() const { return local_.inOrder() || local_.slices().upperHalfOnly(); }
  Index       entries() const { return entries_; }
  Index       meanRun() const; // of the rows that a kernel takes at a time
  std::string describe() const override;
  std::size_t bytes() const override { return local_.bytes() + ghosts_.bytes() + layers_.bytes() + halo_.bytes(); }

private:
  PetscErrorCode load(bool *loaded) override;
  void           copy(const Rows &rows);
  void           planWavefront(const Csr &local, const Ordering &order);
  void           takeEarly(Index rows);
  void           visitRuns(Index begin, Index end, const RowVisitor &visit) const;
  PetscErrorCode stream(const FusedSpmv &product, const HostDiagonal *scaling, const RowVisitor &after, bool begun = false);
  PetscErrorCode sweep(const Series &series, int done, int count);

  LocalMatrix    local_;
  GhostColumns   ghosts_;
  BoundaryLayers layers_;
  HostHalo       halo_;
  SeriesPlan     plan_;
  Index          entries_ = 0, granule_ = kSliceRows;
  bool           built_ = false, analysed_ = false;

  int               depth_ = 1;     // of the wavefront; 1 if each product is a stream of its own
  std::vector<Task> early_, tasks_; // stage 0 near the boundary, and all the rest
};

} // namespace sstepcg
