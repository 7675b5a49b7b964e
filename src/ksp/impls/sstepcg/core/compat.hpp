// The differences between the supported PETSc releases in their public interface. petsc/private.hpp has the others.
#pragma once

#include <petscksp.h>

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

#if PETSC_VERSION_LT(3, 21, 0) // exported, but not declared
PETSC_EXTERN PetscErrorCode MatMPISELLGetSeqSELL(Mat, Mat *, Mat *, const PetscInt *[]);
#endif

namespace sstepcg {

#if PETSC_VERSION_LT(3, 23, 0)
using OptionItems = PetscOptionItems *;
#else
using OptionItems = PetscOptionItems;
#endif

// The number of ranks that a star forest reports
#if PETSC_VERSION_LT(3, 22, 0)
using RankCount = PetscInt;
#else
using RankCount = PetscMPIInt;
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

// Whether a matrix on a device can give its arrays. Before 3.26, cuSPARSE's had 32-bit indices in any build.
constexpr bool kDeviceGivesPetscInts = PETSC_VERSION_GE(3, 26, 0) || sizeof(PetscInt) == sizeof(int);

// The preconditioner's failure on this rank alone
inline PetscErrorCode getLocalFailure(PC pc, PCFailedReason *reason)
{
#if PETSC_VERSION_GE(3, 22, 0)
  return PCGetFailedReason(pc, reason);
#else
  return PCGetFailedReasonRank(pc, reason);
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
