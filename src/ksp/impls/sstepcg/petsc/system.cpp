#include "system.hpp"

#include <petsc/private/vecimpl.h>

#include <algorithm>
#include <cstdint>

namespace sstepcg {
namespace {

// A nest's own mdot_local() is global, so this descends to its leaves.
PetscErrorCode nestedDots(Vec x, int count, const Vec y[], Scalar *result)
{
  PetscInt parts;
  Vec     *xParts, *yParts;

  PetscFunctionBegin;
  PetscCall(VecNestGetSubVecs(x, &parts, &xParts));
  for (int i = 0; i < count; ++i) {
    PetscCall(VecNestGetSubVecs(y[i], nullptr, &yParts));
    result[i] = 0;
    for (PetscInt part = 0; part < parts; ++part) {
      Scalar share;
      PetscCall(localDots(xParts[part], 1, &yParts[part], &share));
      result[i] += share;
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

Real System::rowsOfARank() const
{
  PetscMPIInt ranks = 1;
  (void)MPI_Comm_size(comm(), &ranks);
  return static_cast<Real>(order) / ranks;
}

PetscErrorCode System::multiply(Vec in, Vec out) const
{
  ++counts[KSP_SSTEPCG_COUNT_MATMULTS];
  return traps.lend([&] { return KSP_MatMult(ksp, A, in, out); });
}

PetscErrorCode System::precondition(Vec in, Vec out) const
{
  if (!identityPC) ++counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
  return traps.lend([&] {
    if (!deferNullSpace) return KSP_PCApply(ksp, in, out);
    return ksp->transpose_solve ? PCApplyTranspose(ksp->pc, in, out) : PCApply(ksp->pc, in, out);
  });
}

PetscErrorCode System::askProduct(Vec in, Vec out) const
{
  return agenda.shared ? agenda.await(Agenda::Product{{this, in, out}}) : multiply(in, out);
}

PetscErrorCode System::askApplication(Vec in, Vec out) const
{
  return agenda.shared ? agenda.await(Agenda::Application{{this, in, out}}) : precondition(in, out);
}

PetscErrorCode System::residual(Vec solution, Vec r) const
{
  const Scalar *given;
  Scalar       *values;

  PetscFunctionBegin;
  PetscCall(multiply(solution, r));
  PetscCall(VecAYPX(r, -1.0, b()));
  if (!rowsSolved) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetArrayRead(b(), &given));
  PetscCall(VecGetArray(r, &values));
  for (const PetscInt row : solvedRows)
    if (PetscAbsScalar(values[row]) <= 4 * kEpsilon * PetscAbsScalar(given[row])) values[row] = 0; // what b / d * d rounds to
  PetscCall(VecRestoreArray(r, &values));
  PetscCall(VecRestoreArrayRead(b(), &given));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool worksOnHost(Vec vector)
{
  return !vector->ops->getarrayandmemtype;
}

bool sameKind(Vec one, Vec other)
{
  return hasType(one, object(other)->type_name) && worksOnHost(one) == worksOnHost(other) && one->map->n == other->map->n;
}

PetscErrorCode fillWithNoise(Vec vector, unsigned seed)
{
  PetscInt begin, end;
  Scalar  *values;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(vector, &begin, &end));
  PetscCall(VecGetArray(vector, &values));
  for (PetscInt row = begin; row < end; ++row) {
    std::uint64_t bits = (std::uint64_t{seed} << 48) + row + 1;
    for (int round = 0; round < 3; ++round) bits = (bits ^ bits >> 31) * 0x9e3779b97f4a7c15;
    const Real value    = static_cast<Real>(static_cast<std::int32_t>(bits >> 32)) / Real(0x1p31);
    values[row - begin] = value + (value < 0 ? Real(-0.5) : Real(0.5));
  }
  PetscCall(VecRestoreArray(vector, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode zeroEntries(Vec vector, const std::vector<PetscInt> &rows)
{
  Scalar *values;

  PetscFunctionBegin;
  PetscCall(VecGetArray(vector, &values));
  for (const PetscInt row : rows) values[row] = 0;
  PetscCall(VecRestoreArray(vector, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode localOneNorm(Vec x, Scalar *result)
{
  Real norm;

  PetscFunctionBegin;
  PetscUseTypeMethod(x, norm_local, NORM_1, &norm);
  *result = norm;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode localDots(Vec x, int count, const Vec y[], Scalar *result)
{
  PetscBool nest;

  PetscFunctionBegin;
  if (!count) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscObjectTypeCompare(object(x), VECNEST, &nest));
  if (nest) PetscCall(nestedDots(x, count, y, result));
  else if (x->ops->dot_local && (count == 1 || hasType(x, VECSEQ, VECMPI)))
    // From PETSc 3.21, their joint product calls GEMV wherever two arrays happen to be neighbours, so its bits depend on the heap.
    for (int k = 0; k < count; ++k) PetscCall(x->ops->dot_local(x, y[k], result + k));
  else if (x->ops->mdot_local) PetscCall(x->ops->mdot_local(x, count, y, result));
  else { // a type with global products only: the first rank contributes the whole sum
    PetscMPIInt rank;
    PetscCall(VecMDot(x, count, y, result));
    PetscCallMPI(MPI_Comm_rank(PetscObjectComm(object(x)), &rank));
    if (rank) std::fill_n(result, count, Scalar(0));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
