// The comparison of a fast form with PETSc's own operator. No scaling of the rows and columns, of A or of Pmat, changes its verdict.
#pragma once

#include "operator.hpp"

namespace sstepcg {

enum class Compared {
  kProduct,       // with MatMult()
  kPreconditioner // with PCApply(), apart from a null space
};

// The arrays of a comparison, which are made before the ranks agree that they have the memory
struct VerificationSpace {
  AlignedArray<Real>   weight;
  AlignedArray<Scalar> in, out;

  void allocate(Index rows);
};

// Collective. Says whether this rank's rows agree. A rank may give a null form, if that does not communicate, and then they do not.
PetscErrorCode verify(Compared what, Operator *form, const Space &space, const VerificationSpace &arrays, bool *agrees);

// The same for a form on PETSc's vectors like `model`, of any type, and with no null space
PetscErrorCode verify(Compared what, const System &system, Vec model, const std::function<PetscErrorCode(Vec, Vec)> &form, bool *agrees);

} // namespace sstepcg
