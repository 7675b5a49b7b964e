// What the two forms of hypre's hybrid relaxation share: the colours of the rows, and the ghosts' columns with their halo.
#pragma once

#include "executor.hpp"
#include "grouped.hpp"
#include "halo.hpp"

namespace sstepcg {

using describe::Relaxation;

class HybridSmoother : public OnHost<Smoother> {
public:
  HybridSmoother(HostExecutor &executor, const describe::Level &level)
      : OnHost(executor), level_(level), down_(level.relaxations.down), up_(level.relaxations.up), colours_(level.relaxations.colours)
  {
  }

  bool           isLinear() const final { return true; }
  PetscErrorCode linearise(bool up, LinearSmoothing &result) final;

protected:
  // Copies the local block, and gives the order of the vector whose ghosts are exchanged. It may throw std::bad_alloc.
  virtual const Ordering &copy(const Csr &local, const Csr &halo) = 0;

  // The colour of each row, which is colours_ if it is left as it is
  std::vector<std::uint8_t> colourRows(const Csr &local) const;

  // A row times x, in a sweep in that direction; and sums += a row times a factor, by its columns
  Scalar dot(const GroupedRows &part, Index row, const Scalar *x, int direction = 1) const
  {
    return kernels().rows.dot(part.view(), row, direction, x);
  }
  void scatter(const GroupedRows &part, Index row, Scalar factor, Scalar *sums) const
  {
    kernels().rows.addRow(part.view(), row, factor, sums);
  }

  // Ends an exchange, and calls visit(place, the product with the ghosts) for each row in that range of places that reads any
  template <class Visit>
  PetscErrorCode visitGhostShares(Index begin, Index end, const Visit &visit)
  {
    const auto count = static_cast<Index>(boundary_.size());

    PetscFunctionBegin;
    PetscCall(halo_.end());
    for (Index j = std::lower_bound(boundary_.begin(), boundary_.end(), begin) - boundary_.begin(); j < count && boundary_[j] < end; ++j)
      visit(boundary_[j], dot(ghosts_, j, halo_.ghosts()));
    PetscCall(halo_.flush());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  const describe::Level &level_;
  const Relaxation       down_, up_;
  const int              colours_;

  HostHalo                  halo_;
  GroupedRows               ghosts_;
  std::vector<std::int32_t> boundary_; // the places of its rows in the sweeps

private:
  PetscErrorCode load(bool *loaded) final;

  bool built_ = false;
};

std::unique_ptr<Smoother> createSlicedSweeps(HostExecutor &executor, const describe::Level &level);

} // namespace sstepcg
