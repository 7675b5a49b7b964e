#include "cycle.hpp"

namespace sstepcg {

PetscErrorCode Smoother::apply(const Scalar *in, Scalar *out, const Continuation &then)
{
  PetscFunctionBegin;
  PetscCall(descend(in, nullptr, out, nullptr, {}));
  PetscCall(then.run(kernels()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Smoother::ascend(const Scalar *, Scalar *, const RowVisitor &, Scalar *, const Continuation &)
{
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_PLIB, "A coarse solver cannot smooth");
}

PetscErrorCode Smoother::residual(const Scalar *, const Scalar *, Scalar *, const RowVisitor &)
{
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_PLIB, "A coarse solver forms no residual");
}

RowVisitor TallTransfer::beginRestriction(const Scalar *fine, Scalar *coarse)
{
  restriction_->startTransposed(coarse);
  return [this, fine, coarse](Index begin, Index end) { restriction_->addTransposed(*work_->kernels, begin, end, fine, coarse); };
}

PetscErrorCode TallTransfer::interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit)
{
  *visit = [this, fine, coarse](Index begin, Index end) { interpolation_.addProduct(*work_->kernels, begin, end, coarse, fine); };
  return interpolation_.startProduct(coarse);
}

std::string Cycle::describe() const
{
  const auto fast = std::count_if(levels_.begin() + 1, levels_.end(), [](const Level &level) { return !level.smoother->obstacle(); });
  return name_ + ", with fast smoothers on " + std::to_string(fast) + " of " + std::to_string(levels_.size() - 1) +
         " smoothed levels; the finest has " + levels_.back().smoother->describe();
}

std::size_t Cycle::bytes() const
{
  std::size_t sum = 0;
  for (const Level &level : levels_)
    sum += level.smoother->bytes() + (level.transfer ? level.transfer->bytes() : 0) + 2 * level.b.bytes() + 2 * level.r.bytes();
  return sum;
}

void Cycle::follow(const Operator &fresh)
{
  for (std::size_t l = 0; l < levels_.size(); ++l) levels_[l].smoother->follow(*static_cast<const Cycle &>(fresh).levels_[l].smoother);
}

// The finest level's order is given. The others choose one that suits their smoother.
PetscErrorCode Cycle::load(bool *loaded)
{
  const Level *coarser = nullptr;

  PetscFunctionBegin;
  for (Level &level : levels_) {
    const bool finest = &level == &levels_.back();
    if (!finest && !ordered_) PetscCall(level.smoother->chooseOrder(level.ordering, loaded));
    level.space = finest ? space_ : Space{space_.work, &level.ordering, level.space.rows, level.space.in, level.space.out};
    PetscCall(level.smoother->load(level.space, loaded));
    if (coarser) PetscCall(level.transfer->load(level.space, coarser->space, loaded));
    *loaded = *loaded && fitsInMemory([&] {
      for (auto *vector : {&level.b, &level.x}) vector->allocateZeros(finest ? 0 : roundUpToSlices(level.space.rows));
      for (auto *vector : {&level.smoothed, &level.r}) vector->allocateZeros(coarser ? roundUpToSlices(level.space.rows) : 0);
    });
    coarser = &level;
  }
  ordered_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Cycle::apply(const Scalar *in, Scalar *out, const Continuation &then)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.cycle, 0, 0, 0, 0));
  if (additive_) {
    PetscCall(add(levels_.size() - 1, in, out));
    PetscCall(then.run(kernels()));
  }
  for (int k = 1; k <= repeats_ && !additive_; ++k)
    PetscCall(multiply(levels_.size() - 1, in, k > 1, out, k == repeats_ ? then : Continuation{}));
  PetscCall(PetscLogEventEnd(events.cycle, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With `again`, x holds a guess.
PetscErrorCode Cycle::multiply(std::size_t l, const Scalar *b, bool again, Scalar *x, const Continuation &then)
{
  Level &level = levels_[l];

  PetscFunctionBegin;
  if (!l) PetscFunctionReturn(level.smoother->descend(b, again ? x : nullptr, x, nullptr, {}));
  Level        &coarser  = levels_[l - 1];
  Scalar *const smoothed = level.smoothed.data(), *const r = level.r.data();
  for (int correction = 1; correction <= level.corrections; ++correction) {
    RowVisitor visit = level.transfer->beginRestriction(r, coarser.b.data());
    if (correction > 1) std::copy_n(x, roundUpToSlices(level.space.rows), smoothed);
    PetscCall(correction > 1 ? level.smoother->residual(b, smoothed, r, visit)
                             : level.smoother->descend(b, again ? x : nullptr, smoothed, r, visit));
    PetscCall(level.transfer->endRestriction(r, coarser.b.data()));
    for (int k = 0; k < level.visits; ++k) PetscCall(multiply(l - 1, coarser.b.data(), k > 0, coarser.x.data(), {}));
    PetscCall(level.transfer->interpolate(coarser.x.data(), smoothed, &visit));
    PetscCall(level.smoother->ascend(b, smoothed, visit, x, correction == level.corrections ? then : Continuation{}));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Cycle::add(std::size_t l, const Scalar *b, Scalar *x)
{
  Level      &level = levels_[l];
  const Index rows  = roundUpToSlices(level.space.rows);

  PetscFunctionBegin;
  PetscCall(level.smoother->apply(b, x, {}));
  if (!l) PetscFunctionReturn(PETSC_SUCCESS);
  Level     &coarser = levels_[l - 1];
  RowVisitor visit   = level.transfer->beginRestriction(b, coarser.b.data());
  if (visit) visit(0, rows);
  PetscCall(level.transfer->endRestriction(b, coarser.b.data()));
  PetscCall(add(l - 1, coarser.b.data(), coarser.x.data()));
  PetscCall(level.transfer->interpolate(coarser.x.data(), x, &visit));
  if (visit) visit(0, rows);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
