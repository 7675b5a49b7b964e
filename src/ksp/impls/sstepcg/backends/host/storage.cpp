#include "storage.hpp"

#include "petsc/private.hpp"

namespace sstepcg {
namespace {

// Gives a vector, and its local form if it has ghosts, an array that it does not own, and frees any that it did
PetscErrorCode lendArray(Vec vector, Scalar *array)
{
  Vec local;

  PetscFunctionBegin;
  PetscCall(VecGhostGetLocalForm(vector, &local));
  if (local && local != vector) PetscCall(VecReplaceArray(local, nullptr));
  PetscCall(VecGhostRestoreLocalForm(vector, &local));
  PetscCall(VecReplaceArray(vector, nullptr));
  if (array) PetscCall(VecPlaceArray(vector, array));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode giveCopy(Vec vector, const Scalar *array, Index length)
{
  Scalar *copy;
  Vec     local;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(length, &copy));
  std::copy_n(array, length, copy);
  PetscCall(lendArray(vector, nullptr));
  PetscCall(VecGhostGetLocalForm(vector, &local));
  if (local && local != vector) PetscCall(VecPlaceArray(local, copy));
  PetscCall(VecGhostRestoreLocalForm(vector, &local));
  PetscCall(VecReplaceArray(vector, copy));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

void Storage::reserve(Index length, int count)
{
  // Columns a multiple of kCacheWay apart would compete for one set of the first-level cache. Long ones start kStagger after such a multiple.
  // For short ones that padding would be most of their memory, and an odd number of slices spreads them over the sets too.
  constexpr Index kCacheWay = 4096 / sizeof(Scalar), kLong = 4 * kCacheWay, kStagger = Index{3} * kSliceRows;

  length_ = length;
  stride_ = roundUp(length, length > kLong ? kCacheWay : Index{2} * kSliceRows) + kStagger;
  entries_.reserve(stride_ * (count + 1));
  used_.assign(count, false);
}

PetscErrorCode Storage::createColumns(Vec model, std::vector<OwnedVec> &columns) const
{
  const int count = static_cast<int>(used_.size());

  PetscFunctionBegin;
  columns.resize(count);
  for (int j = 0; j < count; ++j) {
    PetscCall(VecDuplicate(model, columns[j].put()));
    PetscCall(allowReplaceArray(columns[j]));
    PetscCall(lendArray(columns[j], array(j)));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Storage::abandon(std::vector<OwnedVec> &columns) const
{
  for (int j = 0; j < static_cast<int>(columns.size()); ++j)
    if (Vec column = columns[j]; column && object(column)->refct > 1) (void)giveCopy(column, array(j), length_);
  columns.clear();
}

void Storage::use(int index)
{
  if (used_[index]) return;
  entries_.prepare(index * stride_, stride_);
  used_[index] = true;
  clear(index);
}

void Storage::clear(int index) const
{
  if (used_[index]) std::fill_n(array(index), stride_, Scalar(0));
}

PetscErrorCode Storage::reclaim(int index, Vec column) const
{
  const Scalar *values;
  PetscInt      rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(column, &rows));
  PetscCall(VecGetArrayRead(column, &values));
  const bool replaced = values != array(index);
  if (replaced) std::copy_n(values, rows, array(index));
  PetscCall(VecRestoreArrayRead(column, &values));
  if (!replaced) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecResetArray(column)); // in case it was only placed
  PetscCall(lendArray(column, array(index)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
