! The Fortran interface of KSPSSTEPCG: the names of sstepcg.h, each with a last argument for the error code.
#include <petsc/finclude/petscksp.h>
module sstepcg
  use, intrinsic :: iso_c_binding, only: c_int, c_intptr_t
  use petscksp
  implicit none
  private

  character(len=*), parameter, public :: KSPSSTEPCG = 'sstepcg'
  PetscInt, parameter, public :: KSP_SSTEPCG_MAX_S = 16

  PetscEnum, parameter, public :: KSP_SSTEPCG_GRAM_FGS = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_GRAM_CHOLESKY = 1

  PetscEnum, parameter, public :: KSP_SSTEPCG_ESTIMATOR_RITZ = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_ESTIMATOR_POWER = 1

  PetscEnum, parameter, public :: KSP_SSTEPCG_BACKEND_AUTO = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_BACKEND_VEC = 1
  PetscEnum, parameter, public :: KSP_SSTEPCG_BACKEND_HOST = 2
  PetscEnum, parameter, public :: KSP_SSTEPCG_BACKEND_CUDA = 3
  PetscEnum, parameter, public :: KSP_SSTEPCG_BACKEND_CUBLAS = 4

  PetscEnum, parameter, public :: KSP_SSTEPCG_SIMD_AUTO = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_SIMD_BASELINE = 1
  PetscEnum, parameter, public :: KSP_SSTEPCG_SIMD_AVX2 = 2
  PetscEnum, parameter, public :: KSP_SSTEPCG_SIMD_AVX512 = 3

  PetscEnum, parameter, public :: KSP_SSTEPCG_FUSED_AUTO = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_FUSED_ON = 1
  PetscEnum, parameter, public :: KSP_SSTEPCG_FUSED_OFF = 2

  PetscEnum, parameter, public :: KSP_SSTEPCG_PC_STORAGE_DOUBLE = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_PC_STORAGE_SINGLE = 1

  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_BLOCKS = 0
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_REDUCTIONS = 1
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_MATMULTS = 2
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_PCAPPLIES = 3
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_FUSED_BLOCKS = 4
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_ANALYSES = 5
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_SHORTENINGS = 6
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_PLAIN_STEPS = 7
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_REPLACEMENTS = 8
  PetscEnum, parameter, public :: KSP_SSTEPCG_COUNT_FINAL_S = 9

  public :: KSPSStepCGRegister, KSPSStepCGSetS, KSPSStepCGSetAutoS
  public :: KSPSStepCGSetAdaptive, KSPSStepCGSetResidualReplacement, KSPSStepCGSetGramSolver
  public :: KSPSStepCGSetGramSweeps, KSPSStepCGSetGramTolerance, KSPSStepCGSetEstimator
  public :: KSPSStepCGSetBackend, KSPSStepCGSetSIMD, KSPSStepCGSetFused, KSPSStepCGSetCacheSize, KSPSStepCGSetPCStorage
  public :: KSPSStepCGSetEigenvalues, KSPSStepCGSetGramMonitor, KSPSStepCGGetCount, KSPSStepCGSetMaxMemory
  public :: KSPSStepCGSetReproducible, KSPSStepCGGetReproducible

  abstract interface
    integer(c_int) function set_integer(ksp, value) bind(C)
      import
      integer(c_intptr_t), value :: ksp
      PetscInt, value :: value
    end function
    integer(c_int) function set_choice(ksp, value) bind(C)
      import
      integer(c_intptr_t), value :: ksp
      integer(c_int), value :: value
    end function
    integer(c_int) function set_real(ksp, value) bind(C)
      import
      integer(c_intptr_t), value :: ksp
      PetscReal, value :: value
    end function
  end interface

  procedure(set_integer), bind(C, name='KSPSStepCGSetS') :: c_SetS
  procedure(set_choice), bind(C, name='KSPSStepCGSetAutoS') :: c_SetAutoS
  procedure(set_choice), bind(C, name='KSPSStepCGSetAdaptive') :: c_SetAdaptive
  procedure(set_choice), bind(C, name='KSPSStepCGSetResidualReplacement') :: c_SetResidualReplacement
  procedure(set_choice), bind(C, name='KSPSStepCGSetGramSolver') :: c_SetGramSolver
  procedure(set_integer), bind(C, name='KSPSStepCGSetGramSweeps') :: c_SetGramSweeps
  procedure(set_real), bind(C, name='KSPSStepCGSetGramTolerance') :: c_SetGramTolerance
  procedure(set_choice), bind(C, name='KSPSStepCGSetEstimator') :: c_SetEstimator
  procedure(set_choice), bind(C, name='KSPSStepCGSetBackend') :: c_SetBackend
  procedure(set_choice), bind(C, name='KSPSStepCGSetSIMD') :: c_SetSIMD
  procedure(set_choice), bind(C, name='KSPSStepCGSetFused') :: c_SetFused
  procedure(set_choice), bind(C, name='KSPSStepCGSetPCStorage') :: c_SetPCStorage
  procedure(set_real), bind(C, name='KSPSStepCGSetCacheSize') :: c_SetCacheSize
  procedure(set_real), bind(C, name='KSPSStepCGSetMaxMemory') :: c_SetMaxMemory
  procedure(set_choice), bind(C, name='KSPSStepCGSetReproducible') :: c_SetReproducible

  interface
    integer(c_int) function c_Register() bind(C, name='KSPSStepCGRegister')
      import
    end function
    integer(c_int) function c_SetEigenvalues(ksp, emax, emin) bind(C, name='KSPSStepCGSetEigenvalues')
      import
      integer(c_intptr_t), value :: ksp
      PetscReal, value :: emax, emin
    end function
    integer(c_int) function c_SetGramMonitor(ksp, viewer, format) bind(C, name='KSPSStepCGSetGramMonitor')
      import
      integer(c_intptr_t), value :: ksp, viewer
      integer(c_int), value :: format
    end function
    integer(c_int) function c_GetCount(ksp, which, count) bind(C, name='KSPSStepCGGetCount')
      import
      integer(c_intptr_t), value :: ksp
      integer(c_int), value :: which
      PetscInt, intent(out) :: count
    end function
    integer(c_int) function c_GetReproducible(ksp, flag) bind(C, name='KSPSStepCGGetReproducible')
      import
      integer(c_intptr_t), value :: ksp
      integer(c_int), intent(inout) :: flag
    end function
  end interface

