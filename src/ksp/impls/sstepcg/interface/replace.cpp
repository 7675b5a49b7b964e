// -sstepcg_replace_cg: a KSP that asks for cg gets KSPSSTEPCG. It keeps the name "cg", by which PCBDDC and programs know the method.
#include "petsc/fields.hpp"
#include "solver/context.hpp"

#include <cstring>

namespace sstepcg {
namespace {

using Creator = PetscErrorCode (*)(KSP);

Creator createCG = nullptr, createOurs = nullptr;

// PETSc's own estimates of eigenvalues take a few steps, and the preconditioner depends on their last digits.
bool isServed(KSP ksp)
{
  const char *prefix    = object(ksp)->prefix ? object(ksp)->prefix : "";
  const bool  estimates = ksp->calc_sings && (std::strstr(prefix, "esteig_") || std::strstr(prefix, "pc_bddc_"));
  return !estimates && !context(ksp).settings.complexSymmetric;
}

// For good, with what cg's functions have set
PetscErrorCode becomeCG(KSP ksp)
{
  const Settings settings = context(ksp).settings;

  PetscFunctionBegin;
  PetscCall(PetscInfo(ksp, "This KSP is left to KSPCG\n"));
  PetscUseTypeMethod(ksp, destroy);
  *ksp->ops = {};
  PetscCall(createCG(ksp));
  if (settings.complexSymmetric) PetscCall(KSPCGSetType(ksp, KSP_CG_SYMMETRIC));
  PetscTryMethod(ksp, "KSPCGSetRadius_C", (KSP, PetscReal), (ksp, settings.radius));
  PetscTryMethod(ksp, "KSPCGSetObjectiveTarget_C", (KSP, PetscReal), (ksp, settings.objectiveTarget));
  PetscUseTypeMethod(ksp, setup);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSolve_Replaced(KSP ksp)
{
  PetscFunctionBegin;
  if (isServed(ksp)) PetscFunctionReturn(KSPSolve_SStepCG(ksp));
  PetscCall(becomeCG(ksp));
  PetscUseTypeMethod(ksp, solve);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPMatSolve_Replaced(KSP ksp, Mat B, Mat X)
{
  PetscInt columns;

  PetscFunctionBegin;
  if (ksp->ops->solve == KSPSolve_Replaced && isServed(ksp)) PetscFunctionReturn(KSPMatSolve_SStepCG(ksp, B, X));
  PetscCall(MatGetSize(B, nullptr, &columns));
  PetscCall(solveColumns(ksp, B, X, 0, columns, {}));
  ksp->ops->matsolve = KSPMatSolve_Replaced; // the KSP is cg now, and PETSc may have more batches for this function

  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSetFromOptions_Replaced(KSP ksp, OptionItems PetscOptionsObject)
{
  PetscBool single = PETSC_FALSE;

  PetscFunctionBegin;
  PetscCall(PetscOptionsBool("-ksp_cg_single_reduction", "Has no effect: KSPSSTEPCG makes fewer", "KSPCGUseSingleReduction", single,
                             &single, nullptr));
  PetscCall(KSPSetFromOptions_SStepCG(ksp, PetscOptionsObject));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPView_Replaced(KSP ksp, PetscViewer viewer)
{
  PetscFunctionBegin;
  if (hasType(viewer, PETSCVIEWERASCII)) PetscCall(PetscViewerASCIIPrintf(viewer, "  run by sstepcg, through -sstepcg_replace_cg\n"));
  PetscCall(KSPView_SStepCG(ksp, viewer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The user may not know the prefix, and the program may read no options: so ours hold with no prefix too.
PetscErrorCode readCommonOptions(KSP ksp)
{
  PetscFunctionBegin;
  PetscOptionsBegin(PetscObjectComm(object(ksp)), nullptr, "Options of each KSP that replaces cg", "KSP");
  PetscCall(KSPSetFromOptions_SStepCG(ksp, PetscOptionsObject));
  PetscOptionsEnd();
  context(ksp).settings.complexSymmetric = false; // that option is cg's, and needs the prefix
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode create(KSP ksp)
{
  PetscBool replace = PETSC_FALSE;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetBool(object(ksp)->options, nullptr, "-sstepcg_replace_cg", &replace, nullptr));
  if (!replace) PetscFunctionReturn(createCG(ksp));
  PetscCall(createOurs(ksp));
  context(ksp).settings.standsInForCG = true;
  ksp->ops->solve                     = KSPSolve_Replaced;
  ksp->ops->matsolve                  = KSPMatSolve_Replaced;
  ksp->ops->setfromoptions            = KSPSetFromOptions_Replaced;
  ksp->ops->view                      = KSPView_Replaced;
  PetscCall(readCommonOptions(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode registerReplacement()
{
  Creator present;

  PetscFunctionBegin;
  PetscCall(PetscFunctionListFind(KSPList, KSPSSTEPCG, &createOurs));
  PetscCall(PetscFunctionListFind(KSPList, KSPCG, &present));
  if (present == create) PetscFunctionReturn(PETSC_SUCCESS);
  createCG = present;
  PetscCall(KSPRegister(KSPCG, create));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
