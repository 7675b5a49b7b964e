#include "triangular.hpp"

namespace sstepcg {
namespace {

// One strict triangle. From a row's diagonal, its entries lie against the direction of the sweep.
struct Walk {
  const Csr      &factors;
  const PetscInt *diagonal;
  int             direction;

  // Calls visit(column, k) for the entries k outwards from the diagonal, as far as `reach` columns. Returns the number of calls.
  template <class Visit>
  PetscInt within(Index row, Index reach, const Visit &visit) const
  {
    PetscInt count = 0;
    for (PetscInt k = diagonal[row] - direction; factors.start[row] <= k && k < factors.end[row]; k -= direction, ++count) {
      if (std::abs(factors.column[k] - row) > reach) break;
      visit(factors.column[k], k);
    }
    return count;
  }

  // The rows of its slice that the sweep takes before this one
  Index earlier(Index row) const { return direction > 0 ? row % kSliceRows : kSliceRows - 1 - row % kSliceRows; }

  // How far from the diagonal a coupling takes a row's entries
  Index reach(Index row, Coupling::Kind kind) const { return kind == Coupling::kInverse ? earlier(row) : kind == Coupling::kChain; }

  Coupling::Kind kindOf(Index first, Index end) const
  {
    Index farthest = 0;
    for (Index row = first; row < end; ++row)
      within(row, earlier(row), [&](Index column, PetscInt) { farthest = std::max(farthest, std::abs(column - row)); });
    return farthest > 1 ? Coupling::kInverse : farthest ? Coupling::kChain : Coupling::kNone;
  }
};

std::uint32_t slotsOf(Coupling::Kind kind)
{
  return kind == Coupling::kInverse ? kSliceRows : kind == Coupling::kChain;
}

} // namespace

Csr TriangularPair::Half::farPart(Csr factors) const
{
  (direction > 0 ? factors.end : factors.start) = border.data();
  return factors;
}

void TriangularPair::Half::layOut(const Csr &factors, const PetscInt *diagonal)
{
  const Walk    walk{factors, diagonal, direction};
  std::uint32_t slots = 0;

  couplings.clear();
  border.resize(factors.rows);
  for (Index first = 0; first < factors.rows; first += kSliceRows) {
    const Index          end  = std::min<Index>(first + kSliceRows, factors.rows);
    const Coupling::Kind kind = walk.kindOf(first, end);
    couplings.push_back({slots, kind});
    slots += slotsOf(kind);
    for (Index row = first; row < end; ++row) {
      const PetscInt coupled = walk.within(row, walk.reach(row, kind), [](Index, PetscInt) {});
      border[row]            = direction > 0 ? diagonal[row] - coupled : diagonal[row] + 1 + coupled;
    }
  }
  values.allocateZeros(Index{slots} * kSliceRows);
  far.layOut(farPart(factors), direction);
  for (Coupling &coupling : couplings) // in the order of the sweep
    if (direction < 0) coupling.values = slots - coupling.values - slotsOf(coupling.kind);
}

void TriangularPair::Half::fill(const Csr &factors, const PetscInt *diagonal, Index begin, Index end)
{
  const Walk walk{factors, diagonal, direction};
  for (Index step = begin; step < end; ++step) {
    const Index    row = direction > 0 ? step : begin + end - 1 - step, lane = row % kSliceRows;
    const Coupling coupling = couplings[row / kSliceRows];
    Scalar        *own      = values.data() + Index{coupling.values} * kSliceRows;
    if (coupling.kind == Coupling::kChain) walk.within(row, 1, [&](Index, PetscInt k) { own[lane] = factors.value[k]; });
    if (coupling.kind != Coupling::kInverse) continue;
    own[lane * kSliceRows + lane] = 1; // this row of X = I + T X
    walk.within(row, walk.earlier(row), [&](Index column, PetscInt k) {
      for (Index j = 0; j < kSliceRows; ++j) own[j * kSliceRows + lane] += factors.value[k] * own[j * kSliceRows + column % kSliceRows];
    });
  }
  far.fill(farPart(factors), {}, begin, end);
}

void TriangularPair::layOut(const Csr &factors, const PetscInt *diagonal)
{
  rows_ = roundUpToSlices(factors.rows);
  lower_.layOut(factors, diagonal);
  upper_.layOut(factors, diagonal);
  scaling_.allocateZeros(rows_);
}

void TriangularPair::fill(const Csr &factors, const PetscInt *diagonal, Index begin, Index end)
{
  lower_.fill(factors, diagonal, begin, end);
  upper_.fill(factors, diagonal, begin, end);
  for (Index row = begin; row < end; ++row) scaling_[row] = factors.value[diagonal[row]];
}

void TriangularPair::solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
{
  kernels.forward(rows_, lower_.view(), in, out);
  kernels.backward(rows_, upper_.view(), scaling_.data(), out);
}

} // namespace sstepcg
