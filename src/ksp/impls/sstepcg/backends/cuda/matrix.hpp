// The fast form of a MatAIJCUSPARSE: its pattern is sliced on the host, and its values never leave the device.
#pragma once

#include "memory.hpp"
#include "sparse/sliced.hpp"
#include "system.hpp"

namespace sstepcg {

class DeviceMatrix {
public:
  // Collective, once. A rank where it does not fit() still takes part in the exchanges.
  PetscErrorCode analyse(const System &system);
  bool           fits() const { return fits_; }

  // Copies in the values of a matrix with that pattern
  PetscErrorCode fill(Mat A) const;

  // Collective. out = A in, and the recurrence if it has a `next`. PETSc's scatter overlaps the rows that read no ghost.
  PetscErrorCode multiply(Vec in, Vec out, const device::Recurrence<Native> &step);

  std::size_t bytes() const;
  Index       entries() const { return entries_; }

private:
  struct Part {
    DeviceArray<Slice>        slices;
    DeviceArray<std::int32_t> indices, places; // the latter of the values, in the block's own array
    DeviceArray<Native>       values;

    PetscErrorCode         analyse(const Csr &matrix, Slices<device::kSliceRows> &pattern, bool *fits);
    PetscErrorCode         fill(Mat block) const;
    device::Sliced<Native> view(const Native *input) const;
  };

  Part                                 local_, halo_;
  DeviceArray<std::int32_t>            order_; // the slices that read no ghost, then the others; none if no slice does
  Index                                rows_ = 0, inner_ = 0, entries_ = 0;
  bool                                 fits_ = false;
  Owned<VecScatter, VecScatterDestroy> scatter_;
  OwnedVec                             ghosts_;
};

} // namespace sstepcg
