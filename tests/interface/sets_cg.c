/* A program that knows nothing of sstepcg: it sets cg in its code, under a prefix, and solves twice. */
#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscInt side = 30;
  PetscInt       first, last;
  PetscBool      leak;
  KSPType        type;
  KSP            ksp;
  Mat            A;
  Vec            x, b;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, side * side, side * side, 5, NULL, 5, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &last));
  for (PetscInt row = first; row < last; ++row) {
    const PetscInt    columns[] = {row - side, row % side ? row - 1 : -1, row, (row + 1) % side ? row + 1 : -1,
                                   row + side < side * side ? row + side : -1};
    const PetscScalar values[]  = {-1, -1, 4, -1, -1};
    PetscCall(MatSetValues(A, 1, &row, 5, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatSetOption(A, MAT_SPD, PETSC_TRUE));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetOptionsPrefix(ksp, "app_"));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  for (int solve = 0; solve < 2; ++solve) PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetType(ksp, &type));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "the type is %s\n", type));

  PetscCall(PetscOptionsHasName(NULL, NULL, "-leak", &leak));
  if (!leak) PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
