/* A program whose times are known, for the tests of the summary. Its clock is false: a set-up of the preconditioner "slow" or of PCASM takes
   100 s, an application of the former 1 s, a product of the shell matrix 10 s, and all else a microsecond for each reading.

   -solves N    makes that many solves
   -scale       scales the matrix before each
   -assemble    gives the matrix the same values again before each
   -renew       makes a new KSP for each
   -shell       hides the matrix of the system in a shell
   -indefinite  makes the matrix indefinite
   -fields      gives it two fields
   -only_rank R asks for the summary on that rank alone
   -latency     makes each reduction take 1 s
   -log_late    begins to log once there is a KSP */
#include <petscksp.h>

long reductionCount(void); /* from libsstepcg_pmpi */

static double now = 0, latency = 0;
static int    products = 0, applications = 0;

double MPI_Wtime(void)
{
  return (now += 1e-6) + latency * (double)reductionCount();
}

static PetscErrorCode setUpSlowly(PC pc)
{
  (void)pc;
  now += 100;
  return 0;
}

static PetscErrorCode setUpBlocksSlowly(PC pc, PetscInt count, const IS rows[], const IS columns[], Mat blocks[], void *context)
{
  (void)count, (void)rows, (void)columns, (void)blocks, (void)context;
  return setUpSlowly(pc);
}

static PetscErrorCode applySlowly(PC pc, Vec in, Vec out)
{
  (void)pc;
  now += 1;
  ++applications;
  return VecCopy(in, out);
}

static PetscErrorCode createSlow(PC pc)
{
  PetscFunctionBeginUser;
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetSetUp(pc, setUpSlowly));
  PetscCall(PCShellSetApply(pc, applySlowly));
  PetscCall(PetscObjectChangeTypeName((PetscObject)pc, "slow"));
  PetscFunctionReturn(0);
}

static PetscErrorCode multiplySlowly(Mat shell, Vec in, Vec out)
{
  Mat A;

  PetscFunctionBeginUser;
  now += 10;
  ++products;
  PetscCall(MatShellGetContext(shell, &A));
  PetscCall(MatMult(A, in, out));
  PetscFunctionReturn(0);
}

static PetscBool has(const char *option)
{
  PetscBool given = PETSC_FALSE;
  (void)PetscOptionsHasName(NULL, NULL, option, &given);
  return given;
}

static PetscErrorCode assemble(Mat A, PetscInt side)
{
  PetscInt first, last;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(A, &first, &last));
  for (PetscInt row = first; row < last; ++row) {
    const PetscInt    columns[] = {row - side, row % side ? row - 1 : -1, row, (row + 1) % side ? row + 1 : -1,
                                   row + side < side * side ? row + side : -1};
    const PetscScalar values[]  = {-1, -1, 4.5, -1, -1};
    PetscCall(MatSetValues(A, 1, &row, 5, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode createSolver(Mat A, Mat P, KSP *ksp)
{
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetType(*ksp, KSPCG));
  PetscCall(KSPSetOperators(*ksp, A, P));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscCall(KSPGetPC(*ksp, &pc));
  PetscCall(PCSetModifySubMatrices(pc, setUpBlocksSlowly, NULL));
  if (has("-log_late")) PetscCall(PetscLogDefaultBegin());
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const PetscInt side   = 20;
  PetscInt       solves = 1, onlyRank = -1, rows, steps, allSteps = 0;
  PetscMPIInt    rank;
  long           reductions = 0;
  PetscReal      norm;
  KSP            ksp = NULL;
  Mat            A, shell;
  Vec            x, b;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PCRegister("slow", createSlow));
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-solves", &solves, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-only_rank", &onlyRank, NULL));
  if (rank == onlyRank) PetscCall(PetscOptionsSetValue(NULL, "-ksp_sstepcg_summary", NULL));

  latency = has("-latency");

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, side * side, side * side, 5, NULL, 5, NULL, &A));
  PetscCall(assemble(A, side));
  if (has("-indefinite")) PetscCall(MatShift(A, -1));
  if (has("-fields")) PetscCall(MatSetBlockSize(A, 2));
  PetscCall(MatGetLocalSize(A, &rows, NULL));
  PetscCall(MatCreateShell(PETSC_COMM_WORLD, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, A, &shell));
  PetscCall(MatShellSetOperation(shell, MATOP_MULT, (void *)multiplySlowly));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));
  PetscCall(MatMult(A, b, x)); /* PETSc ends a matrix's set-up, with reductions, in its first product */

  for (PetscInt solve = 0; solve < solves; ++solve) {
    if (has("-scale")) PetscCall(MatScale(A, 1.5));
    if (has("-assemble")) PetscCall(assemble(A, side));
    if (has("-renew")) PetscCall(KSPDestroy(&ksp));
    if (!ksp) {
      PetscCall(createSolver(has("-shell") ? shell : A, A, &ksp));
      PetscCall(KSPSetUp(ksp));
    }
    reductions -= reductionCount();
    PetscCall(KSPSolve(ksp, b, x));
    reductions += reductionCount();
    PetscCall(KSPGetIterationNumber(ksp, &steps));
    allSteps += steps;
  }
  PetscCall(VecNorm(x, NORM_2, &norm));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "program: steps %d, reductions %ld, products %d, applications %d, norm %.17g\n", (int)allSteps,
                        reductions, products, applications, (double)norm));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&shell));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
