#include "policy.hpp"

namespace sstepcg {
namespace {

// The product alone saves about a third of a MatMult() a step, and its set-up costs 12.
constexpr Costs kProductCosts{16, 16, 48};
// A new order of the rows, and a copy through MatGetRow(), add these shares to a set-up.
constexpr Real kReorderShare = 1.5, kCopyShare = 0.7;
// A set-up also has a fixed cost: as much as its part that grows costs for this many entries.
constexpr Real kFixedEntries = 1.25e4;
// Beyond these shares of the entries, the slices are larger than the matrix, or the exchanges take the time.
constexpr Real kMaxPadding = 0.2, kMaxHaloShare = 0.6;
// After a set-up in vain, the next must be repaid this many times over.
constexpr Real kBackoff = 16;

Costs costsOf(const Form *form)
{
  return form ? form->costs() : kProductCosts;
}

// A bound on the zeros that even out the slices, once each window of rows is sorted by length
Real padding(const Csr &matrix, Index window)
{
  Index zeros = 0;
  for (Index first = 0; first < matrix.rows; first += window) {
    const Index end   = std::min<Index>(matrix.rows, first + window);
    PetscInt    least = matrix.length(first), most = least;
    for (Index row = first; row < end; ++row) {
      least = std::min(least, matrix.length(row));
      most  = std::max(most, matrix.length(row));
    }
    zeros += window == kSliceRows ? window * most - (matrix.end[end - 1] - matrix.start[first]) : Index{kSliceRows - 1} * (most - least);
  }
  return static_cast<Real>(zeros);
}

} // namespace

void Policy::begin(bool forced)
{
  forced_ = forced;
}

// Only AIJ can be read for nothing. The other formats are presumed to need a new order, and judged once they are copied.
PetscErrorCode Policy::survey(const System &system, const Form *form, bool room, Ballot &ballot)
{
  Rows::Format format;
  Rows         rows;
  PetscInt     height, width;
  PetscMPIInt  ranks;
  bool         usual = true, known = false;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(system.A, &format));
  PetscCall(MatGetLocalSize(system.A, &height, &width));
  PetscCallMPI(MPI_Comm_size(system.comm(), &ranks));
  if (form) PetscCall(form->knows(system.ksp->pc, &known));
  if (format == Rows::Format::kAij) PetscCall(Rows::hasUsualProduct(system.A, &usual));
  ballot = {vote(!usual || height != width), vote(!known), vote(!room), kSliceRows * static_cast<Real>(height) / ranks, 1};
  if (format != Rows::Format::kAij || !usual) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(rows.open(system.A));
  const Real outside = static_cast<Real>(rows.halo.entries()), entries = static_cast<Real>(rows.local.entries()) + outside;
  const bool diagonal = SlicedMatrix::mostlyDiagonal(rows.local);
  const auto excess   = [&](Index window) { return padding(rows.local, window) + padding(rows.halo, window) - kMaxPadding * entries; };
  ballot[kUnfit] += vote(!SlicedMatrix::canHold(rows.local) || !SlicedMatrix::canHold(rows.halo));
  ballot[kShare]        = entries / ranks;
  ballot[kReorders]     = vote(!diagonal);
  ballot[kPadding]      = excess(kSortWindow);
  ballot[kPlainPadding] = known || diagonal ? ballot[kPadding] : excess(kSliceRows);
  ballot[kHalo]         = outside - kMaxHaloShare * entries;
  PetscFunctionReturn(PETSC_SUCCESS);
}

const char *Policy::tally(const Ballot &ballot, Rows::Format format, const Form *form)
{
  const bool aij = format == Rows::Format::kAij;

  formKnown_ = ballot[kUnknownForm] == 0;
  reorders_  = ballot[kReorders] > 0;
  costs_     = costsOf(formKnown_ ? form : nullptr);
  costs_.build *= 1 + vote(formKnown_ && ballot[kReorders] > 0) * kReorderShare + vote(!aij) * kCopyShare +
                  kFixedEntries / std::max<Real>(1, ballot[kShare]);
  if (ballot[kUnfit] > 0) return "the matrix has a product of its own, or rows that slices cannot hold";
  if (ballot[kNoRoom] > 0) return kNoMemory;
  if (forced_) return nullptr;
  if (!formKnown_ && !aij) return "the preconditioner has no fast form, and this type's own product is as fast";
  if (format == Rows::Format::kBaij && !form->paysOnBlocks()) return "PETSc's own sweeps over blocks are as fast";
  if (ballot[formKnown_ ? kPadding : kPlainPadding] > 0) return "the rows differ too much in length";
  return ballot[kHalo] > 0 ? "too many entries lie in other ranks' columns" : nullptr;
}

bool Policy::worthSurvey(const Outlook &outlook, const Form *form) const
{
  const Costs costs = costsOf(form);
  return forced_ || (outlook.steps >= costs.check && forgone_ + outlook.steps >= distrust_ * costs.build);
}

bool Policy::worthCheck(const Outlook &outlook, const Form *form) const
{
  return forced_ || outlook.steps >= (steady_ ? costsOf(form).check : costsOf(form).load);
}

bool Policy::worthLoad(const Outlook &outlook, const Form &form) const
{
  return forced_ || forgone_ + outlook.steps >= distrust_ * form.costs().load;
}

bool Policy::worthBuild(const Outlook &outlook) const
{
  return forced_ || (outlook.trusted && outlook.steps >= costs_.check && forgone_ + outlook.steps >= distrust_ * costs_.build);
}

void Policy::forgo(const Outlook &outlook, const Form *form)
{
  if (outlook.steps >= (steady_ ? costsOf(form).check : costsOf(form).load)) forgone_ += std::max(outlook.width, 1);
}

void Policy::checked(bool changed)
{
  steady_ = !changed;
  if (changed) forgone_ = 0;
}

void Policy::attempted(bool succeeded)
{
  forgone_  = 0;
  distrust_ = succeeded ? 1 : kBackoff * distrust_;
}

} // namespace sstepcg
