// The private struct of a KSP, which the layers above need in order to be a KSP type, and what they need of PETSc's other private structs.
// Only files in this folder include PETSc's or hypre's private headers.
#pragma once

#include "core/support.hpp"

#include <petsc/private/kspimpl.h>

#if PETSC_VERSION_LT(3, 20, 0)
  #define PetscAssertPointer PetscValidPointer
#endif

namespace sstepcg {

// The reason that KSPCG gives for a direction of the wrong curvature
inline KSPConvergedReason negativeCurvatureReason([[maybe_unused]] KSP ksp)
{
#if PETSC_VERSION_GE(3, 19, 0)
  if (ksp->converged_neg_curve) return KSP_CONVERGED_NEG_CURVE;
#endif
  return KSP_DIVERGED_INDEFINITE_MAT;
}

inline PetscInt minimumIterations([[maybe_unused]] KSP ksp)
{
#if PETSC_VERSION_GE(3, 20, 0)
  return ksp->min_it;
#else
  return 0;
#endif
}

// Whether a new sequential vector gets its array from the shared memory of PETSc's linear solver server
inline bool vectorsUseSharedMemory()
{
#if PETSC_VERSION_GE(3, 22, 0)
  return PCMPIServerActive && PCMPIServerUseShmget && !PCMPIServerInSolve;
#else
  return false;
#endif
}

// A matrix's state, from the record of it that a preconditioner makes in its set-up
template <class Record>
PetscObjectState recordedState(const Record &record)
{
#if PETSC_VERSION_GE(3, 26, 0)
  return record.state;
#else
  return record;
#endif
}

// Whether a null space is removed by a function of the program's
bool hasRemoveFunction(MatNullSpace space);

// Lets VecReplaceArray() work on a host vector. The first vector from VecDuplicateVecs() may refuse that call, as it holds the others'
// arrays, and its duplicates inherit the refusal without the reason.
PetscErrorCode allowReplaceArray(Vec vector);

// Whether the KSP's test at step 0 is PETSc's usual one, and will take the norm of b that its relative tolerance refers to
inline bool testsAgainstLoad(KSP ksp)
{
  return ksp->converged == KSPConvergedDefault && !ksp->guess_zero && ksp->normtype != KSP_NORM_NONE && ksp->cnvP &&
         !static_cast<KSPConvergedDefaultCtx *>(ksp->cnvP)->initialrtol;
}

// Asks that test, and gives it the norm of b, for which it would make a reduction of its own
PetscErrorCode testAgainstLoad(KSP ksp, PetscReal norm, PetscReal loadNorm);

} // namespace sstepcg
