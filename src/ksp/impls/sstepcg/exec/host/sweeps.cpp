#include "sweeps.hpp"

#include "matrix.hpp"

namespace sstepcg {
namespace {

// Row k is row outer.originalOf(inner.originalOf(k)); or, `inverted`, outer.positionOf() of that.
Ordering composed(const Ordering &outer, const Ordering &inner, bool inverted)
{
  std::vector<std::int32_t> rows(std::max(outer.original.size(), inner.original.size()));
  bool                      natural = true;
  for (Index k = 0; k < static_cast<Index>(rows.size()); ++k) {
    rows[k] = static_cast<std::int32_t>(inverted ? outer.positionOf(inner.originalOf(k)) : outer.originalOf(inner.originalOf(k)));
    natural = natural && rows[k] == k;
  }
  return natural ? Ordering() : Ordering(std::move(rows));
}

} // namespace

// A grid's own order has diagonal slices, which outweigh its chains. Rows need only a band.
Ordering Sweeps::orderOf(const Csr &graph) const
{
  const Csr &upper = open_->factors.upper.entries;
  if (byRows_ ? isBanded(upper) : SlicedMatrix::mostlyDiagonal(upper)) return {};
  open_->showLower();
  return sweepOrdering(open_->factors.lower.entries, upper, open_->numbering.natural() && graph.rows == upper.rows ? graph : Csr{});
}

PetscErrorCode Sweeps::openOnce()
{
  if (open_) return PETSC_SUCCESS;
  auto fresh = std::make_unique<OpenFactors>();

  PetscFunctionBegin;
  PetscCall(source_.open(*fresh));
  byBlocks_ = fresh->byBlocks;
  byRows_   = fresh->valid && !byBlocks_ && BlockMatrix::blockSizeOf(fresh->rows.local) == 1 &&
              UpperRows::suits(fresh->factors.upper.entries) && fresh->factors.symmetric();
  if (fresh->valid && !byRows_) fresh->showLower();
  fresh->valid = fresh->valid && SlicedMatrix::canHold(fresh->factors.lower.entries) && SlicedMatrix::canHold(fresh->factors.upper.entries);
  open_        = std::move(fresh);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Dense blocks are swept in their own order, which a product keeps if it is banded.
PetscErrorCode Sweeps::reorder(const Rows &A, Ordering &ordering)
{
  PetscFunctionBegin;
  if (BlockMatrix::blockSizeOf(A.local) > 1) PetscFunctionReturn(A.multiplied ? Operator::reorder(A, ordering) : PETSC_SUCCESS);
  PetscCall(openOnce());
  if (open_->valid) ordering = composed(open_->numbering, orderOf(A.local), false);
  suits_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The sweeps take the space's order if they chose it, or if it is as good.
bool Sweeps::layOut()
{
  const Factors &factors = open_->factors;

  const auto layOutIn = [&](const Ordering &order) { return byRows_ ? pair_.layOutRows(factors, order) : pair_.layOut(factors, order); };

  pair_               = {};
  detour_             = {};
  const bool inBlocks = !byRows_ && pair_.layOutBlocks(factors);
  order_              = composed(open_->numbering, ordering(), true);
  if (!inBlocks && (suits_ || !order_.natural() || SlicedMatrix::mostlyDiagonal(factors.upper.entries)) && layOutIn(order_)) return true;
  order_  = inBlocks ? Ordering() : orderOf(open_->rows.local);
  detour_ = composed(ordering(), composed(open_->numbering, order_, false), true);
  for (auto *vector : {&in_, &out_}) executor_.allocate(*vector, detour_.natural() ? 0 : length());
  return inBlocks || layOutIn(order_);
}

// New values may lack the symmetry that the old ones had, and then need another format.
PetscErrorCode Sweeps::load(bool *loaded)
{
  PetscFunctionBegin;
  PetscCall(whileFitting(loaded, [&] { return openOnce(); }));
  *loaded = *loaded && fitsInMemory([&] {
    laidOut_ = open_->valid && ((laidOut_ && byRows_ == pair_.inRows()) || layOut());
    if (laidOut_) pair_.fill(open_->factors, order_, multiplies(), space_.single && !source_.relaxed);
    entries_ = space_.rows;
    for (const ScaledTriangle *half : {byRows_ ? &open_->factors.upper : &open_->factors.lower, &open_->factors.upper})
      for (Index row = 0; laidOut_ && row < space_.rows; ++row) entries_ += half->entries.length(row);
  });
  open_.reset();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Factors that could not be read give zeros, which no comparison accepts.
PetscErrorCode Sweeps::apply(const Scalar *in, Scalar *out, const Continuation &then)
{
  auto *const matrix = direct() && then.product.image && then.product.input == out ? dynamic_cast<HostMatrix *>(then.matrix) : nullptr;
  bool        joined = false;

  PetscFunctionBegin;
  PetscCall(logged([&] {
    joined = matrix && pair_.solveAndMultiply(kernels(), matrix->local(), in, out, then.product.image);
    if (joined) return;
    if (!laidOut_) executor_.clear(length(), out);
    else if (detour_.natural()) pair_.solve(kernels(), in, out);
    else {
      gatherEntries(detour_.original, in, in_.data(), breadth());
      pair_.solve(kernels(), in_.data(), out_.data());
      gatherEntries(detour_.position, out_.data(), out, breadth());
    }
  }));
  PetscCall(joined ? matrix->multiply(then.product, then.after, true) : then.run());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
