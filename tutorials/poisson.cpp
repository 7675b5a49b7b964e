static const char help[] = "The paper's problem: 27-point Poisson with a unit right-hand side, on a 3D process grid. Try\n"
                           "  -da_refine 2 -pc_type gamg\n"
                           "  -da_refine 2 -pc_type hypre\n"
                           "  -da_refine 2 -pc_type gamg -dm_vec_type cuda -dm_mat_type aijcusparse\n\n";

#include <petscdmda.h>
#include <sstepcg.h>

#include <initializer_list>

// 26 on the diagonal, and -1 for each neighbour inside the cube
static PetscErrorCode assemble(DM grid, Mat A)
{
  DMDALocalInfo info;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(grid, &info));
  for (PetscInt k = info.zs; k < info.zs + info.zm; ++k) {
    for (PetscInt j = info.ys; j < info.ys + info.ym; ++j) {
      for (PetscInt i = info.xs; i < info.xs + info.xm; ++i) {
        const MatStencil row{k, j, i, 0};
        MatStencil       columns[27];
        PetscScalar      values[27];
        PetscInt         count = 0;
        for (int n = 0; n < 27; ++n) {
          const MatStencil point{k + n / 9 - 1, j + n / 3 % 3 - 1, i + n % 3 - 1, 0};
          if (point.i < 0 || point.j < 0 || point.k < 0 || point.i == info.mx || point.j == info.my || point.k == info.mz) continue;
          columns[count]  = point;
          values[count++] = n == 13 ? 26 : -1;
        }
        PetscCall(MatSetValuesStencil(A, 1, &row, count, columns, values, INSERT_VALUES));
      }
    }
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(static_cast<PetscErrorCode>(0));
}

int main(int argc, char **argv)
{
  DM        grid;
  Mat       A;
  Vec       x, b, r;
  KSP       ksp;
  PetscInt  steps;
  PetscReal residual;

  PetscCall(PetscInitialize(&argc, &argv, nullptr, help));
  PetscCall(KSPSStepCGRegister());
  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_BOX, 9, 9, 9, PETSC_DECIDE,
                         PETSC_DECIDE, PETSC_DECIDE, 1, 1, nullptr, nullptr, nullptr, &grid));
  PetscCall(DMSetFromOptions(grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMCreateMatrix(grid, &A));
  PetscCall(assemble(grid, A));
  PetscCall(DMCreateGlobalVector(grid, &b));
  PetscCall(VecDuplicate(b, &x));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSet(b, 1));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetType(ksp, KSPSSTEPCG));
  PetscCall(KSPSetTolerances(ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(KSPGetIterationNumber(ksp, &steps));
  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(r, NORM_2, &residual));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " steps, residual %.1e\n", steps, static_cast<double>(residual)));

  PetscCall(KSPDestroy(&ksp));
  for (Vec *vector : {&x, &b, &r}) PetscCall(VecDestroy(vector));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return 0;
}
