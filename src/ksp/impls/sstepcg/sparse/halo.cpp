#include "halo.hpp"

#include "exchange.hpp"

namespace sstepcg {

PetscErrorCode Halo::setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder)
{
  const PetscInt          *ranges;
  std::vector<PetscMPIInt> owner(rows.halo.columns);
  Lists<std::int32_t>      wanted, asked;
  PetscMPIInt              size, count = 0;

  PetscFunctionBegin;
  // A reference and a tag of its own, since this may outlive the matrix
  PetscCall(PetscCommDuplicate(PetscObjectComm(object(rows.matrix)), &comm_, &tag_));
  PetscCallMPI(MPI_Comm_size(comm_, &size));
  PetscCall(MatGetOwnershipRangesColumn(rows.matrix, &ranges));
  for (Index ghost = 0; ghost < rows.halo.columns; ++ghost)
    owner[ghost] = static_cast<PetscMPIInt>(std::upper_bound(ranges, ranges + size, rows.haloColumns[ghost]) - ranges - 1);
  ghostOrder_ = firstUseOrdering(rows.halo, rowOrder, owner);

  // Each rank tells the owners which of their entries it wants, and in what order.
  for (Index place = 0; place < rows.halo.columns; ++place) {
    const Index ghost = ghostOrder_.originalOf(place);
    wanted[owner[ghost]].push_back(static_cast<std::int32_t>(rows.haloColumns[ghost] - ranges[owner[ghost]]));
  }
  PetscCall(exchangeLists(comm_, wanted, asked));
  for (const auto &[rank, list] : wanted) {
    owners_.push_back({rank, count, static_cast<PetscMPIInt>(list.size())});
    count += owners_.back().count;
  }
  for (const auto &[rank, list] : asked) {
    readers_.push_back({rank, static_cast<PetscMPIInt>(sent_.size()), static_cast<PetscMPIInt>(list.size())});
    for (const std::int32_t entry : list) sent_.push_back(static_cast<std::int32_t>(columnOrder.positionOf(entry)));
  }
  ghosts_ = {std::vector<Scalar>(roundUpToSlices(count)), std::vector<MPI_Request>(owners_.size(), MPI_REQUEST_NULL)};
  outgoing_.fill({std::vector<Scalar>(sent_.size()), std::vector<MPI_Request>(readers_.size(), MPI_REQUEST_NULL)});
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::Buffer::wait()
{
  PetscFunctionBegin;
  if (!requests.empty()) PetscCallMPI(MPI_Waitall(static_cast<PetscMPIInt>(requests.size()), requests.data(), MPI_STATUSES_IGNORE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::post(Buffer &from, const std::vector<Neighbour> &targets, Buffer &to, const std::vector<Neighbour> &sources) const
{
  MPI_Request *send = from.requests.data(), *receive = to.requests.data();

  PetscFunctionBegin;
  for (const Neighbour &target : targets)
    PetscCallMPI(MPI_Isend(&from.values[target.first], target.count, MPIU_SCALAR, target.rank, tag_, comm_, send++));
  for (const Neighbour &source : sources)
    PetscCallMPI(MPI_Irecv(&to.values[source.first], source.count, MPIU_SCALAR, source.rank, tag_, comm_, receive++));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::begin(const Scalar *vector)
{
  PetscFunctionBegin;
  std::swap(outgoing_[0], outgoing_[1]);
  PetscCall(outgoing_[0].wait());
  gatherEntries(sent_, vector, outgoing_[0].values.data());
  PetscCall(post(outgoing_[0], readers_, ghosts_, owners_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::flush()
{
  PetscFunctionBegin;
  for (Buffer &buffer : outgoing_) PetscCall(buffer.wait());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::beginAdding()
{
  return post(ghosts_, owners_, outgoing_[0], readers_);
}

PetscErrorCode Halo::endAdding(Scalar *vector)
{
  PetscFunctionBegin;
  PetscCall(outgoing_[0].wait());
  for (std::size_t i = 0; i < sent_.size(); ++i) vector[sent_[i]] += outgoing_[0].values[i];
  PetscCall(ghosts_.wait());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
