#include "ordering.hpp"

#include "compat.hpp"

#include <algorithm>

namespace sstepcg {

void gatherEntries(const std::int32_t *places, std::size_t count, const Scalar *from, Scalar *to)
{
  constexpr std::size_t kAhead   = 64;
  constexpr std::size_t kInCache = 4096;
  const std::size_t     far      = count > kInCache ? count - kAhead : 0;
  for (std::size_t i = 0; i < far; ++i) {
    __builtin_prefetch(from + places[i + kAhead]);
    to[i] = from[places[i]];
  }
  for (std::size_t i = far; i < count; ++i) to[i] = from[places[i]];
}

Ordering::Ordering(std::vector<std::int32_t> originals) : original(std::move(originals)), position(original.size())
{
  for (std::size_t row = 0; row < original.size(); ++row) position[original[row]] = static_cast<std::int32_t>(row);
}

PetscErrorCode Ordering::read(Vec from, Scalar *to) const
{
  const Scalar *values;
  PetscInt      rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(from, &rows));
  PetscCall(VecGetArrayRead(from, &values));
  if (natural()) std::copy_n(values, rows, to);
  else gatherEntries(original, values, to);
  PetscCall(VecRestoreArrayRead(from, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Ordering::write(const Scalar *from, Vec to) const
{
  Scalar  *values;
  PetscInt rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(to, &rows));
  PetscCall(VecGetArrayWrite(to, &values));
  if (natural()) std::copy_n(from, rows, values);
  else gatherEntries(position, from, values);
  PetscCall(VecRestoreArrayWrite(to, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
