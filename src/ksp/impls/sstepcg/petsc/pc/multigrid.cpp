#include "hierarchy.hpp"

#include "smoother_model.hpp"

namespace sstepcg {
namespace {

// The powers are those of B less the middle of its spectrum: Jacobi's eigenvalues have the mean 1, and those of sweeps lie below that.
PetscErrorCode readPolynomials(SmootherModel &model, Inspection &inspection, LevelDescription &level)
{
  PetscFunctionBegin;
  for (const bool up : {false, true}) {
    const KSP   smoother   = level.smoother(up);
    Polynomial &polynomial = level.polynomials[up];
    if (up && smoother == level.smoother(false)) polynomial = level.polynomials[0];
    else if (smoother->pc->mat == level.A && level.source->residual == PCMGResidualDefault)
      PetscCall(model.read(smoother, hasType(smoother->pc, PCJACOBI, PCPBJACOBI) ? 1 : 0.5, &polynomial));
    inspection.addStructure(polynomial.terms, polynomial.undamped, polynomial.inPlace);
    inspection.addValues(polynomial.centre, polynomial.c);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

// The full and the Kaskade cycles are not symmetric.
PetscErrorCode Hierarchy::read(PC pc, Inspection &inspection)
{
  const PC_MG  &data = *static_cast<const PC_MG *>(pc->data);
  SmootherModel model;

  PetscFunctionBegin;
  *this = {{}, data.am == PC_MG_ADDITIVE, static_cast<int>(data.cyclesperpcapply)};
  if ((data.am != PC_MG_MULTIPLICATIVE && !additive) || data.nlevels < 2) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt l = 1; l < data.nlevels; ++l)
    if (const PC_MG_Levels &level = *data.levels[l]; level.cr || !level.residual || !level.interpolate || !level.restrct)
      PetscFunctionReturn(PETSC_SUCCESS);

  inspection.addStructure(data.am, data.cyclesperpcapply);
  for (PetscInt l = 0; l < data.nlevels; ++l) {
    const PC_MG_Levels &source = *data.levels[l];
    LevelDescription   &level  = levels.emplace_back(LevelDescription{&source, source.A, l > 1 ? static_cast<int>(source.cycles) : 1, {}});
    for (KSP smoother : {source.smoothd, source.smoothu}) {
      PetscCall(KSPSetUp(smoother));
      if (isWatched(smoother)) inspection.veto = "the program watches a level's smoother, by a monitor, a viewer or a history";
      inspection.addStructure(object(smoother)->id);
    }
    if (!level.A) PetscCall(KSPGetOperators(source.smoothd, &level.A, nullptr)); // as PCMG's next application would
    inspection.addStructure(&source, object(level.A)->id, source.cycles, source.residual, l + 1 < data.nlevels ? object(source.x)->id : 0);
    if (!l) continue;
    inspection.addStructure(object(source.interpolate)->id, object(source.restrct)->id);
    PetscCall(readPolynomials(model, inspection, level));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode isBarePreconditioner(KSP solver, bool *bare)
{
  NullSpaces spaces;

  PetscFunctionBegin;
  PetscCall(spaces.read(solver));
  *bare = !spaces.any() && hasType(solver, KSPPREONLY);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
