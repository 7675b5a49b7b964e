#include "triangular.hpp"

namespace sstepcg {
namespace {

std::uint32_t slotsOf(Coupling::Kind kind)
{
  return kind == Coupling::kInverse ? kSliceRows : kind == Coupling::kChain;
}

bool sameSlice(Index row, Index column)
{
  return static_cast<std::size_t>(row ^ column) < kSliceRows;
}

// Whether a coupling of that kind takes the entry
bool couples(Coupling::Kind kind, Index row, Index column)
{
  return kind == Coupling::kInverse ? sameSlice(row, column) : kind == Coupling::kChain && std::abs(row - column) == 1;
}

// Calls visit(column, k) for the entries of a row that may lie within a slice's height of the diagonal
template <class Visit>
void forNearEntries(const Csr &entries, const Ordering &ordering, int direction, Index row, const Visit &visit)
{
  const Index first = entries.start[ordering.originalOf(row)], end = entries.end[ordering.originalOf(row)];
  if (!ordering.natural())
    for (Index k = first; k < end; ++k) visit(ordering.positionOf(entries.column[k]), k);
  else
    for (Index k = direction > 0 ? end - 1 : first; first <= k && k < end && std::abs(entries.column[k] - row) < kSliceRows; k -= direction)
      visit(entries.column[k], k);
}

// Whether a sweep has all that a slice reads before it comes to that slice, as it has for most in an order by levels
bool readsOnlyEarlier(const SlicedMatrix &matrix, Index first, int direction)
{
  Index last = -1;
  if (direction < 0) return matrix.slice(first / kSliceRows).base >= first + kSliceRows;
  matrix.forEachColumn(first / kSliceRows, [&](Index column) { last = std::max(last, column); });
  return last < first;
}

} // namespace

// In their own order the rows lose their coupled entries. In another, those are few and stay, as zeros.
bool TriangularPair::Half::layOut(const Csr &entries, const Ordering &ordering)
{
  std::uint32_t slots   = 0;
  bool          crosses = false;

  couplings.clear();
  border.resize(ordering.natural() ? entries.rows : 0);
  if (!ordering.natural()) far.layOut(entries, ordering, direction);
  for (Index first = 0; first < entries.rows && !crosses; first += kSliceRows) {
    const Index end      = std::min<Index>(first + kSliceRows, entries.rows);
    Index       farthest = 0;
    const bool  apart    = !ordering.natural() && readsOnlyEarlier(far, first, direction);
    for (Index row = first; row < end && !apart; ++row)
      forNearEntries(entries, ordering, direction, row, [&](Index column, Index) {
        crosses |= (row - column) * direction <= 0;
        farthest = std::max(farthest, sameSlice(row, column) ? (row - column) * direction : 0);
      });
    const Coupling::Kind kind = farthest > 1 ? Coupling::kInverse : farthest ? Coupling::kChain : Coupling::kNone;
    couplings.push_back({slots, kind});
    slots += slotsOf(kind);
    for (Index row = first; row < end && ordering.natural(); ++row) {
      border[row] = direction > 0 ? entries.end[row] : entries.start[row];
      forNearEntries(entries, ordering, direction, row,
                     [&](Index column, Index) { border[row] -= direction * couples(kind, row, column); });
    }
  }
  if (crosses) return false;
  values.allocate(Index{slots} * kSliceRows);
  if (ordering.natural()) far.layOut(farPart(entries, direction, border), ordering, direction);
  for (Coupling &coupling : couplings) // in the order of the sweep
    if (direction < 0) coupling.values = slots - coupling.values - slotsOf(coupling.kind);
  return true;
}

template <class Value>
void TriangularPair::Half::fill(const Csr &entries, const Value &valueOf, const Ordering &ordering, bool multiplied, bool single)
{
  coupled.clear();
  far.widen();
  for (Index first = 0; first < entries.rows; first += kSliceRows) {
    const Index    end      = std::min<Index>(first + kSliceRows, entries.rows);
    const Coupling coupling = couplings[first / kSliceRows];
    Scalar *const  own      = values.data() + Index{coupling.values} * kSliceRows;

    far.fill(farPart(entries, direction, border), ordering, first, end, valueOf);
    if (coupling.kind == Coupling::kNone) continue;
    std::fill_n(own, slotsOf(coupling.kind) * kSliceRows, Scalar(0));
    for (Index step = first; step < end; ++step) {
      const Index row = direction > 0 ? step : first + end - 1 - step, lane = row % kSliceRows, original = ordering.originalOf(row);
      if (coupling.kind == Coupling::kInverse) own[lane * kSliceRows + lane] = 1; // this row of X = I + T X
      forNearEntries(entries, ordering, direction, row, [&](Index column, Index k) {
        if (!couples(coupling.kind, row, column)) return;
        const Scalar value = single ? Scalar(Values::narrowed(valueOf(original, k))) : valueOf(original, k); // as its mirror image may be
        if (!ordering.natural()) far.clear(row, k - entries.start[original]);
        if (multiplied) coupled.push_back({static_cast<std::int32_t>(row), static_cast<std::int32_t>(column), value});
        if (coupling.kind == Coupling::kChain) own[lane] = value;
        else
          for (Index j = 0; j < kSliceRows; ++j) own[j * kSliceRows + lane] += value * own[j * kSliceRows + column % kSliceRows];
      });
    }
  }
}

bool TriangularPair::layOutBlocks(const Factors &factors)
{
  rows_ = roundUpToSlices(factors.lower.entries.rows);
  scaling_.allocateZeros(rows_);
  if (blocks_[0].layOut(factors.lower.entries, 1) && blocks_[1].layOut(factors.upper.entries, -1)) return true;
  blocks_[0] = {};
  return false;
}

bool TriangularPair::layOutRows(const Factors &factors, const Ordering &ordering)
{
  rows_ = roundUpToSlices(factors.upper.entries.rows);
  scaling_.allocateZeros(rows_);
  return byRows_.layOut(factors.upper.entries, ordering);
}

bool TriangularPair::layOut(const Factors &factors, const Ordering &ordering)
{
  rows_ = roundUpToSlices(factors.lower.entries.rows);
  scaling_.allocateZeros(rows_);
  return lower_.layOut(factors.lower.entries, ordering) && upper_.layOut(factors.upper.entries, ordering);
}

void TriangularPair::fill(const Factors &factors, const Ordering &ordering, bool multiplied, bool single)
{
  if (inRows()) byRows_.fill(factors.upper, ordering);
  else if (blockSize()) {
    blocks_[0].fill(factors.lower);
    blocks_[1].fill(factors.upper);
  } else {
    factors.lower.withValues([&](const auto &value) { lower_.fill(factors.lower.entries, value, ordering, multiplied, single); });
    factors.upper.withValues([&](const auto &value) { upper_.fill(factors.upper.entries, value, ordering, multiplied, single); });
  }
  for (Index row = 0; row < factors.upper.entries.rows; ++row) scaling_[row] = factors.diagonal[ordering.originalOf(row)];
  if (!single) return;
  byRows_.narrow();
  for (BlockTriangle &triangle : blocks_) triangle.narrow();
  for (Half *half : {&lower_, &upper_}) half->far.narrow();
}

void TriangularPair::forward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
{
  if (inRows()) {
    if (in != out) std::copy_n(in, rows_ * kernels.breadth, out);
    kernels.rows.scatter(byRows_.view(), 1, out, out);
  } else if (blockSize()) blocks_[0].solve(kernels, nullptr, in, out);
  else kernels.forward(rows_, lower_.view(), in, out);
}

void TriangularPair::backward(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
{
  if (inRows()) kernels.rows.gather(byRows_.view(), 1, scaling_.data(), in, out, out);
  else if (blockSize()) blocks_[1].solve(kernels, scaling_.data(), in, out);
  else kernels.backward(rows_, upper_.view(), scaling_.data(), in, out);
}

void TriangularPair::solve(const SparseKernels &kernels, const Scalar *in, Scalar *out) const
{
  forward(kernels, in, out);
  backward(kernels, out, out);
}

bool TriangularPair::solveAndMultiply(const SparseKernels &kernels, const LocalMatrix &matrix, const Scalar *in, Scalar *out, Scalar *image)
{
  if (!matrix.upper().wide() || !byRows_.sharePattern(matrix.upper())) return false;
  forward(kernels, in, out);
  kernels.rows.sweepAndMultiply(byRows_.view(), scaling_.data(), matrix.upper().view().values.scalars, matrix.diagonal(), out, image);
  return true;
}

void TriangularPair::multiply(const SparseKernels &kernels, bool upper, const FusedSpmv &product) const
{
  if (inRows()) {
    FusedSpmv terms = product;
    terms.scale     = 0;
    kernels.combine(0, rows_, terms);
    if (upper) kernels.rows.gather(byRows_.view(), product.scale, nullptr, product.next, product.input, product.next);
    else kernels.rows.scatter(byRows_.view(), product.scale, product.input, product.next);
    return;
  }
  if (upper) kernels.multiplyDescending(rows_, upper_.far.view(), product);
  else kernels.multiply(0, rows_, lower_.far.view(), product);
  withBreadth(kernels.breadth, [&](auto zero) {
    using Row = decltype(zero);
    for (const Entry &entry : (upper ? upper_ : lower_).coupled)
      asRows<Row>(product.next)[entry.row] += product.scale * entry.value * asRows<Row>(product.input)[entry.column];
  });
}

} // namespace sstepcg
