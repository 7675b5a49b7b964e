#include "shortcuts.hpp"

#include "slots.hpp"

namespace sstepcg {
namespace {

// The dense rows must stay in cache. MPI libraries gather this many slots in a logarithmic number of rounds, and more in a ring.
constexpr Index kMostDense = 1 << 18, kMostSlots = 8192;

// Correcting the ghosts above a collapse about doubles its slots. From this many, gathering those takes longer than the round that it saves.
constexpr Index kManySlots = 3000;

// No clock may decide what changes a result, so these are nominal microseconds. A round of messages has a latency, and a cost for each
// neighbour, of which a box has up to 26.
constexpr Real kLatency = 1, kNeighbour = 0.5, kNeighbours = 26;
// A slot is gathered; an entry of a matrix is copied; one is multiplied in cache, in a dense row or in a short sparse one; and a row of the
// finest level goes through a cycle.
constexpr Real kSlot = 2e-3, kCopy = 2e-2, kDense = 3e-4, kSparse = 1e-3, kFinestRow = 3e-2;
// On each visit a level makes about so many products, each with its round, and two more rounds for its transfers.
constexpr Real kProducts = 4, kTransfers = 2;
// The collectives of either set-up, apart from the coarsest solves
constexpr Real kSetUpRounds = 16;
// A saving below this share of a cycle is not worth a change.
constexpr Real kLeastShare = 0.01;

bool isReadInPlace(const describe::Matrix &matrix)
{
  return matrix.format == Format::kAij || matrix.format == Format::kHypre;
}

float entriesOf(const Rows &rows)
{
  return static_cast<float>(rows.local.entries()) + static_cast<float>(rows.halo.entries());
}

} // namespace

// What one rank has of a level. The counts of a level that can be collapsed are exact.
struct Shortcuts::Census {
  float rows = 0, entries = 0;
  float slots           = -1; // negative if it cannot be collapsed
  float transferEntries = 0;  // of the interpolation to it
  float ghostEntries    = -1; // about those that the interpolation has in the rows of its ghosts; negative if they cannot be corrected

