#include "halo.hpp"

#include "core/exchange.hpp"

namespace sstepcg {

// It takes a reference to the communicator and a tag of its own, since it may outlive the matrix.
PetscErrorCode HostHalo::setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, bool *complete)
{
  PetscFunctionBegin;
  PetscCall(PetscCommDuplicate(rows.comm, &comm_, &tag_));
  if (rows.columnRanges) PetscCall(makePlan(rows, rowOrder, complete));
  *complete = *complete && fitsInMemory([&] {
    if (rows.plan) plan_ = *rows.plan;
    for (std::int32_t &entry : plan_.sent) entry = static_cast<std::int32_t>(columnOrder.positionOf(entry));
    executor_.allocate(ghosts_.values, roundUpToSlices(rows.halo.columns));
    ghosts_.requests.assign(plan_.owners.size(), MPI_REQUEST_NULL);
    for (Messages &buffer : outgoing_) {
      executor_.allocate(buffer.values, static_cast<Index>(plan_.sent.size()));
      buffer.requests.assign(plan_.readers.size(), MPI_REQUEST_NULL);
    }
  });
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Each rank tells the owners which of their entries it wants, and in what order.
PetscErrorCode HostHalo::makePlan(const Rows &rows, const Ordering &rowOrder, bool *complete)
{
  const PetscInt *const ranges = rows.columnRanges;
  Lists<std::int32_t>   wanted, asked;
  PetscMPIInt           size;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm_, &size));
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
    auto &[owners, readers, sent] = plan_;
    for (const auto &[rank, list] : wanted)
      owners.push_back({rank, owners.empty() ? 0 : owners.back().first + owners.back().count, static_cast<PetscMPIInt>(list.size())});
    for (const auto &[rank, list] : asked) {
      readers.push_back({rank, static_cast<PetscMPIInt>(sent.size()), static_cast<PetscMPIInt>(list.size())});
      sent.insert(sent.end(), list.begin(), list.end());
    }
  });
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::test(bool *ended)
{
  int done = 1;

  PetscFunctionBegin;
  if (!plan_.owners.empty())
    PetscCallMPI(MPI_Testall(static_cast<PetscMPIInt>(plan_.owners.size()), ghosts_.requests.data(), &done, MPI_STATUSES_IGNORE));
  *ended = done;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::Messages::wait()
{
  PetscFunctionBegin;
  if (!requests.empty()) PetscCallMPI(MPI_Waitall(static_cast<PetscMPIInt>(requests.size()), requests.data(), MPI_STATUSES_IGNORE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::post(Messages &from, const std::vector<Neighbour> &targets, Messages &to,
                              const std::vector<Neighbour> &sources) const
{
  MPI_Request *send = from.requests.data(), *receive = to.requests.data();
  const int    breadth = executor_.breadth();

  PetscFunctionBegin;
  for (const Neighbour &target : targets)
    PetscCallMPI(MPI_Isend(executor_.rowOf(from.values.data(), target.first), target.count * breadth, MPIU_SCALAR, target.rank, tag_, comm_,
                           send++));
  for (const Neighbour &source : sources)
    PetscCallMPI(MPI_Irecv(executor_.rowOf(to.values.data(), source.first), source.count * breadth, MPIU_SCALAR, source.rank, tag_, comm_,
                           receive++));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::begin(const Scalar *vector)
{
  PetscFunctionBegin;
  if (std::exchange(skips_, false)) PetscFunctionReturn(PETSC_SUCCESS);
  std::swap(outgoing_[0], outgoing_[1]);
  PetscCall(outgoing_[0].wait());
  gatherEntries(plan_.sent, vector, outgoing_[0].values.data(), executor_.breadth());
  PetscCall(post(outgoing_[0], plan_.readers, ghosts_, plan_.owners));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::flush()
{
  PetscFunctionBegin;
  for (Messages &buffer : outgoing_) PetscCall(buffer.wait());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostHalo::addToOwners(Scalar *vector, const std::function<void()> &meanwhile)
{
  PetscFunctionBegin;
  PetscCall(post(ghosts_, plan_.owners, outgoing_[0], plan_.readers));
  meanwhile();
  PetscCall(outgoing_[0].wait());
  executor_.scatterAdd(static_cast<Index>(plan_.sent.size()), plan_.sent.data(), outgoing_[0].values.data(), vector);
  PetscCall(ghosts_.wait());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
