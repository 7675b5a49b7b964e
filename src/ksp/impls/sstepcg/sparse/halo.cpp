#include "halo.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Where the rows are reordered, they are read at random.
void pack(const std::vector<std::int32_t> &rows, const Scalar *vector, Scalar *values)
{
  constexpr std::size_t kAhead = 64;
  for (std::size_t i = 0; i < rows.size(); ++i) {
    if (i + kAhead < rows.size()) __builtin_prefetch(vector + rows[i + kAhead]);
    values[i] = vector[rows[i]];
  }
}

} // namespace

PetscErrorCode Halo::setUp(MPI_Comm comm, Mat A, const AijRows &rows, const Ordering &ordering, Ordering &ghostOrdering)
{
  const PetscInt          *global = rows.haloColumns, *ranges; // ascending
  std::vector<PetscMPIInt> ranks, counts;
  PetscMPIInt              size, readers, *readerRanks, *readerCounts, sent = 0;

  PetscFunctionBegin;
  *this         = {};
  comm_         = comm;
  ghostOrdering = {};
  if (!rows.parallel) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCall(MatGetOwnershipRangesColumn(A, &ranges));
  for (PetscMPIInt first = 0; first < rows.halo.columns; first += counts.back()) {
    ranks.push_back(static_cast<PetscMPIInt>(std::upper_bound(ranges, ranges + size, global[first]) - ranges - 1));
    counts.push_back(
        static_cast<PetscMPIInt>(std::lower_bound(global, global + rows.halo.columns, ranges[ranks.back() + 1]) - global - first));
    owners_.push_back({ranks.back(), first, counts.back()});
  }
  ghostOrdering = firstUseOrdering(rows.halo, ordering, counts);

  PetscCall(PetscCommBuildTwoSided(comm, 1, MPI_INT, static_cast<PetscMPIInt>(ranks.size()), ranks.data(), counts.data(), &readers,
                                   &readerRanks, &readerCounts));
  for (PetscMPIInt i = 0; i < readers; sent += readerCounts[i++]) readers_.push_back({readerRanks[i], sent, readerCounts[i]});
  PetscCall(PetscFree(readerRanks));
  PetscCall(PetscFree(readerCounts));
  sentRows_.resize(sent);
  ghosts_ = {std::vector<Scalar>(rows.halo.columns), std::vector<MPI_Request>(owners_.size(), MPI_REQUEST_NULL)};
  outgoing_.fill({std::vector<Scalar>(sent), std::vector<MPI_Request>(readers, MPI_REQUEST_NULL)});

  // Each rank tells the owners which of their rows it wants, and in what order.
  std::vector<int> wanted(rows.halo.columns);
  MPI_Request     *receive = outgoing_[0].requests.data(), *send = ghosts_.requests.data();
  PetscCall(PetscCommGetNewTag(comm, &tag_));
  for (const Neighbour &reader : readers_)
    PetscCallMPI(MPI_Irecv(&sentRows_[reader.first], reader.count, MPI_INT, reader.rank, tag_, comm_, receive++));
  for (const Neighbour &owner : owners_) {
    for (Index ghost = owner.first; ghost < owner.first + owner.count; ++ghost)
      wanted[ghost] = static_cast<int>(global[ghostOrdering.originalOf(ghost)] - ranges[owner.rank]);
    PetscCallMPI(MPI_Isend(&wanted[owner.first], owner.count, MPI_INT, owner.rank, tag_, comm_, send++));
  }
  PetscCall(end());
  PetscCall(flush());
  for (std::int32_t &row : sentRows_) row = static_cast<std::int32_t>(ordering.positionOf(row));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::Buffer::wait()
{
  PetscFunctionBegin;
  if (!requests.empty()) PetscCallMPI(MPI_Waitall(static_cast<PetscMPIInt>(requests.size()), requests.data(), MPI_STATUSES_IGNORE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::begin(const Scalar *vector)
{
  PetscFunctionBegin;
  std::swap(outgoing_[0], outgoing_[1]);
  PetscCall(outgoing_[0].wait());
  Scalar      *values = outgoing_[0].values.data();
  MPI_Request *send = outgoing_[0].requests.data(), *receive = ghosts_.requests.data();
  pack(sentRows_, vector, values);
  for (const Neighbour &reader : readers_)
    PetscCallMPI(MPI_Isend(values + reader.first, reader.count, MPIU_SCALAR, reader.rank, tag_, comm_, send++));
  for (const Neighbour &owner : owners_)
    PetscCallMPI(MPI_Irecv(&ghosts_.values[owner.first], owner.count, MPIU_SCALAR, owner.rank, tag_, comm_, receive++));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::end()
{
  return ghosts_.wait();
}

PetscErrorCode Halo::flush()
{
  PetscFunctionBegin;
  for (Buffer &buffer : outgoing_) PetscCall(buffer.wait());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