  PetscErrorCode take(const Hierarchy &hierarchy, std::size_t l)
  {
    const std::vector<describe::Level> &levels = hierarchy.description().levels;
    const describe::Level              &level  = levels[l];
    const bool                          top    = l + 1 == levels.size();
    const auto                          isAij  = [](const describe::Matrix &matrix) { return matrix.format == Format::kAij; };
    Rows                                A, transfer;

    PetscFunctionBegin;
    rows = static_cast<float>(level.A.rows);
    if (l && !hierarchy.description().additive && isAij(level.A) && isAij(level.interpolation) && isAij(level.restriction) &&
        hierarchy.smoother(l).residualHalo()) {
      PetscCall(level.A.open(Access::kWhole, A));
      PetscCall(level.interpolation.open(Access::kWhole, transfer));
      transferEntries = entriesOf(transfer);
      ghostEntries    = static_cast<float>(A.halo.columns) * transferEntries / std::max(rows, 1.0F);
    }
    if (top || level.A.rows > kMostSlots || !(l ? hierarchy.smoother(l).isLinear() : level.isFixed) || !isReadInPlace(level.A) ||
        !isReadInPlace(levels[l + 1].interpolation) || !isReadInPlace(levels[l + 1].restriction))
      PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(level.A.open(Access::kWhole, A = {}));
    PetscCall(levels[l + 1].interpolation.open(Access::kWhole, transfer = {}));
    entries = entriesOf(A);
    slots   = rows + static_cast<float>(transfer.halo.columns);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
};

PetscErrorCode Shortcuts::survey(const Hierarchy &hierarchy)
{
  const describe::Multigrid &multigrid = hierarchy.description();
  const std::size_t          depth     = multigrid.levels.size();
  PetscMPIInt                rank, ranks;

  PetscFunctionBegin;
  collapses_.resize(1);
  PetscCallMPI(MPI_Comm_rank(multigrid.comm, &rank));
  PetscCallMPI(MPI_Comm_size(multigrid.comm, &ranks));
  if (ranks == 1 || ranks > kMostSlots) PetscFunctionReturn(PETSC_SUCCESS);

  std::vector<Census>              all(ranks * depth);
  std::vector<std::vector<Census>> levels(depth);
  for (std::size_t l = 0; l < depth; ++l) PetscCall(all[rank * depth + l].take(hierarchy, l));
  PetscCallMPI(
      MPI_Allgather(MPI_IN_PLACE, 0, MPI_DATATYPE_NULL, all.data(), static_cast<int>(depth * sizeof(Census)), MPI_BYTE, multigrid.comm));
  for (std::size_t l = 0; l < depth; ++l)
    for (std::size_t k = l; k < all.size(); k += depth) levels[l].push_back(all[k]);

  const Real round = kLatency + kNeighbour * std::min<Real>(ranks - 1, kNeighbours);
  Real       least = 0;
  for (const Census &census : levels.back()) least = std::max<Real>(least, kLeastShare * kFinestRow * census.rows);
  for (const std::vector<Census> &level : levels) {
    Offer offer{round, 0};
    for (const Census &census : level) {
      offer.saving = std::min<Real>(offer.saving, census.ghostEntries < 0 ? 0 : round - kSparse * census.ghostEntries);
      offer.setUp  = std::max<Real>(offer.setUp, kSetUpRounds * round + kCopy * (census.transferEntries + census.ghostEntries));
    }
    corrections_.push_back(offer.saving > least ? offer : Offer{});
  }
  priceCollapses(multigrid, levels, round, least);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A level that does not suit as the largest may still lie below one that does: squeezed onto a few ranks, it has many dense rows on each.
void Shortcuts::priceCollapses(const describe::Multigrid &multigrid, const std::vector<std::vector<Census>> &levels, Real round, Real least)
{
  Real        rounds = 0, work = 0, copied = 0; // of the levels so far
  PetscMPIInt rank = 0;

  (void)MPI_Comm_rank(multigrid.comm, &rank);
  for (std::size_t l = 0; l + 1 < levels.size(); ++l) {
    Shares rows, slots;
    Real   entries = 0;
    for (const Census &census : levels[l]) {
      if (census.slots < 0) return;
      rows.append(static_cast<Index>(census.rows), &census == &levels[l][rank]);
      slots.append(static_cast<Index>(census.slots), false);
      entries += census.entries;
    }
    if (rows.total > (l ? kMostSlots : describe::Level::kMostProbed)) return;
    const auto size  = static_cast<Real>(rows.total),
               turns = static_cast<Real>(multigrid.levels[l + 1].visits * multigrid.levels[l].corrections);
    rounds           = l ? turns * (rounds + kProducts + kTransfers) : 0;
    work             = l ? turns * (work + kProducts * entries) : size * size;
    copied += entries;
    small_.push_back(rows);

    const auto own    = static_cast<Real>(roundUp(slots.most, Slots::kGranule));
    const Real saving = (rounds + kTransfers - 1) * round - kDense * own * size - kSlot * static_cast<Real>(slots.total);
    const bool suits  = own * size <= kMostDense && slots.total <= kMostSlots && saving > least;
    collapses_.push_back({suits ? saving : 0,
                          (kSetUpRounds + static_cast<Real>(small_[0].total) + rounds) * round + kCopy * copied + kDense * own * work +
                              corrections_[l + 1].setUp,
                          corrections_[l + 1].saving > 0 && slots.total < kManySlots});
  }
}

// As in the rule for renting or buying, the applications that have passed count too.
PetscErrorCode Shortcuts::expect(Executor &executor, Hierarchy &hierarchy, Real applications)
{
  std::size_t best = collapsed_;
  Real        most = 0;

  PetscFunctionBegin;
  if (collapses_.empty()) PetscCall(survey(hierarchy));
  for (std::size_t count = collapsed_ + 1; count < collapses_.size(); ++count)
    if (const Real gain = (collapses_[count].saving - collapses_[collapsed_].saving) * applications - collapses_[count].setUp;
        gain > most) {
      most = gain;
      best = count;
    }
  if (best != collapsed_) PetscCall(collapse(executor, hierarchy, best));
  for (std::size_t l = collapsed_ + 1; l < corrections_.size(); ++l)
    if (corrections_[l].saving * applications > corrections_[l].setUp && !transfers_.count(l))
      PetscCall(correctGhosts(executor, hierarchy, l));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The set-up runs the levels as they were loaded. If it fails, no other is tried, since all share the coarsest solve.
PetscErrorCode Shortcuts::collapse(Executor &executor, Hierarchy &hierarchy, std::size_t count)
{
  auto                      former = std::exchange(transfers_, {});
  const std::size_t         before = std::exchange(collapsed_, 0);
  std::unique_ptr<Transfer> fresh;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.preconditionerSetUp, executor.ksp, 0, 0, 0));
  PetscCall(collapseLevels(executor, hierarchy, {small_.begin(), small_.begin() + static_cast<Index>(count)},
                           collapses_[count].correctsGhosts ? hierarchy.smoother(count).residualHalo() : nullptr, fresh, &obstacle_));
  PetscCall(PetscLogEventEnd(events.preconditionerSetUp, executor.ksp, 0, 0, 0));
  transfers_ = std::move(former);
  collapsed_ = fresh ? count : before;
  if (!fresh) collapses_.resize(before + 1);
  else {
    transfers_.erase(transfers_.begin(), transfers_.lower_bound(count));
    transfers_[count] = std::move(fresh);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Shortcuts::correctGhosts(Executor &executor, const Hierarchy &hierarchy, std::size_t l)
{
  std::unique_ptr<Transfer> fresh;
  bool                      fits = true;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.preconditionerSetUp, executor.ksp, 0, 0, 0));
  PetscCall(createGhostCorrectingTransfer(executor, hierarchy.description().levels[l], hierarchy.spaceOf(l), hierarchy.spaceOf(l - 1),
                                          *hierarchy.smoother(l).residualHalo(), fresh, &fits));
  PetscCall(allAgree(hierarchy.description().comm, &fits));
  PetscCall(PetscLogEventEnd(events.preconditionerSetUp, executor.ksp, 0, 0, 0));
  if (fits) transfers_[l] = std::move(fresh);
  else {
    corrections_[l] = {};
    obstacle_       = "there was no memory for that";
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

Transfer *Shortcuts::transferBelow(std::size_t l) const
{
  const auto found = transfers_.find(l);
  return found == transfers_.end() ? nullptr : found->second.get();
}

std::string Shortcuts::describe() const
{
  const auto corrected = transfers_.size() - (collapsed_ && !collapses_[collapsed_].correctsGhosts);
  return (collapsed_ ? "; its smallest " + std::to_string(collapsed_) + " levels are collapsed" : "") +
         (corrected ? "; on " + std::to_string(corrected) + " levels it corrects ghosts without an exchange" : "") +
         (obstacle_ ? std::string("; it saves no more messages, as ") + obstacle_ : "");
}

std::size_t Shortcuts::bytes() const
{
  std::size_t sum = 0;
  for (const auto &entry : transfers_) sum += entry.second->bytes();
  return sum;
}

} // namespace sstepcg
