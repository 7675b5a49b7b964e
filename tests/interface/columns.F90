! KSPMatSolve() from Fortran: each column is as good as cg's, and the columns share their reductions.
#include <petsc/finclude/petscksp.h>
program columns
  use petscksp
  use sstepcg
  implicit none

  PetscInt, parameter :: n = 200, k = 5
  PetscScalar, parameter :: one = 1, diagonal = 2.05
  PetscScalar :: load
  PetscInt :: i, j, first, last, together, alone, slowest
  PetscReal :: ours, theirs, norm
  PetscErrorCode :: ierr
  Mat :: A, B, X, Y
  Vec :: rhs, solution, r
  KSP :: ksp, cg

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(KSPSStepCGRegister(ierr))

  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, B, ierr))
  PetscCallA(MatSetSizes(B, PETSC_DECIDE, PETSC_DECIDE, n, k, ierr))
  PetscCallA(MatSetType(B, MATDENSE, ierr))
  PetscCallA(MatSetUp(B, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do i = first, last - 1
    do j = 0, k - 1
      load = 10.0**j*sin(real((j + 1)*i*i + 1))
      PetscCallA(MatSetValue(B, i, j, load, INSERT_VALUES, ierr))
    end do
    PetscCallA(MatSetValue(A, i, i, diagonal, INSERT_VALUES, ierr))
    if (i == 0) cycle
    PetscCallA(MatSetValue(A, i, i - 1, -one, INSERT_VALUES, ierr))
    PetscCallA(MatSetValue(A, i - 1, i, -one, INSERT_VALUES, ierr))
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyBegin(B, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(B, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, X, ierr))
  PetscCallA(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, Y, ierr))
  PetscCallA(MatCreateVecs(A, solution, rhs, ierr))
  PetscCallA(VecDuplicate(rhs, r, ierr))

  call create(KSPCG, cg)
  call create(KSPSSTEPCG, ksp)
  PetscCallA(KSPMatSolve(cg, B, Y, ierr))
  PetscCallA(KSPMatSolve(ksp, B, X, ierr))
  PetscCallA(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_REDUCTIONS, together, ierr))

  slowest = 0
  do j = 0, k - 1
    PetscCallA(MatGetColumnVector(B, rhs, j, ierr))
    PetscCallA(VecNorm(rhs, NORM_2, norm, ierr))
    call residual(X, ours)
    call residual(Y, theirs)
    if (.not. (ours <= 2*theirs .and. ours <= 2e-8*norm)) error stop 'a column is not solved as well as by cg'
    PetscCallA(KSPSolve(ksp, rhs, solution, ierr))
    PetscCallA(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_REDUCTIONS, alone, ierr))
    slowest = max(slowest, alone)
  end do
  if (first == 0) print '(i0, a, i0, a)', together, ' reductions together, ', slowest, ' alone'

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(KSPDestroy(cg, ierr))
  PetscCallA(VecDestroy(r, ierr))
  PetscCallA(VecDestroy(rhs, ierr))
  PetscCallA(VecDestroy(solution, ierr))
  PetscCallA(MatDestroy(Y, ierr))
  PetscCallA(MatDestroy(X, ierr))
  PetscCallA(MatDestroy(B, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))

contains

  subroutine create(name, solver)
    character(*), intent(in) :: name
    KSP, intent(inout) :: solver

    PetscCallA(KSPCreate(PETSC_COMM_WORLD, solver, ierr))
    PetscCallA(KSPSetOperators(solver, A, A, ierr))
    PetscCallA(KSPSetType(solver, name, ierr))
    PetscCallA(KSPSetFromOptions(solver, ierr))
  end subroutine

  ! The norm of b - Ax for column j
  subroutine residual(solutions, left)
    Mat, intent(in) :: solutions
    PetscReal, intent(out) :: left

    PetscCallA(MatGetColumnVector(solutions, solution, j, ierr))
    PetscCallA(MatMult(A, solution, r, ierr))
    PetscCallA(VecAXPY(r, -one, rhs, ierr))
    PetscCallA(VecNorm(r, NORM_2, left, ierr))
  end subroutine
end program
