// The options database keys.
#include "solver/context.hpp"

const char *const KSPSStepCGGramSolvers[] = {"fgs", "cholesky", "KSPSStepCGGramSolver", "KSP_SSTEPCG_GRAM_", nullptr};
const char *const KSPSStepCGEstimators[]  = {"ritz", "power", "KSPSStepCGEstimator", "KSP_SSTEPCG_ESTIMATOR_", nullptr};
const char *const KSPSStepCGBackends[]    = {"auto", "vec", "host", "cuda", "cublas", "KSPSStepCGBackend", "KSP_SSTEPCG_BACKEND_", nullptr};
const char *const KSPSStepCGSIMDs[]       = {"auto", "baseline", "avx2", "avx512", "KSPSStepCGSIMD", "KSP_SSTEPCG_SIMD_", nullptr};
const char *const KSPSStepCGPCStorages[]  = {"double", "single", "KSPSStepCGPCStorage", "KSP_SSTEPCG_PC_STORAGE_", nullptr};
const char *const KSPSStepCGFuseds[]      = {"auto", "on", "off", "KSPSStepCGFused", "KSP_SSTEPCG_FUSED_", nullptr};

namespace sstepcg {
namespace {

// Reads one kind of option, and hands it to its public setter, which checks it
struct Reader {
  KSP         ksp;
  OptionItems PetscOptionsObject; // the name that PETSc's macros use

