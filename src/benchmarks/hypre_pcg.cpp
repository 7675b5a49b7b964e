#include "hypre_pcg.hpp"

#include "petsc/private.hpp"

#if defined(SSTEPCG_HAVE_HYPRE) && !defined(PETSC_USE_COMPLEX)
  #include <HYPRE.h>
  #include <HYPRE_parcsr_ls.h>
  #include <petsc/private/pcimpl.h>
  #include <petsc/private/vecimpl.h>
  #include <petscmathypre.h>

namespace harness {
namespace {

using namespace sstepcg;

// A copy of a vector in hypre's format
class Copy {
public:
  explicit Copy(Vec model) : rows_(static_cast<HYPRE_Int>(model->map->n))
  {
    HYPRE_IJVectorCreate(PetscObjectComm(object(model)), model->map->rstart, model->map->rend - 1, &vector_);
    HYPRE_IJVectorSetObjectType(vector_, HYPRE_PARCSR);
    HYPRE_IJVectorInitialize(vector_);
    HYPRE_IJVectorAssemble(vector_);
  }
  Copy(const Copy &)            = delete;
  Copy &operator=(const Copy &) = delete;
  ~Copy() { HYPRE_IJVectorDestroy(vector_); }

  void set(const PetscScalar *values) { HYPRE_IJVectorSetValues(vector_, rows_, nullptr, values); }
  void get(PetscScalar *values) const { HYPRE_IJVectorGetValues(vector_, rows_, nullptr, values); }

  operator HYPRE_ParVector() const
  {
    void *result;
    HYPRE_IJVectorGetObject(vector_, &result);
    return static_cast<HYPRE_ParVector>(result);
  }

private:
  HYPRE_Int      rows_;
  HYPRE_IJVector vector_ = nullptr;
};

PetscErrorCode setUp(KSP ksp)
{
  OwnedMat converted;

  PetscFunctionBeginUser;
  PetscCheck(hasType(ksp->pc, PCHYPRE), PetscObjectComm(object(ksp)), PETSC_ERR_SUP, "hyprepcg needs -pcs hypre");
  PetscCall(MatConvert(ksp->pc->mat, MATHYPRE, MAT_INITIAL_MATRIX, converted.put()));
  PetscCall(PetscObjectCompose(object(ksp), "matrix", object(static_cast<Mat>(converted))));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode solve(KSP ksp)
{
  Copy               b(ksp->vec_rhs), x(ksp->vec_sol);
  PetscObject        converted;
  HYPRE_ParCSRMatrix A;
  HYPRE_Solver       pcg;
  HYPRE_Int          steps;
  const PetscScalar *rhs;
  PetscScalar       *solution;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectQuery(object(ksp), "matrix", &converted));
  PetscCall(MatHYPREGetParCSR(reinterpret_cast<Mat>(converted), &A));
  PetscCall(VecGetArrayRead(ksp->vec_rhs, &rhs));
  PetscCall(VecGetArray(ksp->vec_sol, &solution));
  b.set(rhs);
  x.set(solution);
  HYPRE_ParCSRPCGCreate(PetscObjectComm(object(ksp)), &pcg);
  HYPRE_ParCSRPCGSetTol(pcg, ksp->rtol);
  HYPRE_ParCSRPCGSetMaxIter(pcg, static_cast<HYPRE_Int>(ksp->max_it));
  HYPRE_ParCSRPCGSetPrecond(
      pcg, HYPRE_BoomerAMGSolve, [](HYPRE_Solver, HYPRE_ParCSRMatrix, HYPRE_ParVector, HYPRE_ParVector) -> HYPRE_Int { return 0; },
      *static_cast<HYPRE_Solver *>(ksp->pc->data));
  HYPRE_ParCSRPCGSetup(pcg, A, b, x);
  HYPRE_ParCSRPCGSolve(pcg, A, b, x);
  HYPRE_ParCSRPCGGetNumIterations(pcg, &steps);
  HYPRE_ParCSRPCGDestroy(pcg);
  x.get(solution);
  PetscCall(VecRestoreArray(ksp->vec_sol, &solution));
  PetscCall(VecRestoreArrayRead(ksp->vec_rhs, &rhs));
  ksp->its    = steps;
  ksp->reason = steps < ksp->max_it ? KSP_CONVERGED_RTOL : KSP_DIVERGED_ITS;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode registerHyprePCG()
{
  return KSPRegister("hyprepcg", [](KSP ksp) {
    ksp->ops->setup   = setUp;
    ksp->ops->solve   = solve;
    ksp->ops->destroy = KSPDestroyDefault;
    return KSPSetSupportedNorm(ksp, KSP_NORM_NATURAL, PC_LEFT, 1);
  });
}

} // namespace harness
#else
PetscErrorCode harness::registerHyprePCG()
{
  return PETSC_SUCCESS;
}
#endif
