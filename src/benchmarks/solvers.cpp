#include "solvers.hpp"

#include "problems.hpp"

#include <petscdm.h>
#include <sstepcg.h>

namespace harness {
namespace {

using namespace sstepcg;

// The options that a solver's name stands for
std::string optionsOf(const std::string &solver, const std::string &pc)
{
  const std::string type = solver.substr(0, solver.find_first_of(":_")), variant = solver.substr(std::min(type.size() + 1, solver.size()));
  std::string       options = "-ksp_type " + type;
  if (pc == PCICC) options += " -pc_type bjacobi";
  else if (pc != "default") options += " -pc_type " + pc;
  if (pc == PCMG) options += " -pc_mg_galerkin";
  if (variant == "single") options += " -ksp_cg_single_reduction";
  else if (variant == "replaced") options += " -sstepcg_replace_cg";
  else if (variant == "single_storage") options += " -ksp_sstepcg_pc_storage single";
  else if (variant == "auto") options += " -ksp_sstepcg_auto_s";
  else if (variant == "fused") options += " -ksp_sstepcg_fused on";
  else if (variant == "cublas") options += " -ksp_sstepcg_backend cublas";
  else if (type == KSPSSTEPCG && !variant.empty()) options += " -ksp_sstepcg_s " + variant;
  else if (type == KSPPIPELCG && !variant.empty())
    options += " -ksp_pipelcg_lmax 2 -ksp_pipelcg_pipel " + variant; // Jacobi's bound for Poisson
  return options;
}

// Sets the solver's own options, then the command line's, then its own again: pipelcg forgets what it is not told
PetscErrorCode configure(KSP ksp, const std::string &text, OwnedOptions &own)
{
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsCreate(own.put()));
  PetscCall(PetscOptionsInsertString(own, text.c_str()));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  for (PetscOptions options : {static_cast<PetscOptions>(own), static_cast<PetscOptions>(nullptr), static_cast<PetscOptions>(own)}) {
    PetscCall(PetscObjectSetOptions(object(ksp), options));
    PetscCall(PetscObjectSetOptions(object(pc), options));
    PetscCall(KSPSetFromOptions(ksp));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Once the KSP has its options
PetscErrorCode sharePreconditioner(KSP ksp, Mat A, OwnedPC &kept)
{
  PC own;

  PetscFunctionBeginUser;
  PetscCall(KSPGetPC(ksp, &own));
  if (!kept) kept.share(own);
  PetscCall(PetscObjectSetOptions(object(static_cast<PC>(kept)), nullptr)); // it outlives those of the run
  PetscCall(KSPSetPC(ksp, kept));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Two levels if the matrix has an interpolation, and else four of its grid
PetscErrorCode giveLevels(KSP ksp, Mat A)
{
  Mat interpolation;
  DM  grid;
  PC  pc;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectQuery(object(A), kInterpolation, reinterpret_cast<PetscObject *>(&interpolation)));
  PetscCall(MatGetDM(A, &grid));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCMG));
  PetscCall(PCMGSetLevels(pc, interpolation ? 2 : 4, nullptr));
  PetscCall(interpolation ? PCMGSetInterpolation(pc, 1, interpolation) : PCSetDM(pc, grid));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode readNames(const char *key, Names &names)
{
  char     *values[256];
  PetscInt  count = 256;
  PetscBool given;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetStringArray(nullptr, nullptr, key, values, &count, &given));
  if (given && count) names.assign(values, values + count);
  for (PetscInt i = 0; given && i < count; ++i) PetscCall(PetscFree(values[i]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createSolver(const std::string &solver, const std::string &pc, Mat A, OwnedPC *kept, OwnedOptions &options, OwnedKSP &ksp)
{
  PetscFunctionBeginUser;
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp.put()));
  PetscCall(KSPSetOperators(ksp, A, A));
  if (pc == PCMG) PetscCall(giveLevels(ksp, A));
  PetscCall(configure(ksp, optionsOf(solver, pc), options));
  if (kept) PetscCall(sharePreconditioner(ksp, A, *kept));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace harness
