#include "slots.hpp"

#include "core/exchange.hpp"

namespace sstepcg {
namespace {

// Calls visit(global column, value) for the entries of a row, where this rank's columns begin at `first`
template <class Visit>
void forEachGlobalEntry(const Rows &rows, Index first, Index row, const Visit &visit)
{
  forEachEntry(rows.local, row, [&](PetscInt column, Scalar value) { visit(static_cast<PetscInt>(first + column), value); });
  if (rows.halo.rows) forEachEntry(rows.halo, row, [&](PetscInt ghost, Scalar value) { visit(rows.haloColumns[ghost], value); });
}

class GhostCorrectingTransfer final : public Transfer {
public:
  GhostCorrectingTransfer(Executor &executor, const describe::Level &level, Halo &fineHalo)
      : Transfer(executor, level), fineHalo_(fineHalo), halo_(executor.createHalo())
  {
  }

  std::size_t bytes() const override { return slots_.bytes() + halo_->bytes(); }
  RowVisitor  beginRestriction(const Scalar *fine, Scalar *) override { return slots_.beginRestriction(fine); }

  PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse) override
  {
    PetscFunctionBegin;
    PetscCall(slots_.endRestriction(fine));
    for (Index slot = coarser.rows; slot < slots_.count(); ++slot) copyRow(slots_.values(), slot, halo_->ghosts(), ghostOf(slot));
    PetscCall(halo_->addToOwners(coarse, [&] {
      for (Index row = 0; row < coarser.rows; ++row) copyRow(slots_.values(), coarser.ordering->originalOf(row), coarse, row);
    }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override
  {
    PetscFunctionBegin;
    PetscCall(halo_->begin(coarse));
    for (Index row = 0; row < coarser.rows; ++row) copyRow(coarse, row, slots_.values(), coarser.ordering->originalOf(row));
    PetscCall(halo_->end());
    for (Index slot = coarser.rows; slot < slots_.count(); ++slot) copyRow(halo_->ghosts(), ghostOf(slot), slots_.values(), slot);
    PetscCall(slots_.interpolate(fine, visit, executor_.breadth()));
    PetscCall(halo_->flush());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  Index ghostOf(Index slot) const { return halo_->ghostOrder().positionOf(slot - coarser.rows); }

  void copyRow(const Scalar *from, Index row, Scalar *to, Index place) const
  {
    withBreadth(executor_.breadth(), [=](auto zero) { asRows<decltype(zero)>(to)[place] = asRows<decltype(zero)>(from)[row]; });
  }

  PetscErrorCode load(bool *loaded) override
  {
    const Mat interpolation = level_.interpolation.handle;
    Rows      wanted;
    PetscInt  first;

    PetscFunctionBegin;
    PetscCall(MatGetOwnershipRangeColumn(interpolation, &first, nullptr));
    PetscCall(slots_.build(executor_, level_, space_, first, coarser.rows, &fineHalo_, loaded));
    PetscCall(PetscObjectGetComm(object(interpolation), &wanted.comm));
    PetscCall(MatGetOwnershipRangesColumn(interpolation, &wanted.columnRanges));
    wanted.haloColumns   = slots_.others().data();
    wanted.local.columns = static_cast<PetscInt>(coarser.rows);
    wanted.halo.columns  = *loaded ? static_cast<PetscInt>(slots_.others().size()) : 0;
    PetscCall(halo_->setUp(wanted, {}, *coarser.ordering, loaded));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Halo                 &fineHalo_;
  std::unique_ptr<Halo> halo_; // of the slots
  Slots                 slots_;
};

} // namespace

PetscErrorCode Slots::build(Executor &executor, const describe::Level &level, const Space &space, Index first, Index own, Halo *halo,
                            bool *fits)
{
  std::vector<Entry> entries;

  PetscFunctionBegin;
  first_ = first;
  own_   = own;
  halo_  = halo;
  if (halo) PetscCall(fetchGhostRows(level, entries, fits));
  PetscCall(whileFitting(fits, [&] { return copy(executor, level, space, entries); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Each rank names its ghosts to their owners, who answer with the entries of those rows.
PetscErrorCode Slots::fetchGhostRows(const describe::Level &level, std::vector<Entry> &entries, bool *fits) const
{
  Rows         A, interpolation;
  Lists<Entry> wanted, asked, answers, answered;
  PetscMPIInt  ranks;

  PetscFunctionBegin;
  PetscCall(level.A.open(Access::kWhole, A));
  PetscCall(level.interpolation.open(Access::kWhole, interpolation));
  PetscCallMPI(MPI_Comm_size(A.comm, &ranks));
  *fits = *fits && fitsInMemory([&] {
    for (PetscInt ghost = 0; ghost < A.halo.columns; ++ghost) {
      const PetscInt *const start = std::upper_bound(A.columnRanges, A.columnRanges + ranks, A.haloColumns[ghost]) - 1;
      wanted[static_cast<PetscMPIInt>(start - A.columnRanges)].push_back({ghost, A.haloColumns[ghost] - *start, 0});
    }
  });
  PetscCall(exchangeLists(A.comm, wanted, asked, fits));
  *fits = *fits && fitsInMemory([&] {
    for (const auto &[rank, list] : asked)
      for (const Entry &request : list)
        forEachGlobalEntry(interpolation, first_, request.column,
                           [&, &to = answers[rank]](PetscInt column, Scalar value) { to.push_back({request.ghost, column, value}); });
  });
  PetscCall(exchangeLists(A.comm, answers, answered, fits));
  *fits = *fits && fitsInMemory([&] {
    for (const auto &[rank, list] : answered) entries.insert(entries.end(), list.begin(), list.end());
  });
  PetscFunctionReturn(PETSC_SUCCESS);
}

Index Slots::slotOf(PetscInt row) const
{
  return first_ <= row && row < first_ + own_ ? row - first_
                                              : own_ + (std::lower_bound(others_.begin(), others_.end(), row) - others_.begin());
}

PetscErrorCode Slots::copy(Executor &executor, const describe::Level &level, const Space &space, const std::vector<Entry> &entries)
{
  const int count = level.restriction.handle == level.interpolation.handle ? 1 : 2;
  Rows      rows[2];
  OwnedCsr  copies[2];
  Index     ghosts = 0;
  bool      loaded = true;

  PetscFunctionBegin;
  for (int k = 0; k < count; ++k) {
    PetscCall((k ? level.restriction : level.interpolation).open(Access::kWhole, rows[k]));
    if (!rows[k].complete) throw std::bad_alloc();
    others_.insert(others_.end(), rows[k].haloColumns, rows[k].haloColumns + rows[k].halo.columns);
  }
  for (const Entry &entry : entries) {
    ghosts = std::max(ghosts, halo_->ghostOrder().positionOf(entry.ghost) + 1);
    if (entry.column < first_ || entry.column >= first_ + own_) others_.push_back(entry.column);
  }
  std::sort(others_.begin(), others_.end());
  others_.erase(std::unique(others_.begin(), others_.end()), others_.end());
  others_.shrink_to_fit();
  executor.allocate(values_, executor.lengthOf(roundUp(Slots::count(), kGranule)));
  ghostRows_ = collectEntries(ghosts, Slots::count(), [&](const auto &add) {
    for (const Entry &entry : entries) add(halo_->ghostOrder().positionOf(entry.ghost), slotOf(entry.column), entry.value);
  });

  for (int k = 0; k < count; ++k) {
    describe::Matrix &matrix = k ? local_.restriction : local_.interpolation;
    copies[k]                = collectEntries(space.rows, Slots::count(), [&](const auto &add) {
      for (Index row = 0; row < space.rows; ++row)
        forEachGlobalEntry(rows[k], first_, row, [&](PetscInt column, Scalar value) { add(row, slotOf(column), value); });
    });
    matrix                   = k ? level.restriction : level.interpolation;
    matrix.open              = [view = copies[k].view()](Access, Rows &opened) {
      opened.comm  = PETSC_COMM_SELF;
      opened.local = view;
      return PETSC_SUCCESS;
    };
    if (count == 1) local_.restriction = matrix;
  }
  transfer_          = executor.createTransfer(local_);
  transfer_->coarser = {&natural_, Slots::count()};
  PetscCall(transfer_->load(space, &loaded));
  local_ = {};
  if (!loaded) throw std::bad_alloc();
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t Slots::bytes() const
{
  return transfer_->bytes() + values_.bytes() + ghostRows_.start.bytes() + ghostRows_.column.bytes() + ghostRows_.value.bytes();
}

PetscErrorCode Slots::interpolate(Scalar *fine, RowVisitor *visit, int breadth) const
{
  if (halo_) {
    const Csr rows = ghostRows_.view();
    withBreadth(breadth, [&](auto zero) {
      using Row         = decltype(zero);
      Row *const ghosts = asRows<Row>(halo_->ghosts()), *const slots = asRows<Row>(values());
      for (Index row = 0; row < rows.rows; ++row) {
        Row sum = ghosts[row];
        forEachEntry(rows, row, [&](PetscInt slot, Scalar value) { sum += value * slots[slot]; });
        ghosts[row] = sum;
      }
    });
    halo_->skipExchange();
  }
  return transfer_->interpolate(values(), fine, visit);
}

PetscErrorCode createGhostCorrectingTransfer(Executor &executor, const describe::Level &level, const Space &space, const Space &coarser,
                                             Halo &halo, std::unique_ptr<Transfer> &result, bool *fits)
{
  result          = std::make_unique<GhostCorrectingTransfer>(executor, level, halo);
  result->coarser = coarser;
  return result->load(space, fits);
}

} // namespace sstepcg
