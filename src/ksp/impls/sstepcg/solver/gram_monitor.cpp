// -ksp_sstepcg_gram_monitor.
#include "monitor.hpp"

#include <cstring>

namespace sstepcg {
namespace {

// The magnitudes of the paper's W_c, a row to a line
PetscErrorCode viewGram(int width, const Matrix &gram, PetscViewer viewer)
{
  Matrix unit;

  PetscFunctionBegin;
  normalize(width, gram, unit);
  for (int i = 0; i < width; ++i) {
    char line[16 * kMaxS] = "";
    for (int j = 0; j < width; ++j) {
      const std::size_t length = std::strlen(line);
      PetscCall(PetscSNPrintf(line + length, sizeof line - length, " %.3e", static_cast<double>(PetscAbsScalar(unit(i, j)))));
    }
    PetscCall(PetscViewerASCIIPrintf(viewer, "    |W|%s\n", line));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode monitorGram(KSP ksp, PetscInt step, const Block &block, int width)
{
  PetscViewer viewer = context(ksp).gramViewer;
  Real        condition;

  PetscFunctionBegin;
  if (!viewer) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(conditionNumber(width, block.gram(), &condition));
  PetscCall(PetscViewerASCIIAddTab(viewer, object(ksp)->tablevel));
  PetscCall(PetscViewerASCIIPrintf(
      viewer, "%3" PetscInt_FMT " KSP Gram width %d condition %.3e sweeps %.0f eta_alpha %.3e eta_beta %.3e lost_conjugacy %.3e\n", step,
      width, static_cast<double>(condition), block.sweeps(), static_cast<double>(block.alphaResidual()),
      static_cast<double>(block.betaResidual()), static_cast<double>(block.lostConjugacy())));
  if (context(ksp).gramFormat == PETSC_VIEWER_ASCII_INFO_DETAIL) PetscCall(viewGram(width, block.gram(), viewer));
  PetscCall(PetscViewerASCIISubtractTab(viewer, object(ksp)->tablevel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
