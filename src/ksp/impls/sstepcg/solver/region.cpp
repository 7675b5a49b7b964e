// KSPCG's trust region and objective target, which TAO and SNES set. Both need every iterate, so such a
// solve takes plain steps.
#include "solver.hpp"

#include <algorithm>

namespace sstepcg {

// The objective is x'Ax / 2 - x'b = -x'(b + r) / 2.
PetscErrorCode Solver::startRegion()
{
  const Vec vectors[] = {system_.b(), backend_->column(backend_->layout().residual())};
  Scalar   *sums      = context_.reduction.data();

  PetscFunctionBegin;
  context_.objective = ksp_->guess_zero ? 0 : std::numeric_limits<Real>::quiet_NaN();
  if (context_.radius == 0 && !(context_.objectiveTarget < 0)) PetscFunctionReturn(PETSC_SUCCESS);
  health_.start(Health::kPlain, settings_.adaptive);
  PetscCall(noteShortening("there is a trust region or an objective target"));
  if (ksp_->guess_zero) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(localDots(system_.x(), 2, vectors, sums));
  PetscCall(reducer_.reduce(2));
  context_.objective = -PetscRealPart(sums[0] + sums[1]) / 2;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Reduces p'Ap and judges it. A step that would leave the region, or whose curvature is wrong, ends the
// solve on the boundary (Steihaug and Toint).
PetscErrorCode Solver::measureCurvature(Vec p, Vec Ap, Real *curvature)
{
  const bool confined  = context_.radius != 0;
  const Vec  vectors[] = {Ap, p, system_.x()};
  Scalar    *sums      = context_.reduction.data();

  PetscFunctionBegin;
  PetscCall(localDots(p, confined ? 3 : 1, vectors, sums));
  if (confined) PetscCall(localDots(system_.x(), 1, vectors + 2, sums + 3));
  PetscCall(reducer_.reduce(confined ? 4 : 1));
  *curvature = PetscRealPart(sums[0]);
  PetscCall(acceptCurvature(*curvature));
  if (!confined || (ksp_->reason && ksp_->reason != negativeCurvatureReason(ksp_))) PetscFunctionReturn(PETSC_SUCCESS);

  const Real pp = PetscRealPart(sums[1]), xp = PetscRealPart(sums[2]), room = PetscSqr(context_.radius) - PetscRealPart(sums[3]);
  if (!ksp_->reason) {
    const Real alpha = rho_ / *curvature;
    if (alpha * (2 * xp + alpha * pp) <= room) PetscFunctionReturn(PETSC_SUCCESS);
    ksp_->reason = KSP_CONVERGED_STEP_LENGTH;
  }
  const Real length = (PetscSqrtReal(std::max<Real>(0, xp * xp + pp * room)) - xp) / pp;
  if (!PetscIsInfOrNanReal(length)) {
    PetscCall(VecAXPY(system_.x(), length, p));
    context_.objective += length * (length * *curvature / 2 - rho_);
  }
  ++ksp_->its;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
