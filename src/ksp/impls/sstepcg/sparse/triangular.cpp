#include "triangular.hpp"

namespace sstepcg {
namespace {

// One strict triangle. From a row's diagonal, its entries lie against the direction of the sweep.
struct Walk {
  const Csr      &factors;
  const PetscInt *diagonal;
  int             direction;

  // Calls visit(column, value) outwards from the diagonal, as far as `reach` columns. Returns the number of calls.
  template <class Visit>
  PetscInt within(Index row, Index reach, const Visit &visit) const
  {
    PetscInt count = 0;
    for (PetscInt k = diagonal[row] - direction; factors.start[row] <= k && k < factors.end[row]; k -= direction, ++count) {
      if (std::abs(factors.column[k] - row) > reach) break;
      visit(factors.column[k], factors.value[k]);
    }
    return count;
  }

  // The rows of its slice that the sweep takes before this one
  Index earlier(Index row) const { return direction > 0 ? row % kSliceRows : kSliceRows - 1 - row % kSliceRows; }

  Coupling::Kind kindOf(Index first, Index end) const
  {
    Index farthest = 0;
    for (Index row = first; row < end; ++row)
      within(row, earlier(row), [&](Index column, const Scalar &) { farthest = std::max(farthest, std::abs(column - row)); });
    return farthest > 1 ? Coupling::kInverse : farthest ? Coupling::kChain : Coupling::kNone;
  }
};

} // namespace

void TriangularPair::Half::build(const Csr &factors, const PetscInt *diagonal, int direction)
{
  const Walk            walk{factors, diagonal, direction};
  std::vector<PetscInt> border(factors.rows); // between a row's coupled entries and its far ones
  std::uint32_t         slots = 0;

  couplings.clear();
  for (Index first = 0; first < factors.rows; first += kSliceRows) {
    couplings.push_back({slots, walk.kindOf(first, std::min<Index>(first + kSliceRows, factors.rows))});
    slots += couplings.back().kind == Coupling::kInverse ? kSliceRows : couplings.back().kind == Coupling::kChain;
  }
  values.allocateZeros(Index{slots} * kSliceRows);

  for (Index step = 0; step < factors.rows; ++step) {
    const Index    row = direction > 0 ? step : factors.rows - 1 - step, lane = row % kSliceRows;
    const Coupling coupling = couplings[row / kSliceRows];
    Scalar        *own      = values.data() + Index{coupling.values} * kSliceRows;
    PetscInt       coupled  = 0;
    if (coupling.kind == Coupling::kChain) coupled = walk.within(row, 1, [&](Index, const Scalar &value) { own[lane] = value; });
    else if (coupling.kind == Coupling::kInverse) { // this row of X = I + T X
      own[lane * kSliceRows + lane] = 1;
      coupled                       = walk.within(row, walk.earlier(row), [&](Index column, const Scalar &value) {
        for (Index j = 0; j < kSliceRows; ++j) own[j * kSliceRows + lane] += value * own[j * kSliceRows + column % kSliceRows];
      });
    }
    border[row] = direction > 0 ? diagonal[row] - coupled : diagonal[row] + 1 + coupled;
  }

  Csr rest                                = factors;
  (direction > 0 ? rest.end : rest.start) = border.data();
  far.build(rest);
}

void TriangularPair::build(const Csr &factors, const PetscInt *diagonal)
{
  rows_ = roundUpToSlices(factors.rows);
  lower_.build(factors, diagonal, 1);
  upper_.build(factors, diagonal, -1);
  scaling_.allocateZeros(rows_);
  for (Index row = 0; row < factors.rows; ++row) scaling_[row] = factors.value[diagonal[row]];
}

void TriangularPair::solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
{
  kernels.forward(rows_, lower_.view(), in, out);
  kernels.backward(rows_, upper_.view(), scaling_.data(), out);
}

} // namespace sstepcg
