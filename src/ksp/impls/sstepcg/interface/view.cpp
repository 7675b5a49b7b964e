// -ksp_view.
#include "solver/context.hpp"

namespace sstepcg {
namespace {

PetscErrorCode viewSettings(const Settings &settings, PetscViewer viewer)
{
  const GramSettings &gram = settings.gram;

  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  s = %d%s, %s blocks, residual replacement %s\n", settings.capacity(),
                                   settings.timesS() ? " at most, chosen by timing" : "", settings.adaptive ? "adaptive" : "fixed",
                                   settings.replace ? "on" : "off"));
  if (settings.reproducible)
    PetscCall(PetscViewerASCIIPrintf(viewer, "  reproducible: a solve depends on no earlier one, and on no clock%s\n",
                                     settings.autoS ? "; this overrules -ksp_sstepcg_auto_s" : ""));
  if (gram.solver == KSP_SSTEPCG_GRAM_CHOLESKY) PetscCall(PetscViewerASCIIPrintf(viewer, "  Gram solver: Cholesky\n"));
  else if (gram.sweeps)
    PetscCall(PetscViewerASCIIPrintf(viewer, "  Gram solver: %" PetscInt_FMT " sweeps of forward Gauss-Seidel\n", gram.sweeps));
  else
    PetscCall(
        PetscViewerASCIIPrintf(viewer, "  Gram solver: forward Gauss-Seidel to a tolerance of %g\n", static_cast<double>(gram.tolerance)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode viewLatestSolve(const Context &data, PetscViewer viewer)
{
  static const char *const sources[] = {"nowhere", "Jacobi's mean eigenvalue of 1", "the user", "the power method", "Ritz values"};
  const Counts            &counts    = data.record.counts;
  const Polynomials       &basis     = data.findings.interval.basis();

  PetscFunctionBegin;
  if (data.affordableS < data.settings.capacity())
    PetscCall(PetscViewerASCIIPrintf(viewer, "  s is %d, as there was no memory for more work vectors\n", data.affordableS));
  PetscCall(data.backend->view(viewer));
  if (basis.known())
    PetscCall(PetscViewerASCIIPrintf(viewer, "  Chebyshev interval: [%g, %g], from %s%s\n", static_cast<double>(basis.lower),
                                     static_cast<double>(basis.upper), sources[static_cast<int>(data.findings.interval.source())],
                                     data.record.intervalReplaced ? ", which refuted the earlier one" : ""));
  if (basis.fitted) PetscCall(PetscViewerASCIIPrintf(viewer, "    the basis is fitted to Ritz values, as Chebyshev's lost rank\n"));
  PetscCall(PetscViewerASCIIPrintf(viewer,
                                   "  latest solve: %" PetscInt_FMT " blocks (%" PetscInt_FMT " fused), %" PetscInt_FMT
                                   " reductions, final s = %" PetscInt_FMT "\n",
                                   counts[KSP_SSTEPCG_COUNT_BLOCKS], counts[KSP_SSTEPCG_COUNT_FUSED_BLOCKS],
                                   counts[KSP_SSTEPCG_COUNT_REDUCTIONS], counts[KSP_SSTEPCG_COUNT_FINAL_S]));
  if (data.record.chosenS && data.nodes > 1)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    s = %d was chosen for the rows of a rank on %.0f nodes, as none was given\n",
                                     data.record.chosenS, static_cast<double>(data.nodes)));
  if (data.record.lean)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    %" PetscInt_FMT " lean steps of plain CG, as %s\n", counts[KSP_SSTEPCG_COUNT_PLAIN_STEPS],
                                     data.record.chosenS && data.nodes == 1 ? "all ranks share a node, and no s was given" : "s is 1"));
  if (data.record.shortenedBecause)
    PetscCall(PetscViewerASCIIPrintf(
        viewer, "    blocks shortened %" PetscInt_FMT " times, last because %s; %" PetscInt_FMT " steps of plain CG\n",
        counts[KSP_SSTEPCG_COUNT_SHORTENINGS], data.record.shortenedBecause, counts[KSP_SSTEPCG_COUNT_PLAIN_STEPS]));
  if (data.record.residualCheckFailed)
    PetscCall(
        PetscViewerASCIIPrintf(viewer, "    the test passed, but b - Ax is as large as b: the system may be singular and inconsistent\n"));
  if (data.record.rowsSolved)
    PetscCall(PetscViewerASCIIPrintf(
        viewer, "    Dirichlet rows were solved first, since only their columns make the matrix unsymmetric; the iterates are not cg's\n"));
  if (counts[KSP_SSTEPCG_COUNT_REPLACEMENTS])
    PetscCall(PetscViewerASCIIPrintf(
        viewer, "    residual replaced %" PetscInt_FMT " times, because it had drifted from b - Ax or was mostly rounding\n",
        counts[KSP_SSTEPCG_COUNT_REPLACEMENTS]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode KSPView_SStepCG(KSP ksp, PetscViewer viewer)
{
  PetscFunctionBegin;
  if (!hasType(viewer, PETSCVIEWERASCII)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(viewSettings(context(ksp).settings, viewer));
  if (context(ksp).backend) PetscCall(guarded([&] { return viewLatestSolve(context(ksp), viewer); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
