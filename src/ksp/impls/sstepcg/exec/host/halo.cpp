#include "halo.hpp"

#include "core/exchange.hpp"

namespace sstepcg {

// A reference and a tag of its own, since this may outlive the matrix
PetscErrorCode Halo::open(MPI_Comm comm)
{
  return PetscCommDuplicate(comm, &comm_, &tag_);
}

void Halo::connect(std::vector<Neighbour> owners, std::vector<Neighbour> readers, std::vector<std::int32_t> sent)
{
  owners_  = std::move(owners);
  readers_ = std::move(readers);
  sent_    = std::move(sent);
  ghosts_  = {std::vector<Scalar>(owners_.empty() ? 0 : roundUpToSlices(owners_.back().first + owners_.back().count)),
              std::vector<MPI_Request>(owners_.size(), MPI_REQUEST_NULL)};
  outgoing_.fill({std::vector<Scalar>(sent_.size()), std::vector<MPI_Request>(readers_.size(), MPI_REQUEST_NULL)});
}

// Each rank tells the owners which of their entries it wants, and in what order.
PetscErrorCode Halo::setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, bool *complete)
{
  const PetscInt     *ranges;
  Lists<std::int32_t> wanted, asked;
  PetscMPIInt         size;

  PetscFunctionBegin;
  PetscCall(open(PetscObjectComm(object(rows.matrix))));
  PetscCallMPI(MPI_Comm_size(comm_, &size));
  PetscCall(MatGetOwnershipRangesColumn(rows.matrix, &ranges));
  *complete = *complete && fitsInMemory([&] {
    std::vector<PetscMPIInt> owner(rows.halo.columns);
    for (Index ghost = 0; ghost < rows.halo.columns; ++ghost)
      owner[ghost] = static_cast<PetscMPIInt>(std::upper_bound(ranges, ranges + size, rows.haloColumns[ghost]) - ranges - 1);
    ghostOrder_ = firstUseOrdering(rows.halo, rowOrder, owner);
    for (Index place = 0; place < rows.halo.columns; ++place) {
      const Index ghost = ghostOrder_.originalOf(place);
      wanted[owner[ghost]].push_back(static_cast<std::int32_t>(rows.haloColumns[ghost] - ranges[owner[ghost]]));
    }
  });
  PetscCall(exchangeLists(comm_, wanted, asked, complete));
  *complete = *complete && fitsInMemory([&] {
    std::vector<Neighbour>    owners, readers;
    std::vector<std::int32_t> sent;
    for (const auto &[rank, list] : wanted)
      owners.push_back({rank, owners.empty() ? 0 : owners.back().first + owners.back().count, static_cast<PetscMPIInt>(list.size())});
    for (const auto &[rank, list] : asked) {
      readers.push_back({rank, static_cast<PetscMPIInt>(sent.size()), static_cast<PetscMPIInt>(list.size())});
      for (const std::int32_t entry : list) sent.push_back(static_cast<std::int32_t>(columnOrder.positionOf(entry)));
    }
    connect(std::move(owners), std::move(readers), std::move(sent));
  });
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::test(bool *ended)
{
  int done = 1;

  PetscFunctionBegin;
  if (!owners_.empty())
    PetscCallMPI(MPI_Testall(static_cast<PetscMPIInt>(owners_.size()), ghosts_.requests.data(), &done, MPI_STATUSES_IGNORE));
  *ended = done;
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
