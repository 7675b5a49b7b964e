! Solves a tridiagonal system with KSPSSTEPCG.
#include <petsc/finclude/petscksp.h>
program minimal
  use petscksp
  use sstepcg
  implicit none

  PetscInt, parameter :: n = 100, s = 6
  PetscScalar, parameter :: one = 1, two = 2
  PetscInt :: i, first, last, steps, final_s
  PetscReal :: residual
  PetscErrorCode :: ierr
  Mat :: A
  Vec :: x, b, r
  KSP :: ksp
  PC :: pc

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(KSPSStepCGRegister(ierr))

  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do i = first, last - 1
    PetscCallA(MatSetValue(A, i, i, two, INSERT_VALUES, ierr))
    if (i == 0) cycle
    PetscCallA(MatSetValue(A, i, i - 1, -one, INSERT_VALUES, ierr))
    PetscCallA(MatSetValue(A, i - 1, i, -one, INSERT_VALUES, ierr))
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(VecSet(b, one, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetType(ksp, KSPSSTEPCG, ierr))
  PetscCallA(KSPSStepCGSetS(ksp, s, ierr))
  PetscCallA(KSPSStepCGSetGramSolver(ksp, KSP_SSTEPCG_GRAM_CHOLESKY, ierr))
  PetscCallA(KSPSStepCGSetResidualReplacement(ksp, PETSC_TRUE, ierr))
  PetscCallA(KSPGetPC(ksp, pc, ierr))
  PetscCallA(PCSetType(pc, PCJACOBI, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(KSPSolve(ksp, b, x, ierr))

  PetscCallA(KSPGetIterationNumber(ksp, steps, ierr))
  PetscCallA(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_FINAL_S, final_s, ierr))
  PetscCallA(VecDuplicate(b, r, ierr))
  PetscCallA(MatMult(A, x, r, ierr))
  PetscCallA(VecAXPY(r, -one, b, ierr))
  PetscCallA(VecNorm(r, NORM_2, residual, ierr))
  if (first == 0) print '(i0, a, i0, a, es7.1)', steps, ' steps with s = ', final_s, ', residual ', residual

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(VecDestroy(r, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))
end program
