// The fast form of a MatAIJCUSPARSE: its pattern is sliced on the host, and its values never leave the device.
#pragma once

#include "memory.hpp"
#include "sparse/sliced.hpp"
#include "system.hpp"

namespace sstepcg {

class DeviceMatrix {
public:
  // Collective, with one reduction. Follows A as it now is, and compares the result with MatMult(), using the two vectors.
  // Gives why it cannot serve, or null.
  PetscErrorCode load(const System &system, Vec in, Vec out, const char **obstacle);

  // Collective. out = A in, and the recurrence if it has a `next`. PETSc's scatter overlaps the rows that read no ghost.
  PetscErrorCode multiply(Vec in, Vec out, const device::Recurrence<Native> &step);

  double bytesAnEntry() const;

private:
  struct Part {
    DeviceArray<Slice>        slices;
    DeviceArray<std::int32_t> indices, places; // the latter of the values, in the block's own array
    DeviceArray<Native>       values;

    PetscErrorCode         analyse(const Csr &matrix, Slices<device::kSliceRows> &pattern, bool *fits);
    PetscErrorCode         fill(Mat block) const;
    device::Sliced<Native> view(const Native *input) const;
  };

  PetscErrorCode analyse(const System &system, const Rows &rows);

  std::pair<PetscObjectId, PetscObjectState> pattern_{0, 0}; // A's identity, and its count of changes to the pattern
  Part                                       local_, halo_;
  DeviceArray<std::int32_t>                  order_; // the slices that read no ghost, then the others; none if no slice does
  Index                                      rows_ = 0, inner_ = 0, entries_ = 0;
  bool                                       fits_ = false;
  Owned<VecScatter, VecScatterDestroy>       scatter_;
  OwnedVec                                   ghosts_;
};

} // namespace sstepcg
