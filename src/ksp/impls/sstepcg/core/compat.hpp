// Every difference between the supported PETSc releases.
#pragma once

#include <petsc/private/kspimpl.h>

#if PETSC_VERSION_LT(3, 18, 0)
  #error "KSPSSTEPCG needs PETSc 3.18 or newer"
#endif

#if !PETSC_VERSION_RELEASE
  #error "KSPSSTEPCG needs a release of PETSc: its development branches change private structures under the same version number"
#endif

#if !defined(PETSC_USE_REAL_DOUBLE)
  #error "KSPSSTEPCG needs a PETSc in double precision, for which its bounds on rounding are made"
#endif

#if PETSC_VERSION_LT(3, 19, 0)
  #define PETSC_SUCCESS 0
#endif

#if PETSC_VERSION_LT(3, 20, 0)
  #define PetscAssertPointer PetscValidPointer
#endif

#if PETSC_VERSION_LT(3, 21, 0) // exported, but not declared
PETSC_EXTERN PetscErrorCode MatMPISELLGetSeqSELL(Mat, Mat *, Mat *, const PetscInt *[]);
#endif

#if defined(SSTEPCG_HAVE_CUDA)
  #include <petscdevice_cuda.h>
#endif

namespace sstepcg {

#if PETSC_VERSION_LT(3, 23, 0)
using OptionItems = PetscOptionItems *;
#else
using OptionItems = PetscOptionItems;
#endif

// The function that MatSetOperation() takes
#if PETSC_VERSION_LT(3, 24, 0)
using Operation = void (*)();
#else
using Operation = PetscErrorCodeFn *;
#endif

// Whether KSPCG has a trust region. TAO takes the presence of the method for that ability.
constexpr bool kCGHasRadius = PETSC_VERSION_GE(3, 19, 0);

// Whether, with GPU-aware MPI, a scatter posts its receives before it has waited for the stream
constexpr bool kScatterRacesTheStream = PETSC_VERSION_LT(3, 21, 3);

// The integers of an aijcusparse matrix on the device
#if PETSC_VERSION_GE(3, 26, 0)
using CusparseIndex = PetscInt;
#else
using CusparseIndex = int;
#endif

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

// The preconditioner's failure on this rank alone
inline PetscErrorCode getLocalFailure(PC pc, PCFailedReason *reason)
{
#if PETSC_VERSION_GE(3, 22, 0)
  return PCGetFailedReason(pc, reason);
#else
  return PCGetFailedReasonRank(pc, reason);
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

// Whether PCSetDiagonalScale() is in force
inline PetscErrorCode hasDiagonalScale([[maybe_unused]] PC pc, PetscBool *scaled)
{
#if PETSC_VERSION_LT(3, 26, 0)
  return PCGetDiagonalScale(pc, scaled);
#else
  *scaled = PETSC_FALSE;
  return PETSC_SUCCESS;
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

// The factor of Jacobi's l1 variant
inline PetscErrorCode getJacobiScale([[maybe_unused]] PC pc, PetscReal *scale)
{
#if PETSC_VERSION_GE(3, 21, 0)
  return PCJacobiGetRowl1Scale(pc, scale);
#else
  *scale = 0;
  return PETSC_SUCCESS;
#endif
}

// A debug build keeps a stack of the functions that have begun, which an exception passes by.
#if defined(PETSC_USE_DEBUG) && !defined(PETSC_HAVE_THREADSAFETY)
inline int stackDepth()
{
  return petscstack.currentsize;
}
inline void unwindStack(int depth)
{
  petscstack.currentsize = depth;
}
#else
inline int stackDepth()
{
  return 0;
}
inline void unwindStack(int) {}
#endif

// Gives back a viewer from PetscOptionsViewer()
inline PetscErrorCode releaseOptionsViewer(PetscViewer *viewer)
{
#if PETSC_VERSION_GE(3, 21, 0) && PETSC_VERSION_LT(3, 22, 0)
  return PetscOptionsRestoreViewer(viewer);
#else
  return PetscViewerDestroy(viewer);
#endif
}

} // namespace sstepcg
