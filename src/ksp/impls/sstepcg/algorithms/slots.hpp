// A rank's *slots* are the entries of a coarse level that its transfers touch: its own rows, and then some of other ranks'. Between the
// finer level and the slots, a transfer needs no exchange.
//
// The finer level's residual has left the ghosts of x in a halo. With the interpolation's rows for those ghosts, a rank can correct them
// itself, and the smoothing that follows begins without an exchange.
#pragma once

#include "exec/operator.hpp"

namespace sstepcg {

class Slots {
public:
  // The values are padded to a multiple of this.
  static constexpr Index kGranule = 8;

  // Collective, for the transfers of a level with that space. This rank has `own` coarse rows from `first`. The halo is that of the level's
  // residual, or null on all ranks. A rank that lacks the memory clears `fits`.
  PetscErrorCode build(Executor &executor, const describe::Level &level, const Space &space, Index first, Index own, Halo *halo,
                       bool *fits);

  const std::vector<PetscInt> &others() const { return others_; } // their global numbers, which ascend
  Index                        count() const { return own_ + static_cast<Index>(others_.size()); }
  Scalar                      *values() const { return values_.data(); }
  std::size_t                  bytes() const;

  // As a Transfer's, with the values for the coarse vector
  RowVisitor     beginRestriction(const Scalar *fine) const { return transfer_->beginRestriction(fine, values()); }
  PetscErrorCode endRestriction(const Scalar *fine) const { return transfer_->endRestriction(fine, values()); }
  PetscErrorCode interpolate(Scalar *fine, RowVisitor *visit, int breadth) const;

private:
  // Of the interpolation, in the row of a ghost; by the ghost's number on the rank that asked for it
  struct Entry {
    PetscInt ghost, column;
    Scalar   value;
  };

  PetscErrorCode fetchGhostRows(const describe::Level &level, std::vector<Entry> &entries, bool *fits) const;
  PetscErrorCode copy(Executor &executor, const describe::Level &level, const Space &space, const std::vector<Entry> &entries);
  Index          slotOf(PetscInt row) const;

  Index                     first_ = 0, own_ = 0;
  std::vector<PetscInt>     others_;
  WorkVector                values_;
  describe::Level           local_; // with the slots for the columns of its transfers
  Ordering                  natural_;
  std::unique_ptr<Transfer> transfer_;
  Halo                     *halo_ = nullptr;
  OwnedCsr                  ghostRows_; // in the halo's order
};

// Collective. A transfer through slots, which spares the level's smoothing an exchange. The rest is as for Slots::build().
PetscErrorCode createGhostCorrectingTransfer(Executor &executor, const describe::Level &level, const Space &space, const Space &coarser,
                                             Halo &halo, std::unique_ptr<Transfer> &result, bool *fits);

} // namespace sstepcg
