#include "halo.hpp"

namespace sstepcg {

PetscErrorCode Halo::connect(Mat A, const std::vector<PetscInt> &wanted)
{
  PetscLayout layout;

  PetscFunctionBegin;
  PetscCall(MatGetLayouts(A, nullptr, &layout));
  sf_.reset();
  PetscCall(PetscSFCreate(PetscObjectComm(object(A)), sf_.put()));
  PetscCall(PetscSFSetGraphLayout(sf_, layout, static_cast<PetscInt>(wanted.size()), nullptr, PETSC_COPY_VALUES, wanted.data()));
  PetscCall(PetscSFSetUp(sf_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The exchange goes straight from the owner's order to the reader's, so each ghost first learns its owner's position.
PetscErrorCode Halo::setUp(Mat A, const AijRows &rows, const Ordering &ordering, const Ordering &ghostOrdering, bool anyReordered)
{
  std::vector<PetscInt> wanted(rows.haloColumns, rows.haloColumns + rows.halo.columns);
  const PetscInt       *degree;

  PetscFunctionBegin;
  sf_.reset();
  sentRows_.clear();
  if (!rows.parallel) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(connect(A, wanted));
  if (anyReordered) {
    std::vector<PetscInt> positions(rows.local.rows), received(wanted.size());
    PetscInt              first;
    PetscCall(MatGetOwnershipRange(A, &first, nullptr));
    for (PetscInt row = 0; row < rows.local.rows; ++row) positions[row] = first + static_cast<PetscInt>(ordering.positionOf(row));
    PetscCall(PetscSFBcastBegin(sf_, MPIU_INT, positions.data(), received.data(), MPI_REPLACE));
    PetscCall(PetscSFBcastEnd(sf_, MPIU_INT, positions.data(), received.data(), MPI_REPLACE));
    for (PetscInt ghost = 0; ghost < rows.halo.columns; ++ghost) wanted[ghostOrdering.positionOf(ghost)] = received[ghost];
    PetscCall(connect(A, wanted));
  }
  PetscCall(PetscSFComputeDegreeBegin(sf_, &degree));
  PetscCall(PetscSFComputeDegreeEnd(sf_, &degree));
  for (Index row = 0; row < rows.local.rows; ++row)
    if (degree[row]) sentRows_.push_back(row);
  ghosts_.resize(rows.halo.columns);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::begin(const Scalar *vector)
{
  PetscFunctionBegin;
  if (sf_)
    PetscCall(PetscSFBcastWithMemTypeBegin(sf_, MPIU_SCALAR, PETSC_MEMTYPE_HOST, vector, PETSC_MEMTYPE_HOST, ghosts_.data(), MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::end(const Scalar *vector)
{
  PetscFunctionBegin;
  if (sf_) PetscCall(PetscSFBcastEnd(sf_, MPIU_SCALAR, vector, ghosts_.data(), MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
