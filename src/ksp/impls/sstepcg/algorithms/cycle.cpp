// The multigrid cycle of PCMG, GAMG and BoomerAMG, over any smoothers and transfers.
#include "algorithms.hpp"
#include "shortcuts.hpp"

#include <deque>

namespace sstepcg {
namespace {

// A vector lies in a null space if no more than this share of it is left by its removal.
constexpr Real kNullShare = 1e6 * kEpsilon;

// A preconditioner as the solver of the coarsest level
class CoarseOperator final : public Smoother {
public:
  CoarseOperator(Executor &executor, const describe::Level &level, const describe::Preconditioner &coarse)
      : Smoother(executor), level_(level), inner_(createOperator(executor, coarse))
  {
  }

  const char    *obstacle() const override { return inner_->obstacle(); }
  std::string    describe() const override { return inner_->describe(); }
  std::size_t    bytes() const override { return inner_->bytes(); }
  PetscErrorCode expect(Real applications) override { return inner_->expect(applications); }
  PetscErrorCode chooseOrder(Ordering &ordering, bool *loaded) override
  {
    return whileFitting(loaded, [&] { return sstepcg::chooseOrder(executor_, *inner_, level_.A, ordering); });
  }
  PetscErrorCode preSmooth(const Scalar *b, const Scalar *, Scalar *x, Scalar *, const RowVisitor &) override
  {
    return inner_->apply(b, x, {});
  }

private:
  PetscErrorCode load(bool *loaded) override { return inner_->load(space_, loaded); }

