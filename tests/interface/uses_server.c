/* A sequential program for PETSc's linear solver server. With -register it registers the type in its code. It ignores an error of the
   solve, as a careless program does, and its status says whether b - Ax is small. */
#include <sstepcg.h>

int main(int argc, char **argv)
{
  PetscInt  rows = 30000;
  PetscBool registers;
  PetscReal norm;
  KSP       ksp;
  Mat       A;
  Vec       x, b;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-register", &registers));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-rows", &rows, NULL));
  if (registers) PetscCall(KSPSStepCGRegister());

  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, rows, rows, 3, NULL, &A));
  for (PetscInt row = 0; row < rows; ++row) {
    const PetscInt    columns[] = {row - 1, row, row + 1 < rows ? row + 1 : -1};
    const PetscScalar values[]  = {-1, 2.5, -1};
    PetscCall(MatSetValues(A, 1, &row, 3, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));

  PetscCall(KSPCreate(PETSC_COMM_SELF, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  (void)KSPSolve(ksp, b, x);
  PetscCall(VecScale(x, -1));
  PetscCall(MatMultAdd(A, x, b, b));
  PetscCall(VecNorm(b, NORM_INFINITY, &norm));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return !(norm < 1e-2);
}
