static const char help[] = "Solves six load cases of an elastic block with one KSPMatSolve(). -da_refine 1 refines the mesh.\n\n";

/* The block is 4 long, and 1 wide and high. It is clamped at x = 0, and loaded on the face x = 4, its tip. */
#include <petscdmda.h>
#include <sstepcg.h>

enum {
  CASES = 6
};
static const char *const names[CASES] = {"pull along x", "shear along y", "shear along z", "twist about x", "bend about y", "bend about z"};
static const PetscReal   length = 4, lambda = 600, mu = 400; /* Young's modulus is 1040, and Poisson's ratio 0.3 */

/* The stiffness of a trilinear cube of side h, by Gauss's rule. Bit d of a corner's number tells at which end of axis d it lies. */
static void ElementStiffness(PetscReal h, PetscScalar K[24][24])
{
  for (int point = 0; point < 8; point++) {
    PetscReal grad[8][3];
    for (int a = 0; a < 8; a++)
      for (int i = 0; i < 3; i++) {
        grad[a][i] = ((a >> i) & 1 ? 1 : -1) / h;
        for (int d = 0; d < 3; d++)
          if (d != i) grad[a][i] *= 0.5 + (((a ^ point) >> d) & 1 ? -0.5 : 0.5) / PetscSqrtReal(3);
      }
    for (int row = 0; row < 24; row++)
      for (int column = 0; column < 24; column++) {
        const PetscReal *u = grad[row / 3], *v = grad[column / 3];
        const int        i = row % 3, j = column % 3;
        const PetscReal  dot = u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
        K[row][column] += (lambda * u[i] * v[j] + mu * u[j] * v[i] + (i == j ? mu * dot : 0)) * h * h * h / 8;
      }
  }
}

/* Each rank adds the elements whose first corner it owns, and the loads on its own nodes. */
static PetscErrorCode Assemble(DM da, Mat A, Mat B)
{
  DMDALocalInfo grid;
  PetscScalar   K[24][24] = {{0}};
  PetscInt      row;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(da, &grid));
  PetscCall(MatGetOwnershipRange(A, &row, NULL));
  const PetscReal h = length / (grid.mx - 1);
  ElementStiffness(h, K);
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++, row += 3) {
        const PetscInt rows[] = {row, row + 1, row + 2}, cases[] = {0, 1, 2, 3, 4, 5};
        if (i == grid.mx - 1) { /* a uniform traction along each axis, then a linear one that turns about each */
          const PetscReal   y = j * h - 0.5, z = k * h - 0.5, area = h * h * (j % (grid.my - 1) ? 1 : 0.5) * (k % (grid.mz - 1) ? 1 : 0.5);
          const PetscScalar loads[3][CASES] = {{area, 0, 0, 0, area * z, -area * y}, {0, area, 0, -area * z}, {0, 0, area, area * y}};
          PetscCall(MatSetValues(B, 3, rows, CASES, cases, &loads[0][0], INSERT_VALUES));
        } else if (j < grid.my - 1 && k < grid.mz - 1) {
          MatStencil corners[8];
          for (int a = 0; a < 8; a++) corners[a] = (MatStencil){.i = i + (a & 1), .j = j + ((a >> 1) & 1), .k = k + (a >> 2)};
          PetscCall(MatSetValuesBlockedStencil(A, 8, corners, 8, corners, &K[0][0], ADD_VALUES));
        }
      }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyBegin(B, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(B, MAT_FINAL_ASSEMBLY));

  MatStencil *clamped;
  PetscInt    count = 0;
  PetscCall(PetscMalloc1(3 * grid.ym * grid.zm, &clamped));
  for (; grid.xs == 0 && count < 3 * grid.ym * grid.zm; count++)
    clamped[count] = (MatStencil){.c = count % 3, .i = 0, .j = grid.ys + count / 3 % grid.ym, .k = grid.zs + count / 3 / grid.ym};
  PetscCall(MatZeroRowsColumnsStencil(A, count, clamped, K[0][0], NULL, NULL));
  PetscCall(PetscFree(clamped));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM           da;
  Mat          A, B, X;
  MatNullSpace rigid;
  Vec          coordinates, b, x, r;
  KSP          ksp;
  PC           pc;
  PetscInt     rows, steps, reductions;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(KSPSStepCGRegister());

  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_BOX, 25, 7, 7, PETSC_DECIDE,
                         PETSC_DECIDE, PETSC_DECIDE, 3, 1, NULL, NULL, NULL, &da));
  PetscCall(DMSetFromOptions(da));
  PetscCall(DMSetUp(da));
  PetscCall(DMDASetUniformCoordinates(da, 0, length, 0, 1, 0, 1));
  PetscCall(DMCreateMatrix(da, &A));

  /* A column of B for each load case, and one of X for its displacements */
  PetscCall(MatGetLocalSize(A, &rows, NULL));
  PetscCall(MatCreateDense(PETSC_COMM_WORLD, rows, PETSC_DECIDE, PETSC_DETERMINE, CASES, NULL, &B));
  PetscCall(Assemble(da, A, B));
  PetscCall(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, &X));

  /* GAMG builds its coarse levels from the rigid body modes. */
  PetscCall(DMGetCoordinates(da, &coordinates));
  PetscCall(MatNullSpaceCreateRigidBody(coordinates, &rigid));
  PetscCall(MatSetNearNullSpace(A, rigid));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetType(ksp, KSPSSTEPCG));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCGAMG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPMatSolve(ksp, B, X));

  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecDuplicate(b, &r));
  for (PetscInt c = 0; c < CASES; c++) {
    PetscReal load, residual, u[3];
    PetscCall(MatGetColumnVector(B, b, c));
    PetscCall(MatGetColumnVector(X, x, c));
    PetscCall(MatResidual(A, b, x, r));
    PetscCall(VecNorm(b, NORM_2, &load));
    PetscCall(VecNorm(r, NORM_2, &residual));
    PetscCall(VecStrideNormAll(x, NORM_INFINITY, u));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%-13s  largest displacements %.3e %.3e %.3e, relative residual %.1e\n", names[c], (double)u[0],
                          (double)u[1], (double)u[2], (double)(residual / load)));
  }
  PetscCall(KSPGetTotalIterations(ksp, &steps)); /* KSPGetIterationNumber() gives the last column's */
  PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_REDUCTIONS, &reductions));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " steps in all, %" PetscInt_FMT " reductions\n", steps, reductions));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatNullSpaceDestroy(&rigid));
  PetscCall(MatDestroy(&X));
  PetscCall(MatDestroy(&B));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&da));
  PetscCall(PetscFinalize());
  return 0;
}