  PetscErrorCode flag(const char *key, const char *text, const char *page, bool current, PetscErrorCode (*set)(KSP, PetscBool)) const
  {
    PetscBool value = current ? PETSC_TRUE : PETSC_FALSE, given;

    PetscFunctionBegin;
    PetscCall(PetscOptionsBool(key, text, page, value, &value, &given));
    if (given) PetscCall(set(ksp, value));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode integer(const char *key, const char *text, const char *page, PetscInt value, PetscErrorCode (*set)(KSP, PetscInt)) const
  {
    PetscBool given;

    PetscFunctionBegin;
    PetscCall(PetscOptionsInt(key, text, page, value, &value, &given));
    if (given) PetscCall(set(ksp, value));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  template <class Enum>
  PetscErrorCode choice(const char *key, const char *text, const char *page, const char *const *names, Enum current,
                        PetscErrorCode (*set)(KSP, Enum)) const
  {
    PetscBool given;
    PetscInt  count = 0, index = 0;

    PetscFunctionBegin;
    while (names[count + 2]) ++count;
    PetscCall(PetscOptionsEList(key, text, page, names, count, names[current], &index, &given));
    if (given) PetscCall(set(ksp, static_cast<Enum>(index)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode real(const char *key, const char *text, const char *page, PetscReal value, PetscErrorCode (*set)(KSP, PetscReal)) const
  {
    PetscBool given;

    PetscFunctionBegin;
    PetscCall(PetscOptionsReal(key, text, page, value, &value, &given));
    if (given) PetscCall(set(ksp, value));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode gramMonitor() const
  {
    PetscViewer       viewer = nullptr;
    PetscViewerFormat format = PETSC_VIEWER_DEFAULT;
    PetscBool         given  = PETSC_FALSE;

    PetscFunctionBegin;
    PetscCall(PetscOptionsViewer("-ksp_sstepcg_gram_monitor", "Print each block's Gram condition and reduced residuals",
                                 "KSPSStepCGSetGramMonitor", &viewer, &format, &given));
    if (given) {
      PetscCall(KSPSStepCGSetGramMonitor(ksp, viewer, format));
      PetscCall(releaseOptionsViewer(&viewer));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode eigenvalues(const Settings &settings) const
  {
    PetscReal bounds[3] = {settings.emin, settings.emax, 0};
    PetscInt  count     = 3;
    PetscBool given;

    PetscFunctionBegin;
    PetscCall(PetscOptionsRealArray("-ksp_sstepcg_eigenvalues", "emin,emax: bounds on the spectrum of the preconditioned matrix",
                                    "KSPSStepCGSetEigenvalues", bounds, &count, &given));
    if (!given) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCheck(count == 2, PetscObjectComm(object(ksp)), PETSC_ERR_ARG_INCOMP, "-ksp_sstepcg_eigenvalues takes two values, emin,emax");
    PetscCall(KSPSStepCGSetEigenvalues(ksp, bounds[1], bounds[0]));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
};

} // namespace

PetscErrorCode KSPSetFromOptions_SStepCG(KSP ksp, OptionItems PetscOptionsObject)
{
  const Settings &now = context(ksp).settings;
  const Reader    read{ksp, PetscOptionsObject};

  PetscFunctionBegin;
  PetscOptionsHeadBegin(PetscOptionsObject, "KSP s-step CG options");
  PetscCall(read.integer("-ksp_sstepcg_s", "Steps in a block, from 1 to 16", "KSPSStepCGSetS", now.s, KSPSStepCGSetS));
  PetscCall(read.flag("-ksp_sstepcg_auto_s", "Choose s during the solve, from measured times", "KSPSStepCGSetAutoS", now.autoS,
                      KSPSStepCGSetAutoS));
  PetscCall(read.flag("-ksp_sstepcg_adaptive", "Shorten blocks for safety and near convergence", "KSPSStepCGSetAdaptive", now.adaptive,
                      KSPSStepCGSetAdaptive));
  PetscCall(read.flag("-ksp_sstepcg_residual_replacement", "Replace a drifting residual by b - Ax", "KSPSStepCGSetResidualReplacement",
                      now.replace, KSPSStepCGSetResidualReplacement));
  PetscCall(read.choice("-ksp_sstepcg_gram_solver", "Solver of the Gram systems", "KSPSStepCGSetGramSolver", KSPSStepCGGramSolvers,
                        now.gram.solver, KSPSStepCGSetGramSolver));
  PetscCall(read.integer("-ksp_sstepcg_gram_sweeps", "Fixed number of FGS sweeps, or 0 to sweep to the tolerance",
                         "KSPSStepCGSetGramSweeps", now.gram.sweeps, KSPSStepCGSetGramSweeps));
  PetscCall(read.real("-ksp_sstepcg_gram_rtol", "Relative residual at which FGS stops", "KSPSStepCGSetGramTolerance", now.gram.tolerance,
                      KSPSStepCGSetGramTolerance));
  PetscCall(read.gramMonitor());
  PetscCall(read.choice("-ksp_sstepcg_estimator", "Source of the Chebyshev interval", "KSPSStepCGSetEstimator", KSPSStepCGEstimators,
                        now.estimator, KSPSStepCGSetEstimator));
  PetscCall(read.eigenvalues(now));
  PetscCall(read.choice("-ksp_sstepcg_backend", "Kernels for the blocks of vectors", "KSPSStepCGSetBackend", KSPSStepCGBackends,
                        now.backend, KSPSStepCGSetBackend));
  PetscCall(read.choice("-ksp_sstepcg_simd", "Instruction set of the host back end", "KSPSStepCGSetSIMD", KSPSStepCGSIMDs, now.simd,
                        KSPSStepCGSetSIMD));
  PetscCall(read.choice("-ksp_sstepcg_fused", "Use of native operators of the matrix and the preconditioner", "KSPSStepCGSetFused",
                        KSPSStepCGFuseds, now.fused, KSPSStepCGSetFused));
  PetscCall(read.choice("-ksp_sstepcg_pc_storage", "Type of the entries of the preconditioner's matrices", "KSPSStepCGSetPCStorage",
                        KSPSStepCGPCStorages, now.storage, KSPSStepCGSetPCStorage));
  PetscCall(read.real("-ksp_sstepcg_cache_size", "Megabytes of last-level cache for each rank, or 0 to ask the machine",
                      "KSPSStepCGSetCacheSize", now.cacheSize, KSPSStepCGSetCacheSize));
  PetscCall(read.real("-ksp_sstepcg_max_memory", "Megabytes that each rank's native operators may take, or negative for what is free",
                      "KSPSStepCGSetMaxMemory", now.maxMemory, KSPSStepCGSetMaxMemory));
  PetscCall(read.flag("-ksp_sstepcg_reproducible", "Let no earlier solve and no clock change the bits of a solve",
                      "KSPSStepCGSetReproducible", now.reproducible, KSPSStepCGSetReproducible));
  PetscCall(read.flag("-ksp_sstepcg_check_ranks", "Pad the reductions, so that ranks that part ways always get an error", "KSPSSTEPCG",
                      now.checkRanks, [](KSP self, PetscBool check) -> PetscErrorCode {
                        context(self).settings.checkRanks = check;
                        return PETSC_SUCCESS;
                      }));
  PetscCall(read.flag("-ksp_sstepcg_summary", "Print what all the solves came to, in PetscFinalize()", "KSPSSTEPCG",
                      context(ksp).summary.wanted, [](KSP self, PetscBool wanted) -> PetscErrorCode {
                        context(self).summary.wanted = wanted;
                        return context(self).summary.watch(self);
                      }));
  if (PetscDefined(USE_COMPLEX))
    PetscCall(read.choice("-ksp_cg_type", "Only hermitian is supported", "KSPCGSetType", KSPCGTypes,
                          context(ksp).settings.complexSymmetric ? KSP_CG_SYMMETRIC : KSP_CG_HERMITIAN, KSPCGSetType));
  PetscOptionsHeadEnd();
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
