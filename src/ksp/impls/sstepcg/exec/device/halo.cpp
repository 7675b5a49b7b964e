#include "halo.hpp"

#include <set>

namespace sstepcg {
namespace {

constexpr PetscMemType kMemory = PETSC_MEMTYPE_CUDA;

} // namespace

DeviceHalo::~DeviceHalo()
{
  forest_.reset();
  for (MPI_Datatype &unit : units_)
    if (unit != MPIU_SCALAR) (void)MPI_Type_free(&unit);
}

PetscErrorCode DeviceHalo::setUp(const Rows &rows, const Ordering &, const Ordering &, bool *complete)
{
  Owned<PetscLayout, PetscLayoutDestroy> owners;

  PetscFunctionBegin;
  *complete = *complete && fitsInMemory([&] { device_.allocate(ghosts_, rows.halo.columns); });
  PetscCall(PetscLayoutCreateFromSizes(rows.comm, rows.local.columns, PETSC_DETERMINE, 1, owners.put()));
  PetscCall(PetscSFCreate(rows.comm, forest_.put()));
  PetscCall(PetscSFSetGraphLayout(forest_, owners, *complete ? rows.halo.columns : 0, nullptr, PETSC_COPY_VALUES, rows.haloColumns));
  PetscCall(PetscSFSetUp(forest_));
  for (int bits = 1; bits <= kBreadthBits; ++bits) {
    PetscCallMPI(MPI_Type_contiguous(1 << bits, MPIU_SCALAR, &units_[bits]));
    PetscCallMPI(MPI_Type_commit(&units_[bits]));
  }
  PetscCall(whileFitting(complete, [this] { return listSentRows(); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceHalo::listSentRows()
{
  RankCount       readers;
  const PetscInt *starts, *rows;

  PetscFunctionBegin;
  PetscCall(PetscSFGetLeafRanks(forest_, &readers, nullptr, &starts, &rows));
  const std::set<std::int32_t>    distinct(rows, rows + (readers ? starts[readers] : 0));
  const std::vector<std::int32_t> list(distinct.begin(), distinct.end());
  device_.allocateBytes(sentRows_, list.size() * sizeof(std::int32_t));
  PetscCall(device_.upload(list.data(), sentRows_.data(), sentRows_.size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceHalo::begin(const Scalar *vector)
{
  PetscFunctionBegin;
  PetscCall(drain());
  PetscCall(PetscSFBcastWithMemTypeBegin(forest_, unit(), kMemory, sent_ = vector, kMemory, ghosts(), MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceHalo::begin(const device::Separate<Native> &vectors, Scalar *space)
{
  device_.interleave(static_cast<Index>(sentRows_.size / sizeof(std::int32_t)), sentRows_.data<std::int32_t>(), vectors, space, false);
  return begin(space);
}

PetscErrorCode DeviceHalo::end()
{
  PetscFunctionBegin;
  PetscCall(device_.flush());
  PetscCall(PetscSFBcastEnd(forest_, unit(), sent_, ghosts(), MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceHalo::addToOwners(Scalar *vector, const std::function<void()> &meanwhile)
{
  PetscFunctionBegin;
  PetscCall(drain());
  PetscCall(PetscSFReduceWithMemTypeBegin(forest_, unit(), kMemory, ghosts(), kMemory, vector, MPIU_SUM));
  meanwhile(); // no ghost is this rank's own, so that nothing has been added yet
  PetscCall(device_.flush());
  PetscCall(PetscSFReduceEnd(forest_, unit(), ghosts(), vector, MPIU_SUM));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Without the wait, an older PETSc might overwrite the ghosts that the product before still reads.
PetscErrorCode DeviceHalo::drain()
{
  PetscFunctionBegin;
  PetscCall(device_.flush());
  if (kScatterRacesTheStream) PetscCall(waitForDevice());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
