! A flag goes from Fortran to C and back. PetscBool's size depends on PETSc's version.
#include <petsc/finclude/petscksp.h>
program flags
  use petscksp
  use sstepcg
  implicit none

  KSP :: ksp
  PetscBool :: flag
  PetscErrorCode :: ierr

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(KSPSStepCGRegister(ierr))
  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetType(ksp, KSPSSTEPCG, ierr))

  PetscCallA(KSPSStepCGSetReproducible(ksp, PETSC_TRUE, ierr))
  PetscCallA(KSPSStepCGGetReproducible(ksp, flag, ierr))
  if (.not. flag) error stop 'the flag was not set'
  PetscCallA(KSPSStepCGSetReproducible(ksp, PETSC_FALSE, ierr))
  PetscCallA(KSPSStepCGGetReproducible(ksp, flag, ierr))
  if (flag) error stop 'the flag was not cleared'

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(PetscFinalize(ierr))
end program