  const describe::Level    &level_;
  std::unique_ptr<Operator> inner_;
};

// Another library's direct solve, on the host
class Elimination final : public Smoother {
public:
  Elimination(Executor &executor, const describe::Level &level) : Smoother(executor), level_(level), values_(level.A.rows) {}

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *, Scalar *x, Scalar *, const RowVisitor &) override
  {
    const int breadth = executor_.breadth();

    PetscFunctionBegin;
    rows_.resize(values_.size() * breadth);
    PetscCall(executor_.download(b, rows_.data(), rows_.size() * sizeof(Scalar)));
    PetscCall(executor_.forEachVector([&] {
      for (std::size_t row = 0; row < values_.size(); ++row) values_[row] = rows_[row * breadth + executor_.chosen()];
      const PetscErrorCode code = executor_.traps->lend([this] { return level_.eliminate(values_.data(), values_.data()); });
      for (std::size_t row = 0; row < values_.size(); ++row) rows_[row * breadth + executor_.chosen()] = values_[row];
      return code;
    }));
    PetscCall(executor_.upload(rows_.data(), x, rows_.size() * sizeof(Scalar)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  const describe::Level &level_;
  std::vector<Scalar>    values_, rows_; // of one vector, and of all
};

struct Level {
  std::unique_ptr<Smoother> smoother; // on the coarsest level, its solver
  std::unique_ptr<Transfer> transfer;
  Ordering                  ordering;
  WorkVector                b, x, smoothed, r;
};

class Cycle final : public Operator, private Hierarchy {
public:
  Cycle(Executor &executor, const describe::Multigrid &source, std::deque<Level> levels)
      : Operator(executor), source_(source), levels_(std::move(levels))
  {
  }

  std::string describe() const override
  {
    const auto native = std::count_if(levels_.begin() + 1, levels_.end(), [](const Level &level) { return !level.smoother->obstacle(); });
    return std::string(source_.name) + ", with native smoothers on " + std::to_string(native) + " of " +
           std::to_string(levels_.size() - 1) + " smoothed levels; the finest has " + finest().describe() +
           (source_.levels[0].coarse ? "; the coarsest has " + levels_[0].smoother->describe() : "") + shortcuts_.describe();
  }

  std::size_t bytes() const override
  {
    std::size_t sum = shortcuts_.bytes();
    for (const Level &level : levels_)
      sum += level.smoother->bytes() + (level.transfer ? level.transfer->bytes() : 0) + 2 * level.b.bytes() + level.smoothed.bytes() +
             level.r.bytes();
    return sum;
  }

  bool           communicates() const override { return true; }
  SeriesPlan     plan(int s) const override { return finest().plan(s); }
  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override { return finest().reorder(A, ordering); }

  // That of the finest level, unless the levels tell their entries
  Real effort(Real rowLength) const override
  {
    Real sum = 0, entries = 0;
    for (std::size_t l = 0; l < levels_.size(); ++l) {
      const auto own = static_cast<Real>(source_.levels[l].relaxations.entries);
      sum += own * levels_[l].smoother->effort(rowLength);
      entries += own;
    }
    return entries > 0 ? sum / entries : finest().effort(rowLength);
  }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.cycle, 0, 0, 0, 0));
    if (source_.additive) {
      PetscCall(additive(levels_.size() - 1, in, out));
      PetscCall(then.run());
    }
    for (int k = 1; k <= source_.repeats && !source_.additive; ++k)
      PetscCall(multiplicative(levels_.size() - 1, in, k > 1, out, k == source_.repeats ? then : Continuation{}));
    PetscCall(PetscLogEventEnd(events.cycle, 0, 0, 0, 0));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Floats make another operator than the shortcuts would. A device would wait for the host in each collective.
  PetscErrorCode expect(Real applications) override
  {
    PetscFunctionBegin;
    PetscCall(levels_[0].smoother->expect(applications));
    if (applications == 0) shortcuts_ = {};
    else if (!space_.single && !executor_.onDevice()) PetscCall(shortcuts_.expect(executor_, *this, applications * source_.repeats));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  const describe::Multigrid &description() const override { return source_; }
  Smoother                  &smoother(std::size_t l) const override { return *levels_[l].smoother; }

  bool      collapsesBelow(std::size_t l) const { return l == shortcuts_.collapsed(); }
  Transfer &transferBelow(std::size_t l) const
  {
    Transfer *const shortcut = shortcuts_.transferBelow(l);
    return shortcut ? *shortcut : *levels_[l].transfer;
  }

  Smoother &finest() const { return *levels_.back().smoother; }
  Index     lengthOf(std::size_t l) const { return executor_.lengthOf(source_.levels[l].A.rows); }

  // A second visit to a level magnifies what floats would change in the first.
  Space spaceOf(std::size_t l) const override
  {
    const describe::Level &given = source_.levels[l];
    const auto             twice = [](const describe::Level &level) { return level.visits > 1 || level.corrections > 1; };
    Space                  space = l + 1 == levels_.size() ? space_ : Space{&levels_[l].ordering, given.A.rows, given.b, given.x};

    space.single =
        space_.single && (l || given.coarse) && source_.repeats == 1 && std::none_of(source_.levels.begin(), source_.levels.end(), twice);
    return space;
  }

  // The finest level's order is given, and the others choose one that suits their smoother. Each can use the memory that the set-up of the
  // finer one has given back.
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    shortcuts_ = {};
    for (std::size_t l = levels_.size(); l--;) {
      const describe::Level &given = source_.levels[l];
      Level                 &level = levels_[l];
      const bool             top   = l + 1 == levels_.size();
      if (!top && !ordered_ && !executor_.onDevice()) PetscCall(level.smoother->chooseOrder(level.ordering, loaded));
      PetscCall(level.smoother->load(spaceOf(l), loaded));
      if (!top) levels_[l + 1].transfer->coarser = spaceOf(l);
      if (!top) PetscCall(levels_[l + 1].transfer->load(spaceOf(l + 1), loaded));
      Scalar *borrowed = nullptr;
      if (l && given.r) PetscCall(executor_.borrow(given.r, &borrowed));
      *loaded = *loaded && fitsInMemory([&] {
        for (WorkVector *vector : {&level.b, &level.x}) executor_.allocate(*vector, top ? 0 : lengthOf(l));
        executor_.allocate(level.smoothed, l ? lengthOf(l) : 0);
        executor_.allocate(level.r, l ? lengthOf(l) : 0, borrowed);
      });
    }
    ordered_ = true;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // A V- or W-cycle from level l down. With `again`, x holds a guess.
  PetscErrorCode multiplicative(std::size_t l, const Scalar *b, bool again, Scalar *x, const Continuation &then)
  {
    const describe::Level &given = source_.levels[l];
    Level                 &level = levels_[l];

    PetscFunctionBegin;
    if (!l) PetscFunctionReturn(level.smoother->preSmooth(b, again ? x : nullptr, x, nullptr, {}));
    Level        &coarser  = levels_[l - 1];
    Transfer     &transfer = transferBelow(l);
    Scalar *const smoothed = level.smoothed.data(), *const r = level.r.data();
    for (int correction = 1; correction <= given.corrections; ++correction) {
      RowVisitor visit = transfer.beginRestriction(r, coarser.b.data());
      if (correction > 1) executor_.copy(lengthOf(l), x, smoothed);
      PetscCall(correction > 1 ? level.smoother->residual(b, smoothed, r, visit)
                               : level.smoother->preSmooth(b, again ? x : nullptr, smoothed, r, visit));
      PetscCall(transfer.endRestriction(r, coarser.b.data()));
      if (!collapsesBelow(l)) PetscCall(visitLevel(l - 1));
      PetscCall(transfer.interpolate(coarser.x.data(), smoothed, &visit));
      PetscCall(level.smoother->postSmooth(b, smoothed, visit, x, correction == given.corrections ? then : Continuation{}));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode additive(std::size_t l, const Scalar *b, Scalar *x)
  {
    Level &level = levels_[l];

    PetscFunctionBegin;
    PetscCall(level.smoother->apply(b, x, {}));
    if (!l) PetscFunctionReturn(PETSC_SUCCESS);
    Level     &coarser  = levels_[l - 1];
    Transfer  &transfer = transferBelow(l);
    RowVisitor visit    = transfer.beginRestriction(b, coarser.b.data());
    if (visit) visit(0, lengthOf(l));
    PetscCall(transfer.endRestriction(b, coarser.b.data()));
    if (!collapsesBelow(l)) PetscCall(visitLevel(l - 1));
    PetscCall(transfer.interpolate(coarser.x.data(), x, &visit));
    if (visit) visit(0, lengthOf(l));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // From the b of a level below the finest to its x
  PetscErrorCode visitLevel(std::size_t l)
  {
    Scalar *const b = levels_[l].b.data(), *const x = levels_[l].x.data();

    PetscFunctionBegin;
    if (source_.additive) PetscFunctionReturn(additive(l, b, x));
    for (int k = 0; k < source_.levels[l + 1].visits; ++k) PetscCall(multiplicative(l, b, k > 0, x, {}));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode solve(std::size_t l, const Scalar *b, Scalar *x) override
  {
    const Level &level = levels_[l];

    PetscFunctionBegin;
    for (Index row = 0; row < source_.levels[l].A.rows; ++row) level.b.data()[row] = b[level.ordering.originalOf(row)];
    PetscCall(visitLevel(l));
    for (Index row = 0; row < source_.levels[l].A.rows; ++row) x[level.ordering.originalOf(row)] = level.x.data()[row];
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Smoothing leaves a null vector as it is, so interpolation alone takes it to the finest level.
  PetscErrorCode isRemoved(const Scalar *x, bool *answer) override
  {
    MatNullSpace nullSpace = nullptr;
    Scalar      *vector    = levels_[0].x.data();
    Real         whole, rest;

    PetscFunctionBegin;
    *answer = false;
    if (space_.matrix) PetscCall(MatGetNullSpace(space_.matrix->source(), &nullSpace));
    if (!nullSpace) PetscFunctionReturn(PETSC_SUCCESS);
    for (Index row = 0; row < source_.levels[0].A.rows; ++row) vector[row] = x[levels_[0].ordering.originalOf(row)];
    for (std::size_t l = 1; l < levels_.size(); ++l) {
      const Scalar *const coarse = std::exchange(vector, levels_[l].smoothed.data());
      RowVisitor          visit;
      executor_.clear(lengthOf(l), vector);
      PetscCall(levels_[l].transfer->interpolate(coarse, vector, &visit));
      if (visit) visit(0, lengthOf(l));
    }
    PetscCall(executor_.write(ordering(), vector, space_.in));
    PetscCall(VecNorm(space_.in, NORM_2, &whole));
    PetscCall(MatNullSpaceRemove(nullSpace, space_.in));
    PetscCall(VecNorm(space_.in, NORM_2, &rest));
    *answer = rest < kNullShare * whole;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  const describe::Multigrid &source_;
  std::deque<Level>          levels_;
  Shortcuts                  shortcuts_;
  bool                       ordered_ = false;
};

std::unique_ptr<Smoother> createSmoother(Executor &executor, const describe::Level &level)
{
  std::unique_ptr<Smoother> result;
  if (level.eliminate) return std::make_unique<Elimination>(executor, level);
  if (level.coarse) return std::make_unique<CoarseOperator>(executor, level, *level.coarse);
  if (level.relaxations.colours) result = executor.createRelaxation(level);
  if (!result && !level.inverses.empty()) result = createPolynomialSmoother(executor, level);
  return result ? std::move(result) : createPetscSmoother(executor, level);
}

} // namespace

// On a device, the copies to and from a finest smoother of PETSc's would cost more than the other levels gain.
std::unique_ptr<Operator> createCycle(Executor &executor, const describe::Multigrid &multigrid)
{
  std::deque<Level> levels;

  for (const describe::Level &given : multigrid.levels) {
    Level &level   = levels.emplace_back();
    level.smoother = createSmoother(executor, given);
    if (levels.size() > 1) level.transfer = executor.createTransfer(given);
    if (levels.size() > 1 && !level.transfer) level.transfer = createPetscTransfer(executor, given);
    if (!level.smoother || (levels.size() > 1 && !level.transfer)) return nullptr;
  }
  if (executor.onDevice() && levels.back().smoother->obstacle()) return nullptr;
  return std::make_unique<Cycle>(executor, multigrid, std::move(levels));
}

} // namespace sstepcg
