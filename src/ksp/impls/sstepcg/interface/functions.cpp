// The public setters and getters. As everywhere in PETSc, a setter does nothing on a KSP of another
// type, and a getter fails on one.
#include "solver/context.hpp"

using namespace sstepcg;

namespace {

template <class Change>
PetscErrorCode set(KSP ksp, const Change &change)
{
  Context *data = nullptr;

  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscTryMethod(ksp, kContextMethod, (KSP, Context **), (ksp, &data));
  if (data) change(*data);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A null `value` is not wanted.
template <class Value, class Read>
PetscErrorCode get(KSP ksp, Value *value, const Read &read)
{
  Context *data = nullptr;

  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscTryMethod(ksp, kContextMethod, (KSP, Context **), (ksp, &data));
  PetscCheck(data, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_WRONG, "The KSP is not of type %s", KSPSSTEPCG);
  if (value) *value = static_cast<Value>(read(*data));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// For an integer, a flag or a choice, which must be in its range and the same on all ranks
template <class Change>
PetscErrorCode setInRange(KSP ksp, const char *key, PetscInt value, PetscInt least, PetscInt most, const Change &change)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscValidLogicalCollectiveInt(ksp, value, 2);
  PetscCheck(least <= value && value <= most, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_OUTOFRANGE,
             "%s must be from %" PetscInt_FMT " to %" PetscInt_FMT ", not %" PetscInt_FMT, key, least, most, value);
  PetscCall(set(ksp, change));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Beyond this, a fixed count would look like a hang; sweeping to a tolerance is far cheaper.
constexpr PetscInt kMaxSweeps = 1000000;
// A larger cache size was given in bytes.
constexpr PetscReal kMaxCacheSize = 1e5;

} // namespace

/*@
  KSPSStepCGSetS - Sets the number of steps in a block

  Logically Collective

  Input Parameters:
+ ksp - the solver
- s   - from 1 to `KSP_SSTEPCG_MAX_S`; 4 by default

  Options Database Key:
. -ksp_sstepcg_s <s> - the number of steps in a block

  Level: beginner

  Note:
  A block costs one global reduction, and the solver keeps 4 s + 3 work vectors.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetS()`
@*/
PetscErrorCode KSPSStepCGSetS(KSP ksp, PetscInt s)
{
  return setInRange(ksp, "-ksp_sstepcg_s", s, 1, KSP_SSTEPCG_MAX_S, [&](Context &data) {
    data.settings.s      = static_cast<int>(s);
    data.settings.sGiven = true;
  });
}

/*@
  KSPSStepCGGetS - Gets the number of steps in a block

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. s - as given to `KSPSStepCGSetS()`; with `KSPSStepCGSetAutoS()`, the upper limit

  Level: beginner

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetS()`
@*/
PetscErrorCode KSPSStepCGGetS(KSP ksp, PetscInt *s)
{
  return get(ksp, s, [](const Context &data) { return data.settings.capacity(); });
}

/*@
  KSPSStepCGSetAutoS - Sets whether s is chosen from the measured times of blocks, and kept for later solves

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- flag - `PETSC_FALSE` by default

  Options Database Key:
. -ksp_sstepcg_auto_s <bool> - whether s is chosen from the measured times of blocks

  Level: intermediate

  Note:
  The choice is the same on all ranks, but may differ from run to run. An s from `KSPSStepCGSetS()` is its upper limit;
  without one the limit is `KSP_SSTEPCG_MAX_S`, with the work vectors of that s. `KSPSStepCGSetReproducible()` overrules it.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetAutoS()`
@*/
PetscErrorCode KSPSStepCGSetAutoS(KSP ksp, PetscBool flag)
{
  return setInRange(ksp, "-ksp_sstepcg_auto_s", flag != PETSC_FALSE, 0, 1, [&](Context &data) { data.settings.autoS = flag; });
}

/*@
  KSPSStepCGGetAutoS - Gets whether each solve chooses s from the measured times of its blocks

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. flag - as given to `KSPSStepCGSetAutoS()`

  Level: intermediate

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetAutoS()`
@*/
PetscErrorCode KSPSStepCGGetAutoS(KSP ksp, PetscBool *flag)
{
  return get(ksp, flag, [](const Context &data) { return data.settings.autoS; });
}

/*@
  KSPSStepCGSetAdaptive - Sets whether blocks may be shorter than s, for safety and near convergence

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- flag - `PETSC_TRUE` by default

  Options Database Key:
. -ksp_sstepcg_adaptive <bool> - whether blocks may be shorter than s, for safety and near convergence

  Level: advanced

  Note:
  With `PETSC_FALSE` the block size is fixed and a given interval is never mended, as in the paper. A block is then short only
  while Ritz values are first found, at the iteration limit, and where its basis has no full rank.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetAdaptive()`
@*/
PetscErrorCode KSPSStepCGSetAdaptive(KSP ksp, PetscBool flag)
{
  return setInRange(ksp, "-ksp_sstepcg_adaptive", flag != PETSC_FALSE, 0, 1, [&](Context &data) { data.settings.adaptive = flag; });
}

/*@
  KSPSStepCGGetAdaptive - Gets whether blocks may be shorter than s, for safety and near convergence

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. flag - as given to `KSPSStepCGSetAdaptive()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetAdaptive()`
@*/
PetscErrorCode KSPSStepCGGetAdaptive(KSP ksp, PetscBool *flag)
{
  return get(ksp, flag, [](const Context &data) { return data.settings.adaptive; });
}

/*@
  KSPSStepCGSetResidualReplacement - Sets whether a residual that drifts further than that of `KSPCG` is replaced by b - Ax during a solve

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- flag - `PETSC_TRUE` by default

  Options Database Key:
. -ksp_sstepcg_residual_replacement <bool> - whether a residual that drifts further than that of `KSPCG` is replaced by b - Ax during a solve

  Level: advanced

  Note:
  A success is checked against b - Ax either way, and the solve goes on from b - Ax if that contradicts it.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetResidualReplacement()`
@*/
PetscErrorCode KSPSStepCGSetResidualReplacement(KSP ksp, PetscBool flag)
{
  return setInRange(ksp, "-ksp_sstepcg_residual_replacement", flag != PETSC_FALSE, 0, 1,
                    [&](Context &data) { data.settings.replace = flag; });
}

/*@
  KSPSStepCGGetResidualReplacement - Gets whether a residual that drifts further than that of `KSPCG` is replaced by b - Ax during a solve

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. flag - as given to `KSPSStepCGSetResidualReplacement()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetResidualReplacement()`
@*/
PetscErrorCode KSPSStepCGGetResidualReplacement(KSP ksp, PetscBool *flag)
{
  return get(ksp, flag, [](const Context &data) { return data.settings.replace; });
}

/*@
  KSPSStepCGSetGramSolver - Sets the solver of the Gram systems

  Logically Collective

  Input Parameters:
+ ksp    - the solver
- solver - `KSP_SSTEPCG_GRAM_FGS` (the default) or `KSP_SSTEPCG_GRAM_CHOLESKY`

  Options Database Key:
. -ksp_sstepcg_gram_solver <fgs,cholesky> - the solver of the Gram systems

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetGramSolver()`
@*/
PetscErrorCode KSPSStepCGSetGramSolver(KSP ksp, KSPSStepCGGramSolver solver)
{
  return setInRange(ksp, "-ksp_sstepcg_gram_solver", solver, 0, KSP_SSTEPCG_GRAM_CHOLESKY,
                    [&](Context &data) { data.settings.gram.solver = solver; });
}

/*@
  KSPSStepCGGetGramSolver - Gets the solver of the Gram systems

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. solver - as given to `KSPSStepCGSetGramSolver()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetGramSolver()`
@*/
PetscErrorCode KSPSStepCGGetGramSolver(KSP ksp, KSPSStepCGGramSolver *solver)
{
  return get(ksp, solver, [](const Context &data) { return data.settings.gram.solver; });
}

/*@
  KSPSStepCGSetGramSweeps - Sets a fixed number of forward Gauss-Seidel sweeps for each Gram system

  Logically Collective

  Input Parameters:
+ ksp    - the solver
- sweeps - the number, or 0 (the default) to sweep until the tolerance is met

  Options Database Key:
. -ksp_sstepcg_gram_sweeps <sweeps> - a fixed number of forward Gauss-Seidel sweeps for each Gram system

  Level: advanced

  Note:
  The paper uses 30, which costs steps.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetGramSweeps()`
@*/
PetscErrorCode KSPSStepCGSetGramSweeps(KSP ksp, PetscInt sweeps)
{
  return setInRange(ksp, "-ksp_sstepcg_gram_sweeps", sweeps, 0, kMaxSweeps, [&](Context &data) { data.settings.gram.sweeps = sweeps; });
}

/*@
  KSPSStepCGGetGramSweeps - Gets a fixed number of forward Gauss-Seidel sweeps for each Gram system

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. sweeps - as given to `KSPSStepCGSetGramSweeps()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetGramSweeps()`
@*/
PetscErrorCode KSPSStepCGGetGramSweeps(KSP ksp, PetscInt *sweeps)
{
  return get(ksp, sweeps, [](const Context &data) { return data.settings.gram.sweeps; });
}

/*@
  KSPSStepCGSetGramTolerance - Sets the relative residual at which the sweeps on a Gram system stop

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- rtol - at least 0 and below 1; 16 times the machine epsilon by default

  Options Database Key:
. -ksp_sstepcg_gram_rtol <rtol> - the relative residual at which the sweeps on a Gram system stop

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetGramTolerance()`
@*/
PetscErrorCode KSPSStepCGSetGramTolerance(KSP ksp, PetscReal rtol)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscValidLogicalCollectiveReal(ksp, rtol, 2);
  PetscCheck(rtol >= 0 && rtol < 1, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_sstepcg_gram_rtol must be at least 0 and below 1, not %g", static_cast<double>(rtol));
  PetscCall(set(ksp, [&](Context &data) { data.settings.gram.tolerance = rtol; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetGramTolerance - Gets the relative residual at which the sweeps on a Gram system stop

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. rtol - as given to `KSPSStepCGSetGramTolerance()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetGramTolerance()`
@*/
PetscErrorCode KSPSStepCGGetGramTolerance(KSP ksp, PetscReal *rtol)
{
  return get(ksp, rtol, [](const Context &data) { return data.settings.gram.tolerance; });
}

/*@
  KSPSStepCGSetGramMonitor - Prints each block's Gram condition number, sweeps and reduced residuals

  Logically Collective

  Input Parameters:
+ ksp    - the solver
. viewer - an ASCII viewer, or `NULL` to stop
- format - `PETSC_VIEWER_ASCII_INFO_DETAIL` adds the Gram matrix

  Options Database Key:
. -ksp_sstepcg_gram_monitor [viewer] - print to that viewer

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetGramMonitor()`
@*/
PetscErrorCode KSPSStepCGSetGramMonitor(KSP ksp, PetscViewer viewer, PetscViewerFormat format)
{
  PetscBool ascii;

  PetscFunctionBegin;
  if (viewer) {
    PetscCall(PetscObjectTypeCompare(object(viewer), PETSCVIEWERASCII, &ascii));
    PetscCheck(ascii, PetscObjectComm(object(viewer)), PETSC_ERR_SUP, "-ksp_sstepcg_gram_monitor needs an ASCII viewer");
  }
  PetscCall(set(ksp, [&](Context &data) {
    data.gramViewer.share(viewer);
    data.gramFormat = format;
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetGramMonitor - Gets the viewer of the Gram monitor

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameters:
+ viewer - the viewer, or `NULL`
- format - its format

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetGramMonitor()`
@*/
PetscErrorCode KSPSStepCGGetGramMonitor(KSP ksp, PetscViewer *viewer, PetscViewerFormat *format)
{
  PetscFunctionBegin;
  PetscCall(get(ksp, viewer, [](const Context &data) -> PetscViewer { return data.gramViewer; }));
  PetscCall(get(ksp, format, [](const Context &data) -> PetscViewerFormat { return data.gramFormat; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGSetEstimator - Sets where the Chebyshev interval comes from

  Logically Collective

  Input Parameters:
+ ksp       - the solver
- estimator - `KSP_SSTEPCG_ESTIMATOR_RITZ` (the default) or `KSP_SSTEPCG_ESTIMATOR_POWER`

  Options Database Key:
. -ksp_sstepcg_estimator <ritz,power> - where the Chebyshev interval comes from

  Level: advanced

  Note:
  Ritz values come free with the solve. The paper's power method, with a lower bound of 0, takes up to 50 steps of its own.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetEstimator()`
@*/
PetscErrorCode KSPSStepCGSetEstimator(KSP ksp, KSPSStepCGEstimator estimator)
{
  return setInRange(ksp, "-ksp_sstepcg_estimator", estimator, 0, KSP_SSTEPCG_ESTIMATOR_POWER,
                    [&](Context &data) { data.settings.estimator = estimator; });
}

/*@
  KSPSStepCGGetEstimator - Gets where the Chebyshev interval comes from

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. estimator - as given to `KSPSStepCGSetEstimator()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetEstimator()`
@*/
PetscErrorCode KSPSStepCGGetEstimator(KSP ksp, KSPSStepCGEstimator *estimator)
{
  return get(ksp, estimator, [](const Context &data) { return data.settings.estimator; });
}

/*@
  KSPSStepCGSetEigenvalues - Sets bounds on the spectrum of the preconditioned matrix, for the Chebyshev basis

  Logically Collective

  Input Parameters:
+ ksp  - the solver
. emax - the upper bound
- emin - the lower bound

  Options Database Key:
. -ksp_sstepcg_eigenvalues <emin,emax> - the bounds

  Level: advanced

  Note:
  The orders are those of `KSPChebyshevSetEigenvalues()` and its option. Two zeros take the bounds back. Bounds that Ritz
  values refute are replaced, unless `KSPSStepCGSetAdaptive()` forbids it.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetInterval()`
@*/
PetscErrorCode KSPSStepCGSetEigenvalues(KSP ksp, PetscReal emax, PetscReal emin)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscValidLogicalCollectiveReal(ksp, emax, 2);
  PetscValidLogicalCollectiveReal(ksp, emin, 3);
  PetscCheck((emin == 0 && emax == 0) || (emin < emax && (emin >= 0 || emax <= 0) && PetscIsNormalReal(emax - emin)),
             PetscObjectComm(object(ksp)), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_sstepcg_eigenvalues must be finite, with 0 <= emin < emax or emin < emax <= 0, not %g,%g", static_cast<double>(emin),
             static_cast<double>(emax));
  PetscCall(set(ksp, [&](Context &data) {
    data.settings.emin = emin;
    data.settings.emax = emax;
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetEigenvalues - Gets the bounds from `KSPSStepCGSetEigenvalues()`, or two zeros

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameters:
+ emax - the upper bound
- emin - the lower bound

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetInterval()`
@*/
PetscErrorCode KSPSStepCGGetEigenvalues(KSP ksp, PetscReal *emax, PetscReal *emin)
{
  PetscFunctionBegin;
  PetscCall(get(ksp, emax, [](const Context &data) -> PetscReal { return data.settings.emax; }));
  PetscCall(get(ksp, emin, [](const Context &data) -> PetscReal { return data.settings.emin; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGSetBackend - Sets the kernels that work on the blocks of vectors

  Logically Collective

  Input Parameters:
+ ksp     - the solver
- backend - `KSP_SSTEPCG_BACKEND_AUTO` (the default) goes by the type of the solution vector

  Options Database Key:
. -ksp_sstepcg_backend <auto,vec,host,cuda,cublas> - the kernels that work on the blocks of vectors

  Level: advanced

  Note:
  vec works on any vectors, host on standard ones, and cuda on `VECCUDA`. cublas is cuda with cuBLAS for blocks of every size.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetBackend()`
@*/
PetscErrorCode KSPSStepCGSetBackend(KSP ksp, KSPSStepCGBackend backend)
{
  return setInRange(ksp, "-ksp_sstepcg_backend", backend, 0, KSP_SSTEPCG_BACKEND_CUBLAS,
                    [&](Context &data) { data.settings.backend = backend; });
}

/*@
  KSPSStepCGGetBackend - Gets the kernels that work on the blocks of vectors

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. backend - as given to `KSPSStepCGSetBackend()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetBackend()`
@*/
PetscErrorCode KSPSStepCGGetBackend(KSP ksp, KSPSStepCGBackend *backend)
{
  return get(ksp, backend, [](const Context &data) { return data.settings.backend; });
}

/*@
  KSPSStepCGSetSIMD - Sets the instruction set of the host back end

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- simd - `KSP_SSTEPCG_SIMD_AUTO` (the default) takes the widest that the processor has

  Options Database Key:
. -ksp_sstepcg_simd <auto,baseline,avx2,avx512> - the instruction set of the host back end

  Level: developer

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetSIMD()`
@*/
PetscErrorCode KSPSStepCGSetSIMD(KSP ksp, KSPSStepCGSIMD simd)
{
  return setInRange(ksp, "-ksp_sstepcg_simd", simd, 0, KSP_SSTEPCG_SIMD_AVX512, [&](Context &data) { data.settings.simd = simd; });
}

/*@
  KSPSStepCGGetSIMD - Gets the instruction set of the host back end

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. simd - as given to `KSPSStepCGSetSIMD()`

  Level: developer

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetSIMD()`
@*/
PetscErrorCode KSPSStepCGGetSIMD(KSP ksp, KSPSStepCGSIMD *simd)
{
  return get(ksp, simd, [](const Context &data) { return data.settings.simd; });
}

/*@
  KSPSStepCGSetFused - Sets when native operators stand in for the matrix and the preconditioner

  Logically Collective

  Input Parameters:
+ ksp   - the solver
- fused - `KSP_SSTEPCG_FUSED_AUTO` (the default), `KSP_SSTEPCG_FUSED_ON` or `KSP_SSTEPCG_FUSED_OFF`

  Options Database Key:
. -ksp_sstepcg_fused <auto,on,off> - when native operators are used

  Level: intermediate

  Note:
  A native operator is the same linear operator as PETSc's, to rounding, on the solver's own kernels and with its own copy of the
  data. There is one for `MATAIJ`, `MATBAIJ`, `MATSBAIJ` and `MATSELL`; for `PCJACOBI`, `PCPBJACOBI`, `PCILU`, `PCICC`, `PCSOR`,
  `PCGAMG`, `PCMG` and BoomerAMG; and for `PCBJACOBI`, `PCASM`, `PCFIELDSPLIT`, `PCCOMPOSITE` and `PCKSP` around those. auto uses
  them where they are right and pay, and on wherever they are right. `KSPView()` says which ran, and why.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetFused()`
@*/
PetscErrorCode KSPSStepCGSetFused(KSP ksp, KSPSStepCGFused fused)
{
  return setInRange(ksp, "-ksp_sstepcg_fused", fused, 0, KSP_SSTEPCG_FUSED_OFF, [&](Context &data) { data.settings.fused = fused; });
}

/*@
  KSPSStepCGGetFused - Gets when native operators are used

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. fused - as given to `KSPSStepCGSetFused()`

  Level: intermediate

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetFused()`
@*/
PetscErrorCode KSPSStepCGGetFused(KSP ksp, KSPSStepCGFused *fused)
{
  return get(ksp, fused, [](const Context &data) { return data.settings.fused; });
}

/*@
  KSPSStepCGSetCacheSize - Sets how much of the last-level cache each rank can count on

  Logically Collective

  Input Parameters:
+ ksp       - the solver
- megabytes - the size; with 0, the default, it is the machine's cache over the ranks that can share it

  Options Database Key:
. -ksp_sstepcg_cache_size <megabytes> - the size

  Level: advanced

  Note:
  The native operators cut a grid into strips whose rows stay in cache through a block. The size affects speed and rounding only.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetCacheSize()`, `KSPSStepCGSetFused()`
@*/
PetscErrorCode KSPSStepCGSetCacheSize(KSP ksp, PetscReal megabytes)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscCheck(megabytes >= 0 && megabytes <= kMaxCacheSize, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_sstepcg_cache_size must be from 0 to %g megabytes, not %g", static_cast<double>(kMaxCacheSize),
             static_cast<double>(megabytes));
  PetscCall(set(ksp, [&](Context &data) { data.settings.cacheSize = megabytes; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetCacheSize - Gets how much of the last-level cache each rank can count on

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. megabytes - as given to `KSPSStepCGSetCacheSize()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetCacheSize()`
@*/
PetscErrorCode KSPSStepCGGetCacheSize(KSP ksp, PetscReal *megabytes)
{
  return get(ksp, megabytes, [](const Context &data) { return data.settings.cacheSize; });
}

/*@
  KSPSStepCGSetPCStorage - Sets the type in which the native preconditioner keeps the entries of its matrices

  Logically Collective

  Input Parameters:
+ ksp     - the solver
- storage - `KSP_SSTEPCG_PC_STORAGE_DOUBLE`, the default, or `KSP_SSTEPCG_PC_STORAGE_SINGLE`

  Options Database Key:
. -ksp_sstepcg_pc_storage <double,single> - the type

  Level: advanced

  Note:
  Vectors, arithmetic, the solver's own matrix and the coarsest solve stay double. So does a preconditioner that floats would change too much,
  and `KSPView()` then says so. With single storage the native operators are built before the first step, however short the solve is.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetPCStorage()`, `KSPSStepCGSetFused()`
@*/
PetscErrorCode KSPSStepCGSetPCStorage(KSP ksp, KSPSStepCGPCStorage storage)
{
  return setInRange(ksp, "-ksp_sstepcg_pc_storage", storage, 0, KSP_SSTEPCG_PC_STORAGE_SINGLE,
                    [&](Context &data) { data.settings.storage = storage; });
}

/*@
  KSPSStepCGGetPCStorage - Gets the type that the native preconditioner is asked to keep the entries of its matrices in

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. storage - as given to `KSPSStepCGSetPCStorage()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetPCStorage()`
@*/
PetscErrorCode KSPSStepCGGetPCStorage(KSP ksp, KSPSStepCGPCStorage *storage)
{
  return get(ksp, storage, [](const Context &data) { return data.settings.storage; });
}

/*@
  KSPSStepCGSetMaxMemory - Sets how much memory the native operators may keep on each rank

  Logically Collective

  Input Parameters:
+ ksp       - the solver
- megabytes - the limit; if it is negative, as by default, there is only that of the machine

  Options Database Key:
. -ksp_sstepcg_max_memory <megabytes> - the limit

  Level: advanced

  Note:
  The native operators always stay within this rank's share of what the node and its control group have free. One that does not fit on some
  rank is left out on all, and `KSPView()` says so. The work vectors do not count. The limit also holds for the native operators on a device, where a
  matrix first takes a layout that needs less memory.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetMaxMemory()`, `KSPSStepCGSetFused()`
@*/
PetscErrorCode KSPSStepCGSetMaxMemory(KSP ksp, PetscReal megabytes)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscCheck(!PetscIsNanReal(megabytes), PetscObjectComm(object(ksp)), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_sstepcg_max_memory must be a number");
  PetscCall(set(ksp, [&](Context &data) { data.settings.maxMemory = megabytes; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetMaxMemory - Gets how much memory the native operators may keep on each rank

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. megabytes - as given to `KSPSStepCGSetMaxMemory()`

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetMaxMemory()`
@*/
PetscErrorCode KSPSStepCGGetMaxMemory(KSP ksp, PetscReal *megabytes)
{
  return get(ksp, megabytes, [](const Context &data) { return data.settings.maxMemory; });
}

/*@
  KSPSStepCGSetReproducible - Sets whether each solve gives the bits that the first solve of a new `KSP` would

  Logically Collective

  Input Parameters:
+ ksp  - the solver
- flag - `PETSC_FALSE` by default

  Options Database Key:
. -ksp_sstepcg_reproducible <bool> - whether a solve is independent of the solves before it

  Level: intermediate

  Notes:
  On the host, a program that is run twice gets the same bits without this. But a solve uses what earlier ones have learned, such
  as the Chebyshev interval, so its rounding depends on them. With this flag it does not, as a restart from a checkpoint needs.

  No clock is then obeyed either. `KSPSStepCGSetAutoS()` has no effect, and on a device the native operators are not timed.

  Each solve must repay the native operators by itself, so short solves go without them unless `KSPSStepCGSetFused()` insists. On the
  host the native operators are built again only when the matrix or the preconditioner has changed.

.seealso: `KSPSSTEPCG`, `KSPSStepCGGetReproducible()`
@*/
PetscErrorCode KSPSStepCGSetReproducible(KSP ksp, PetscBool flag)
{
  return setInRange(ksp, "-ksp_sstepcg_reproducible", flag != PETSC_FALSE, 0, 1, [&](Context &data) { data.settings.reproducible = flag; });
}

/*@
  KSPSStepCGGetReproducible - Gets whether each solve gives the bits that the first solve of a new `KSP` would

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameter:
. flag - as given to `KSPSStepCGSetReproducible()`

  Level: intermediate

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetReproducible()`
@*/
PetscErrorCode KSPSStepCGGetReproducible(KSP ksp, PetscBool *flag)
{
  return get(ksp, flag, [](const Context &data) { return data.settings.reproducible; });
}

/*@
  KSPSStepCGGetInterval - Gets the Chebyshev interval that the latest solve ended with, or two zeros

  Not Collective

  Input Parameter:
. ksp - the solver

  Output Parameters:
+ emax - the upper bound
- emin - the lower bound

  Level: advanced

.seealso: `KSPSSTEPCG`, `KSPSStepCGSetEigenvalues()`
@*/
PetscErrorCode KSPSStepCGGetInterval(KSP ksp, PetscReal *emax, PetscReal *emin)
{
  PetscFunctionBegin;
  PetscCall(get(ksp, emax, [](const Context &data) -> PetscReal { return data.findings.interval.basis().upper; }));
  PetscCall(get(ksp, emin, [](const Context &data) -> PetscReal { return data.findings.interval.basis().lower; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@
  KSPSStepCGGetCount - Gets one of the statistics of the latest solve

  Not Collective

  Input Parameters:
+ ksp   - the solver
- which - the statistic, such as `KSP_SSTEPCG_COUNT_REDUCTIONS`

  Output Parameter:
. count - its value

  Level: intermediate

.seealso: `KSPSSTEPCG`, `KSPGetIterationNumber()`
@*/
PetscErrorCode KSPSStepCGGetCount(KSP ksp, KSPSStepCGCount which, PetscInt *count)
{
  const auto index = static_cast<std::size_t>(which);

  PetscFunctionBegin;
  PetscCheck(index < Counts{}.size(), PETSC_COMM_SELF, PETSC_ERR_ARG_OUTOFRANGE, "%d is not a KSPSStepCGCount", static_cast<int>(which));
  PetscCall(get(ksp, count, [&](const Context &data) { return data.record.counts[index]; }));
  PetscFunctionReturn(PETSC_SUCCESS);
}
