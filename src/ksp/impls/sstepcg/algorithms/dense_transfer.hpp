// The transfer that stands for a cycle's collapsed levels. collapse.cpp fills it in.
#pragma once

#include "core/shares.hpp"
#include "replica.hpp"
#include "slots.hpp"

namespace sstepcg {

static_assert(Slots::kGranule % kBundled == 0);

class DenseTransfer final : public Transfer {
public:
  // The largest collapsed level has `rows` rows.
  DenseTransfer(Executor &executor, const describe::Level &above, MPI_Comm comm, Index rows)
      : Transfer(executor, above), size(rows), comm_(comm)
  {
  }

  std::size_t bytes() const override { return slots.bytes() + dense.bytes() + gathered.bytes() + b.bytes(); }
  RowVisitor  beginRestriction(const Scalar *fine, Scalar *) override { return slots.beginRestriction(fine); }

  // Every rank adds the slots up in the same order, so those that share a slot get the same correction.
  PetscErrorCode endRestriction(const Scalar *fine, Scalar *) override
  {
    PetscFunctionBegin;
    PetscCall(slots.endRestriction(fine));
    std::copy_n(slots.values(), shares.own, gathered.data() + shares.first);
    PetscCall(shares.gather(comm_, gathered.data()));
    std::fill_n(b.data(), size, Scalar(0));
    for (Index slot = 0; slot < shares.total; ++slot) b[rowOf[slot]] += gathered[slot];
    multiply();
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(shares.own * size)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode interpolate(const Scalar *, Scalar *fine, RowVisitor *visit) override { return slots.interpolate(fine, visit); }

  // The slots' values become the dense rows times b.
  void multiply() const
  {
    const Bundle *entry = dense.data();
    for (Index first = 0; first < shares.own; first += kBundled) {
      Bundle sum{};
      for (Index column = 0; column < size; ++column) addMultiple(b[column], *entry++, sum);
      std::copy(sum.begin(), sum.end(), slots.values() + first);
    }
  }

  const Index                size;
  Slots                      slots;
  Shares                     shares; // of all ranks' slots
  std::vector<std::uint16_t> rowOf;  // each of those
  AlignedArray<Bundle>       dense;
  AlignedArray<Scalar>       gathered, b;

private:
  MPI_Comm comm_;
};

} // namespace sstepcg
