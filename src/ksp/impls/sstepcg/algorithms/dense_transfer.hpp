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
    const int breadth = executor_.breadth();

    PetscFunctionBegin;
    PetscCall(slots.endRestriction(fine));
    executor_.copy(shares.own, slots.values(), executor_.rowOf(gathered.data(), shares.first));
    PetscCall(breadth > 1 ? shares.gatherItems(comm_, gathered.data(), breadth * sizeof(Scalar)) : shares.gather(comm_, gathered.data()));
    executor_.clear(size, b.data());
    executor_.scatterAdd(shares.total, rowOf.data(), gathered.data(), b.data());
    multiply();
    PetscCall(executor_.logFlops(2 * shares.own * size));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode interpolate(const Scalar *, Scalar *fine, RowVisitor *visit) override
  {
    return slots.interpolate(fine, visit, executor_.breadth());
  }

  // The slots' values become the dense rows times b.
  void multiply() const
  {
    const Index breadth = executor_.breadth();
    for (Index first = 0; first < shares.own; first += kBundled)
      for (Index vector = 0; vector < breadth; ++vector) {
        const Bundle *const entries = dense.data() + first / kBundled * size;
        const Scalar *const factors = b.data() + vector;
        Bundle              sum{};
        for (Index column = 0; column < size; ++column) addMultiple(factors[column * breadth], entries[column], sum);
        for (Index k = 0; k < kBundled; ++k) slots.values()[(first + k) * breadth + vector] = sum[k];
      }
  }

  const Index               size;
  Slots                     slots;
  Shares                    shares; // of all ranks' slots
  std::vector<std::int32_t> rowOf;  // each of those
  AlignedArray<Bundle>      dense;
  WorkVector                gathered, b;

private:
  MPI_Comm comm_;
};

} // namespace sstepcg