contains

  subroutine KSPSStepCGRegister(ierr)
    PetscErrorCode, intent(out) :: ierr
    ierr = c_Register()
  end subroutine

  subroutine KSPSStepCGSetS(ksp, s, ierr)
    KSP, intent(in) :: ksp
    PetscInt, intent(in) :: s
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetS(ksp%v, s)
  end subroutine

  subroutine KSPSStepCGSetAutoS(ksp, flag, ierr)
    KSP, intent(in) :: ksp
    PetscBool, intent(in) :: flag
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetAutoS(ksp%v, merge(1_c_int, 0_c_int, logical(flag)))
  end subroutine

  subroutine KSPSStepCGSetAdaptive(ksp, flag, ierr)
    KSP, intent(in) :: ksp
    PetscBool, intent(in) :: flag
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetAdaptive(ksp%v, merge(1_c_int, 0_c_int, logical(flag)))
  end subroutine

  subroutine KSPSStepCGSetResidualReplacement(ksp, flag, ierr)
    KSP, intent(in) :: ksp
    PetscBool, intent(in) :: flag
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetResidualReplacement(ksp%v, merge(1_c_int, 0_c_int, logical(flag)))
  end subroutine

  subroutine KSPSStepCGSetGramSolver(ksp, solver, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: solver
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetGramSolver(ksp%v, solver)
  end subroutine

  subroutine KSPSStepCGSetGramSweeps(ksp, sweeps, ierr)
    KSP, intent(in) :: ksp
    PetscInt, intent(in) :: sweeps
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetGramSweeps(ksp%v, sweeps)
  end subroutine

  subroutine KSPSStepCGSetGramTolerance(ksp, rtol, ierr)
    KSP, intent(in) :: ksp
    PetscReal, intent(in) :: rtol
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetGramTolerance(ksp%v, rtol)
  end subroutine

  subroutine KSPSStepCGSetCacheSize(ksp, megabytes, ierr)
    KSP, intent(in) :: ksp
    PetscReal, intent(in) :: megabytes
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetCacheSize(ksp%v, megabytes)
  end subroutine

  subroutine KSPSStepCGSetMaxMemory(ksp, megabytes, ierr)
    KSP, intent(in) :: ksp
    PetscReal, intent(in) :: megabytes
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetMaxMemory(ksp%v, megabytes)
  end subroutine

  subroutine KSPSStepCGSetReproducible(ksp, flag, ierr)
    KSP, intent(in) :: ksp
    PetscBool, intent(in) :: flag
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetReproducible(ksp%v, merge(1_c_int, 0_c_int, logical(flag)))
  end subroutine

  ! C's PetscBool is an int or a single byte, by PETSc's version. A zeroed int has room for either.
  subroutine KSPSStepCGGetReproducible(ksp, flag, ierr)
    KSP, intent(in) :: ksp
    PetscBool, intent(out) :: flag
    PetscErrorCode, intent(out) :: ierr
    integer(c_int) :: room
    room = 0
    ierr = c_GetReproducible(ksp%v, room)
    flag = room /= 0
  end subroutine

  subroutine KSPSStepCGSetEstimator(ksp, estimator, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: estimator
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetEstimator(ksp%v, estimator)
  end subroutine

  subroutine KSPSStepCGSetBackend(ksp, backend, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: backend
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetBackend(ksp%v, backend)
  end subroutine

  subroutine KSPSStepCGSetSIMD(ksp, simd, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: simd
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetSIMD(ksp%v, simd)
  end subroutine

  subroutine KSPSStepCGSetPCStorage(ksp, storage, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: storage
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetPCStorage(ksp%v, storage)
  end subroutine

  subroutine KSPSStepCGSetFused(ksp, fused, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: fused
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetFused(ksp%v, fused)
  end subroutine

  subroutine KSPSStepCGSetEigenvalues(ksp, emax, emin, ierr)
    KSP, intent(in) :: ksp
    PetscReal, intent(in) :: emax, emin
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetEigenvalues(ksp%v, emax, emin)
  end subroutine

  ! Here the viewer is one that the program made, and the format is the default.
  subroutine KSPSStepCGSetGramMonitor(ksp, viewer, ierr)
    KSP, intent(in) :: ksp
    PetscViewer, intent(in) :: viewer
    PetscErrorCode, intent(out) :: ierr
    ierr = c_SetGramMonitor(ksp%v, viewer%v, 0_c_int)
  end subroutine

  subroutine KSPSStepCGGetCount(ksp, which, count, ierr)
    KSP, intent(in) :: ksp
    PetscEnum, intent(in) :: which
    PetscInt, intent(out) :: count
    PetscErrorCode, intent(out) :: ierr
    ierr = c_GetCount(ksp%v, which, count)
  end subroutine

end module
