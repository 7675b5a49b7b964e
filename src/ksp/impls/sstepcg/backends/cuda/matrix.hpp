// The fast form of a MatAIJCUSPARSE: its pattern is sliced on the host, and its values never leave the device.
#pragma once

#include "launcher.hpp"
#include "sparse/sliced.hpp"
#include "system.hpp"

namespace sstepcg {

// A device::Pass on PETSc's vectors. With no input it has no product.
struct VectorPass {
  struct Term {
    Real factor;
    Vec  vector;
  };

  Vec  in, out;
  Real scale = 1;
  Vec  b = nullptr, inverse = nullptr;
  Term terms[device::Pass<Native>::kTerms] = {{0, nullptr}, {0, nullptr}, {0, nullptr}};
};

class DeviceMatrix {
public:
  static bool serves(Mat A);

  // Collective, once. It stands for A or for its transpose, and `model` is laid out as A's columns. A rank where it does not fit()
  // still takes part in the exchanges of multiply().
  PetscErrorCode analyse(Mat A, Vec model, bool transposed);
  bool           fits() const { return fits_; }

  // Copies in the values of a matrix with that pattern
  PetscErrorCode fill(Mat A) const;

  // Collective. out = A in, and the recurrence if it has a `next`. PETSc's scatter overlaps the rows that read no ghost.
  PetscErrorCode multiply(Vec in, Vec out, const device::Recurrence<Native> &step);

  // Collective, and likewise. The pass of a transpose has nothing but its input and its output.
  PetscErrorCode run(Launcher &launcher, const VectorPass &pass);

  std::size_t bytes() const;
  Index       entries() const { return entries_; }

private:
  struct Part {
    DeviceArray<Slice>        slices;
    DeviceArray<std::int32_t> indices, places; // the latter of the values, in the block's own array
    DeviceArray<Native>       values;

    PetscErrorCode         analyse(const Csr &given, bool transposed, Slices<device::kSliceRows> &pattern, bool *fits);
    PetscErrorCode         fill(Mat block) const;
    device::Sliced<Native> view(const Native *input) const;
  };

  PetscErrorCode describe(const VectorPass &given, device::Pass<Native> *pass) const;
  PetscErrorCode runTransposed(Launcher &launcher, const VectorPass &given);

  Part                                 local_, halo_;
  DeviceArray<std::int32_t>            order_; // the slices that read no ghost, then the others; none if no slice does
  Index                                rows_ = 0, ghostCount_ = 0, inner_ = 0, entries_ = 0;
  bool                                 fits_ = false, transposed_ = false;
  Owned<VecScatter, VecScatterDestroy> scatter_;
  OwnedVec                             ghosts_;
};

} // namespace sstepcg
