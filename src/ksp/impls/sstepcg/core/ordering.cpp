#include "ordering.hpp"

#include "compat.hpp"
#include "interleaved.hpp"

#include <algorithm>

namespace sstepcg {

void gatherEntries(const std::int32_t *places, std::size_t count, const Scalar *from, Scalar *to, int breadth)
{
  constexpr std::size_t kAhead   = 64;
  constexpr std::size_t kInCache = 4096;
  const std::size_t     far      = count > kInCache ? count - kAhead : 0;
  withBreadth(breadth, [=](auto zero) {
    const auto *const source = asRows<decltype(zero)>(from);
    auto *const       target = asRows<decltype(zero)>(to);
    for (std::size_t i = 0; i < far; ++i) {
      __builtin_prefetch(source + places[i + kAhead]);
      target[i] = source[places[i]];
    }
    for (std::size_t i = far; i < count; ++i) target[i] = source[places[i]];
  });
}

Ordering::Ordering(std::vector<std::int32_t> originals) : original(std::move(originals)), position(original.size())
{
  for (std::size_t row = 0; row < original.size(); ++row) position[original[row]] = static_cast<std::int32_t>(row);
}

PetscErrorCode Ordering::read(Vec from, Scalar *to, Index stride) const
{
  const Scalar *values;
  PetscInt      rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(from, &rows));
  PetscCall(VecGetArrayRead(from, &values));
  if (stride > 1)
    for (Index row = 0; row < rows; ++row) to[row * stride] = values[originalOf(row)];
  else if (natural()) std::copy_n(values, rows, to);
  else gatherEntries(original, values, to);
  PetscCall(VecRestoreArrayRead(from, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Ordering::write(const Scalar *from, Vec to, Index stride) const
{
  Scalar  *values;
  PetscInt rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(to, &rows));
  PetscCall(VecGetArrayWrite(to, &values));
  if (stride > 1)
    for (Index row = 0; row < rows; ++row) values[originalOf(row)] = from[row * stride];
  else if (natural()) std::copy_n(from, rows, values);
  else gatherEntries(position, from, values);
  PetscCall(VecRestoreArrayWrite(to, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
