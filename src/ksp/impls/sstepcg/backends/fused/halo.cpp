#include "halo.hpp"

#include <algorithm>

namespace sstepcg {

PetscErrorCode Halo::setUp(Mat A, const AijRows &rows, const Ordering &ghostOrdering)
{
  std::vector<PetscInt> places(ghostOrdering.position.begin(), ghostOrdering.position.end());
  PetscLayout           layout;
  const PetscInt       *degree;

  PetscFunctionBegin;
  sf_.reset();
  sentRows_.clear();
  if (!rows.parallel) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetLayouts(A, nullptr, &layout));
  PetscCall(PetscSFCreate(PetscObjectComm(object(A)), sf_.put()));
  PetscCall(
      PetscSFSetGraphLayout(sf_, layout, rows.halo.columns, places.empty() ? nullptr : places.data(), PETSC_COPY_VALUES, rows.haloColumns));
  PetscCall(PetscSFSetUp(sf_));
  PetscCall(PetscSFComputeDegreeBegin(sf_, &degree));
  PetscCall(PetscSFComputeDegreeEnd(sf_, &degree));
  for (PetscInt row = 0; row < rows.local.rows; ++row)
    if (degree[row]) sentRows_.push_back(row);
  outgoing_.resize(rows.local.rows);
  ghosts_.resize(rows.halo.columns);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::begin(const Scalar *vector, const Ordering &ordering)
{
  PetscFunctionBegin;
  for (const PetscInt row : sentRows_) outgoing_[row] = vector[ordering.positionOf(row)];
  if (sf_)
    PetscCall(PetscSFBcastWithMemTypeBegin(sf_, MPIU_SCALAR, PETSC_MEMTYPE_HOST, outgoing_.data(), PETSC_MEMTYPE_HOST, ghosts_.data(),
                                           MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Halo::end()
{
  PetscFunctionBegin;
  if (sf_) PetscCall(PetscSFBcastEnd(sf_, MPIU_SCALAR, outgoing_.data(), ghosts_.data(), MPI_REPLACE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
