// The life of a KSPSSTEPCG object.
#include "solver/context.hpp"

#include <petscdm.h>

#include <algorithm>

namespace sstepcg {
namespace {

// Whether a vector has nothing that a shell may need and a later x may lack: a DM, ghosts or blocks
PetscErrorCode isPlain(Vec vector, bool *plain)
{
  DM       dm;
  Vec      local;
  PetscInt blockSize;

  PetscFunctionBegin;
  PetscCall(VecGetDM(vector, &dm));
  PetscCall(VecGetBlockSize(vector, &blockSize));
  PetscCall(VecGhostGetLocalForm(vector, &local));
  *plain = !dm && blockSize == 1 && (!local || local == vector);
  PetscCall(VecGhostRestoreLocalForm(vector, &local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The work vectors are made by the first solve. Like KSPCG's, they follow the x of this moment, or else the DM or the matrix.
PetscErrorCode KSPSetUp_SStepCG(KSP ksp)
{
  Vec *vectors;
  bool plain = false;

  PetscFunctionBegin;
  PetscCall(context(ksp).summary.watch(ksp));
  context(ksp).model.reset();
  if (ksp->vec_sol) PetscCall(isPlain(ksp->vec_sol, &plain));
  if (plain) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPCreateVecs(ksp, 1, &vectors, 0, nullptr));
  context(ksp).model.share(vectors[0]);
  PetscCall(VecDestroyVecs(1, &vectors));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPReset_SStepCG(KSP ksp)
{
  Context &data = context(ksp);

  PetscFunctionBegin;
  data.dropVectors();
  data.columns = {};
  data.model.reset();
  data.nodes = 0;
  data.forget();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A block's later steps do not count until they have been shown.
PetscInt lanczosSteps(KSP ksp)
{
  return std::min(context(ksp).record.lanczos.size(), ksp->its);
}

// As KSPCG gives it: from the recurrence, without a product
PetscErrorCode KSPBuildResidual_SStepCG(KSP ksp, Vec work, Vec place, Vec *residual)
{
  PetscFunctionBegin;
  if (!context(ksp).backend) PetscFunctionReturn(KSPBuildResidualDefault(ksp, work, place, residual));
  PetscCall(guarded([&] { return context(ksp).backend->copyResidual(place); }));
  *residual = place;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPComputeEigenvalues_SStepCG(KSP ksp, PetscInt room, PetscReal real[], PetscReal imaginary[], PetscInt *count)
{
  const PetscInt steps = lanczosSteps(ksp);

  PetscFunctionBegin;
  PetscCheck(room >= steps, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_SIZ,
             "Room for %" PetscInt_FMT " eigenvalues is needed, not %" PetscInt_FMT, steps, room);
  *count = steps;
  std::fill_n(imaginary, room, 0);
  PetscCall(guarded([&] { return context(ksp).record.lanczos.eigenvalues(steps, real); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPComputeExtremeSingularValues_SStepCG(KSP ksp, PetscReal *largest, PetscReal *smallest)
{
  return guarded([&]() -> PetscErrorCode {
    std::vector<Real> values(std::max<PetscInt>(lanczosSteps(ksp), 1), 1);

    PetscFunctionBegin;
    PetscCall(context(ksp).record.lanczos.eigenvalues(lanczosSteps(ksp), values.data()));
    *smallest = values.front();
    *largest  = values.back();
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

PetscErrorCode KSPSStepCGGetContext_SStepCG(KSP ksp, Context **data)
{
  *data = &context(ksp);
  return PETSC_SUCCESS;
}

PetscErrorCode KSPCGSetType_SStepCG(KSP ksp, KSPCGType type)
{
  context(ksp).settings.complexSymmetric = PetscDefined(USE_COMPLEX) && type == KSP_CG_SYMMETRIC;
  return PETSC_SUCCESS;
}

PetscErrorCode KSPCGSetRadius_SStepCG(KSP ksp, PetscReal radius)
{
  context(ksp).settings.radius = radius;
  return PETSC_SUCCESS;
}

PetscErrorCode KSPCGSetObjectiveTarget_SStepCG(KSP ksp, PetscReal target)
{
  context(ksp).settings.objectiveTarget = target;
  return PETSC_SUCCESS;
}

PetscErrorCode KSPCGGetObjFcn_SStepCG(KSP ksp, PetscReal *objective)
{
  PetscFunctionBegin;
  *objective = context(ksp).record.objective;
  PetscCheck(!PetscIsNanReal(*objective) || ksp->reason < 0, PetscObjectComm(object(ksp)), PETSC_ERR_SUP,
             "From a nonzero guess, KSPSSTEPCG follows the objective only if it has a radius or a target");
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode composeMethods(KSP ksp, bool add)
{
  PetscFunctionBegin;
  PetscCall(PetscObjectComposeFunction(object(ksp), kContextMethod, add ? KSPSStepCGGetContext_SStepCG : nullptr));
  PetscCall(PetscObjectComposeFunction(object(ksp), "KSPCGSetType_C", add ? KSPCGSetType_SStepCG : nullptr));
  if (kCGHasRadius) {
    PetscCall(PetscObjectComposeFunction(object(ksp), "KSPCGSetRadius_C", add ? KSPCGSetRadius_SStepCG : nullptr));
    PetscCall(PetscObjectComposeFunction(object(ksp), "KSPCGSetObjectiveTarget_C", add ? KSPCGSetObjectiveTarget_SStepCG : nullptr));
    PetscCall(PetscObjectComposeFunction(object(ksp), "KSPCGGetObjFcn_C", add ? KSPCGGetObjFcn_SStepCG : nullptr));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPDestroy_SStepCG(KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(composeMethods(ksp, false));
  delete &context(ksp);
  ksp->data = nullptr;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

/*MC
  KSPSSTEPCG - The s-step preconditioned conjugate gradient method, with a Chebyshev basis and
  forward Gauss-Seidel Gram solves. It takes the steps of `KSPCG` in blocks of s, with one global
  reduction a block.

  Options Database Keys:
+ -ksp_sstepcg_s <4>                       - the steps in a block, see `KSPSStepCGSetS()`
. -ksp_sstepcg_auto_s                      - choose s by timing, see `KSPSStepCGSetAutoS()`
. -ksp_sstepcg_adaptive <true>             - size the blocks for safety and for convergence, see `KSPSStepCGSetAdaptive()`
. -ksp_sstepcg_residual_replacement <true> - see `KSPSStepCGSetResidualReplacement()`
. -ksp_sstepcg_gram_solver <fgs,cholesky>  - see `KSPSStepCGSetGramSolver()`
. -ksp_sstepcg_gram_sweeps <0>             - see `KSPSStepCGSetGramSweeps()`
. -ksp_sstepcg_gram_rtol <rtol>            - see `KSPSStepCGSetGramTolerance()`
. -ksp_sstepcg_gram_monitor [viewer]       - see `KSPSStepCGSetGramMonitor()`
. -ksp_sstepcg_estimator <ritz,power>      - see `KSPSStepCGSetEstimator()`
. -ksp_sstepcg_eigenvalues <emin,emax>     - see `KSPSStepCGSetEigenvalues()`
. -ksp_sstepcg_backend <auto,...>          - see `KSPSStepCGSetBackend()`
. -ksp_sstepcg_simd <auto,...>             - see `KSPSStepCGSetSIMD()`
. -ksp_sstepcg_fused <auto,on,off>         - see `KSPSStepCGSetFused()`
. -ksp_sstepcg_pc_storage <double,single>  - see `KSPSStepCGSetPCStorage()`
. -ksp_sstepcg_max_memory <-1>             - see `KSPSStepCGSetMaxMemory()`
. -ksp_sstepcg_reproducible                - a solve's bits depend on no earlier solve, see `KSPSStepCGSetReproducible()`
. -ksp_sstepcg_summary                     - print what its solves came to, in `PetscFinalize()`; with no prefix, for every `KSP`
. -sstepcg_replace_cg                      - each `KSP` that asks for `KSPCG` gets this method
. -ksp_sstepcg_check_ranks                 - ranks that part ways always get an error, as in a debug build
- -ksp_sstepcg_cache_size <0>              - see `KSPSStepCGSetCacheSize()`

  Level: intermediate

  Notes:
  The matrix and the preconditioner must be symmetric or Hermitian, and definite. Preconditioning is on the left.

  Iteration counts are in steps of CG. Monitors and the convergence test see every step, once the next reduction has
  brought its norm, and the solve ends at the step where the test says so.

.seealso: `KSP`, `KSPCG`, `KSPPIPECG`, `KSPSStepCGRegister()`, `KSPSStepCGGetCount()`
M*/
PetscErrorCode KSPCreate_SStepCG(KSP ksp)
{
  PetscBool summary = PETSC_FALSE;

  PetscFunctionBegin;
  PetscCall(guarded([&]() -> PetscErrorCode {
    ksp->data = new Context;
    return PETSC_SUCCESS;
  }));

  PetscCall(PetscOptionsGetBool(object(ksp)->options, nullptr, "-ksp_sstepcg_summary", &summary, nullptr));
  context(ksp).summary.wanted = summary;
  PetscCall(context(ksp).summary.watch(ksp));

  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_PRECONDITIONED, PC_LEFT, 3));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_UNPRECONDITIONED, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NATURAL, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NONE, PC_LEFT, 1));

  ksp->ops->setup                        = KSPSetUp_SStepCG;
  ksp->ops->solve                        = KSPSolve_SStepCG;
  ksp->ops->matsolve                     = KSPMatSolve_SStepCG;
  ksp->ops->reset                        = KSPReset_SStepCG;
  ksp->ops->destroy                      = KSPDestroy_SStepCG;
  ksp->ops->view                         = KSPView_SStepCG;
  ksp->ops->setfromoptions               = KSPSetFromOptions_SStepCG;
  ksp->ops->buildsolution                = KSPBuildSolutionDefault;
  ksp->ops->buildresidual                = KSPBuildResidual_SStepCG;
  ksp->ops->computeeigenvalues           = KSPComputeEigenvalues_SStepCG;
  ksp->ops->computeextremesingularvalues = KSPComputeExtremeSingularValues_SStepCG;
  PetscCall(composeMethods(ksp, true));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
