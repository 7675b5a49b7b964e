#include "system.hpp"

#include <petsc/private/vecimpl.h>

#include <algorithm>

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

PetscErrorCode localDots(Vec x, int count, const Vec y[], Scalar *result)
{
  PetscBool nest;

  PetscFunctionBegin;
  if (!count) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscObjectTypeCompare(object(x), VECNEST, &nest));
  if (nest) PetscCall(nestedDots(x, count, y, result));
  else if (count == 1 && x->ops->dot_local) PetscCall(x->ops->dot_local(x, y[0], result));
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
