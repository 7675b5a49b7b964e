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
      : OnHost(executor), level_(level), down_(level.relaxations.down), up_(level.relaxations.up), colours_(level.relaxations.colours),
        halo_(executor)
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
  template <class Row>
  Row dot(const GroupedRows &part, Index row, const Row *x, int direction = 1) const
  {
    Row product;
    kernelsFor<Row>().dot(part.view(), row, direction, asScalars(x), asScalars(&product));
    return product;
  }
  template <class Row>
  void scatter(const GroupedRows &part, Index row, const Row &factor, Row *sums) const
  {
    kernelsFor<Row>().addRow(part.view(), row, asScalars(&factor), asScalars(sums));
  }

  // Ends an exchange, and calls visit(place, the product with the ghosts) for each row in that range of places that reads any
  template <class Row, class Visit>
  PetscErrorCode visitGhostShares(Index begin, Index end, const Visit &visit)
  {
    const auto count = static_cast<Index>(boundary_.size());

    PetscFunctionBegin;
    PetscCall(halo_.end());
    for (Index j = std::lower_bound(boundary_.begin(), boundary_.end(), begin) - boundary_.begin(); j < count && boundary_[j] < end; ++j)
      visit(boundary_[j], dot(ghosts_, j, asRows<Row>(halo_.ghosts())));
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
  template <class Row>
  const RowKernels &kernelsFor() const
  {
    return (*host().kernelSet)[bitsOf(kBreadthOf<Row>)].rows;
  }

  PetscErrorCode load(bool *loaded) final;

  bool built_ = false;
};

std::unique_ptr<Smoother> createSlicedSweeps(HostExecutor &executor, const describe::Level &level);

} // namespace sstepcg
