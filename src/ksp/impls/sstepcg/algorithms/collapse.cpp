#include "collapse.hpp"

#include "replica.hpp"

namespace sstepcg {
namespace {

// The dense rows must stay in cache. MPI libraries gather this many slots in a logarithmic number of rounds, and more in a ring.
constexpr Index kMostDense = 1 << 18, kMostSlots = 8192;

// No clock may decide what changes a result, so these are nominal microseconds. A round of messages has a latency, and a cost for each
// neighbour, of which a box has up to 26.
constexpr Real kLatency = 1, kNeighbour = 0.5, kNeighbours = 26;
// A slot is gathered; an entry of a matrix is copied; one is multiplied in cache; and a row of the finest level goes through a cycle.
constexpr Real kSlot = 2e-3, kCopy = 2e-2, kMultiply = 3e-4, kFinestRow = 3e-2;
// On each visit a level makes about so many products, each with its round, and two more rounds for its transfers.
constexpr Real kProducts = 4, kTransfers = 2;
// The collectives of a set-up, apart from its coarsest solves
constexpr Real kSetUpRounds = 12;
// A saving below this share of a cycle is not worth a change.
constexpr Real kLeastShare = 0.01;

// What one rank has of a level. The slots are negative if it cannot be collapsed.
struct Census {
  std::int32_t rows, slots, entries, transferEntries;
};

bool isReadInPlace(const describe::Matrix &matrix)
{
  return matrix.format == Format::kAij || matrix.format == Format::kHypre;
}

std::int32_t entriesOf(const Rows &rows)
{
  return static_cast<std::int32_t>(std::min<Index>(Index{rows.local.entries()} + rows.halo.entries(), INT32_MAX));
}

PetscErrorCode takeCensus(const Hierarchy &hierarchy, std::size_t l, Census *census)
{
  const describe::Level &level = hierarchy.description().levels[l], &above = hierarchy.description().levels[l + 1];
  Rows                   A, interpolation, restriction;

  PetscFunctionBegin;
  *census = {0, -1, 0, 0};
  if (level.A.rows > (l ? kMostSlots : describe::Level::kMostProbed) || !(l ? hierarchy.smoother(l).isLinear() : level.isFixed) ||
      !isReadInPlace(level.A) || !isReadInPlace(above.interpolation) || !isReadInPlace(above.restriction))
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(level.A.open(Access::kWhole, A));
  PetscCall(above.interpolation.open(Access::kWhole, interpolation));
  if (above.restriction.handle != above.interpolation.handle) PetscCall(above.restriction.open(Access::kWhole, restriction));
  const Index slots = level.A.rows + interpolation.halo.columns + restriction.halo.columns;
  if (slots <= kMostSlots)
    *census = {static_cast<std::int32_t>(level.A.rows), static_cast<std::int32_t>(slots), entriesOf(A), entriesOf(interpolation)};
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

void Shares::append(Index count, bool isOwn)
{
  if (isOwn) {
    first = total;
    own   = count;
  }
  firsts.push_back(static_cast<PetscMPIInt>(total));
  counts.push_back(static_cast<PetscMPIInt>(count));
  total += count;
  most = std::max(most, count);
}

PetscErrorCode Shares::gather(MPI_Comm comm, void *whole, MPI_Datatype type) const
{
  PetscFunctionBegin;
  PetscCallMPI(MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_DATATYPE_NULL, whole, counts.data(), firsts.data(), type, comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A level that is too large to be the largest may still lie below one that is not: squeezed onto a few ranks, it has long dense rows.
PetscErrorCode Collapse::survey(const Hierarchy &hierarchy)
{
  const describe::Multigrid &multigrid = hierarchy.description();
  const std::size_t          depth     = multigrid.levels.size() - 1;
  PetscMPIInt                rank, ranks;

  PetscFunctionBegin;
  offers_ = {{0, 0}};
  comm_   = multigrid.comm;
  PetscCallMPI(MPI_Comm_rank(comm_, &rank));
  PetscCallMPI(MPI_Comm_size(comm_, &ranks));
  if (ranks == 1 || ranks > kMostSlots) PetscFunctionReturn(PETSC_SUCCESS);

  std::vector<Census> all(ranks * (depth + 1));
  const auto          of = [&](PetscMPIInt other, std::size_t l) -> Census          &{ return all[other * (depth + 1) + l]; };
  for (std::size_t l = 0; l < depth; ++l) PetscCall(takeCensus(hierarchy, l, &of(rank, l)));
  of(rank, depth).rows = static_cast<std::int32_t>(multigrid.levels[depth].A.rows);
  PetscCallMPI(
      MPI_Allgather(MPI_IN_PLACE, 0, MPI_DATATYPE_NULL, all.data(), static_cast<int>((depth + 1) * sizeof(Census)), MPI_BYTE, comm_));

  const Real round = kLatency + kNeighbour * std::min<Real>(ranks - 1, kNeighbours);
  Real       cycle = 0, rounds = 0, work = 0, copied = 0; // the last three are of the levels so far
  for (PetscMPIInt other = 0; other < ranks; ++other) cycle = std::max(cycle, kFinestRow * of(other, depth).rows);
  for (std::size_t l = 0; l < depth; ++l) {
    SmallLevel level;
    Real       entries = 0, transfer = 0;
    for (PetscMPIInt other = 0; other < ranks; ++other) {
      if (of(other, l).slots < 0) PetscFunctionReturn(PETSC_SUCCESS);
      level.rows.append(of(other, l).rows, other == rank);
      level.slots.append(of(other, l).slots, other == rank);
      entries += of(other, l).entries;
      transfer = std::max<Real>(transfer, of(other, l).transferEntries);
    }
    if (level.rows.total > (l ? kMostSlots : describe::Level::kMostProbed)) break;
    const Real visits = multigrid.levels[l + 1].visits, corrections = multigrid.levels[l].corrections;
    rounds = l ? visits * corrections * (rounds + kProducts + kTransfers) : 0;
    work   = l ? visits * corrections * (work + kProducts * entries) : PetscSqr(static_cast<Real>(level.rows.total));
    copied += entries;
    small_.push_back(level);

    const auto rows = static_cast<Real>(roundUp(level.slots.most, kBundled)), dense = rows * static_cast<Real>(level.rows.total);
    const Real saving = (rounds + kTransfers - 1) * round - kMultiply * dense - kSlot * static_cast<Real>(level.slots.total);
    const bool suits  = dense <= kMostDense && level.slots.total <= kMostSlots && saving > kLeastShare * cycle;
    offers_.push_back({suits ? saving : 0, (kSetUpRounds + static_cast<Real>(small_[0].rows.total) + rounds) * round +
                                               kCopy * (copied + transfer) + kMultiply * rows * work});
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// As in the rule for renting or buying, the applications that have passed count too. Where some levels cannot be collapsed, more would
// fare no better.
PetscErrorCode Collapse::expect(Executor &executor, Hierarchy &hierarchy, Real applications)
{
  PetscFunctionBegin;
  if (offers_.empty()) PetscCall(survey(hierarchy));
  for (;;) {
    const auto gain = [&](std::size_t count) {
      return count == count_ ? 0 : (offers_[count].saving - offers_[count_].saving) * applications - offers_[count].setUp;
    };
    std::size_t best = count_;
    for (std::size_t count = count_ + 1; count < offers_.size(); ++count) best = gain(count) > gain(best) ? count : best;
    if (best == count_) PetscFunctionReturn(PETSC_SUCCESS);

    std::unique_ptr<Transfer> former = std::move(transfer_), fresh;
    const std::size_t         before = std::exchange(count_, 0);
    PetscCall(PetscLogEventBegin(events.preconditionerSetUp, 0, 0, 0, 0));
    PetscCall(collapseLevels(executor, hierarchy, comm_, {small_.begin(), small_.begin() + static_cast<Index>(best)}, fresh));
    PetscCall(PetscLogEventEnd(events.preconditionerSetUp, 0, 0, 0, 0));
    if (!fresh) offers_.resize(before + 1);
    count_    = fresh ? best : before;
    transfer_ = std::move(fresh ? fresh : former);
  }
}

} // namespace sstepcg
