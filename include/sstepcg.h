/* KSPSSTEPCG: s-step preconditioned conjugate gradients, as a plug-in for PETSc */
#ifndef SSTEPCG_H
#define SSTEPCG_H

#include <petscksp.h>

#define SSTEPCG_VERSION_MAJOR 1
#define SSTEPCG_VERSION_MINOR 4
#define SSTEPCG_VERSION_PATCH 0

#if defined(__cplusplus)
  #define SSTEPCG_EXTERN extern "C" __attribute__((visibility("default")))
#else
  #define SSTEPCG_EXTERN extern __attribute__((visibility("default")))
#endif

#define KSPSSTEPCG "sstepcg"

/* The largest number of steps in a block */
#define KSP_SSTEPCG_MAX_S 16

/* How the two Gram systems of a block are solved */
typedef enum {
  KSP_SSTEPCG_GRAM_FGS,
  KSP_SSTEPCG_GRAM_CHOLESKY
} KSPSStepCGGramSolver;

/* Where the Chebyshev interval comes from, unless KSPSStepCGSetEigenvalues() gave one */
typedef enum {
  KSP_SSTEPCG_ESTIMATOR_RITZ,
  KSP_SSTEPCG_ESTIMATOR_POWER
} KSPSStepCGEstimator;

/* The kernels that work on the blocks of vectors */
typedef enum {
  KSP_SSTEPCG_BACKEND_AUTO,
  KSP_SSTEPCG_BACKEND_VEC,
  KSP_SSTEPCG_BACKEND_HOST,
  KSP_SSTEPCG_BACKEND_CUDA,
  KSP_SSTEPCG_BACKEND_CUBLAS
} KSPSStepCGBackend;

/* The instruction set of the host back end */
typedef enum {
  KSP_SSTEPCG_SIMD_AUTO,
  KSP_SSTEPCG_SIMD_BASELINE,
  KSP_SSTEPCG_SIMD_AVX2,
  KSP_SSTEPCG_SIMD_AVX512
} KSPSStepCGSIMD;

/* The type in which native operators keep the entries of the preconditioner's matrices */
typedef enum {
  KSP_SSTEPCG_PC_STORAGE_DOUBLE,
  KSP_SSTEPCG_PC_STORAGE_SINGLE
} KSPSStepCGPCStorage;

/* When native operators stand in for MatMult() and PCApply() */
typedef enum {
  KSP_SSTEPCG_FUSED_AUTO,
  KSP_SSTEPCG_FUSED_ON,
  KSP_SSTEPCG_FUSED_OFF
} KSPSStepCGFused;

/* What KSPSStepCGGetCount() reports of the latest solve */
typedef enum {
  KSP_SSTEPCG_COUNT_BLOCKS,       /* blocks taken */
  KSP_SSTEPCG_COUNT_REDUCTIONS,   /* reductions of the solver itself */
  KSP_SSTEPCG_COUNT_MATMULTS,     /* products with the matrix, fused ones included */
  KSP_SSTEPCG_COUNT_PCAPPLIES,    /* applications of the preconditioner, fused ones included */
  KSP_SSTEPCG_COUNT_FUSED_BLOCKS, /* blocks built with native operators */
  KSP_SSTEPCG_COUNT_ANALYSES,     /* analyses of the nonzero pattern for the native operators */
  KSP_SSTEPCG_COUNT_SHORTENINGS,  /* times that the blocks were shortened for safety */
  KSP_SSTEPCG_COUNT_PLAIN_STEPS,  /* steps taken as plain CG */
  KSP_SSTEPCG_COUNT_REPLACEMENTS, /* times that the residual was replaced by b - Ax */
  KSP_SSTEPCG_COUNT_FINAL_S       /* the block size in force at the end */
} KSPSStepCGCount;

/* The names of the values above, in the form that PetscOptionsEnum() takes */
SSTEPCG_EXTERN const char *const KSPSStepCGGramSolvers[];
SSTEPCG_EXTERN const char *const KSPSStepCGEstimators[];
SSTEPCG_EXTERN const char *const KSPSStepCGBackends[];
SSTEPCG_EXTERN const char *const KSPSStepCGSIMDs[];
SSTEPCG_EXTERN const char *const KSPSStepCGPCStorages[];
SSTEPCG_EXTERN const char *const KSPSStepCGFuseds[];

SSTEPCG_EXTERN PetscErrorCode KSPSStepCGRegister(void);

SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetS(KSP, PetscInt);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetS(KSP, PetscInt *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetAutoS(KSP, PetscBool);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetAutoS(KSP, PetscBool *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetAdaptive(KSP, PetscBool);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetAdaptive(KSP, PetscBool *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetResidualReplacement(KSP, PetscBool);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetResidualReplacement(KSP, PetscBool *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetGramSolver(KSP, KSPSStepCGGramSolver);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetGramSolver(KSP, KSPSStepCGGramSolver *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetGramSweeps(KSP, PetscInt);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetGramSweeps(KSP, PetscInt *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetGramTolerance(KSP, PetscReal);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetGramTolerance(KSP, PetscReal *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetGramMonitor(KSP, PetscViewer, PetscViewerFormat);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetGramMonitor(KSP, PetscViewer *, PetscViewerFormat *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetEstimator(KSP, KSPSStepCGEstimator);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetEstimator(KSP, KSPSStepCGEstimator *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetEigenvalues(KSP, PetscReal, PetscReal);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetEigenvalues(KSP, PetscReal *, PetscReal *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetBackend(KSP, KSPSStepCGBackend);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetBackend(KSP, KSPSStepCGBackend *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetSIMD(KSP, KSPSStepCGSIMD);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetSIMD(KSP, KSPSStepCGSIMD *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetFused(KSP, KSPSStepCGFused);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetFused(KSP, KSPSStepCGFused *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetCacheSize(KSP, PetscReal);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetCacheSize(KSP, PetscReal *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetPCStorage(KSP, KSPSStepCGPCStorage);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetPCStorage(KSP, KSPSStepCGPCStorage *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetMaxMemory(KSP, PetscReal);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetMaxMemory(KSP, PetscReal *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGSetReproducible(KSP, PetscBool);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetReproducible(KSP, PetscBool *);

SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetInterval(KSP, PetscReal *, PetscReal *);
SSTEPCG_EXTERN PetscErrorCode KSPSStepCGGetCount(KSP, KSPSStepCGCount, PetscInt *);

#endif
