#include "region.hpp"

#include <algorithm>

namespace sstepcg {

// The objective is x'Ax / 2 - x'b = -x'(b + r) / 2.
PetscErrorCode Region::start()
{
  OwnedVec r;
  Scalar   sums[2 + Meter::kFlags];

  PetscFunctionBegin;
  context_.objective = ksp_->guess_zero ? 0 : std::numeric_limits<Real>::quiet_NaN();
  if (!active() || ksp_->guess_zero) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecDuplicate(system_.x(), r.put()));
  PetscCall(backend().copyResidual(r));
  const Vec vectors[] = {system_.b(), r};
  PetscCall(localDots(system_.x(), 2, vectors, sums));
  PetscCall(meter_.reduce(sums, 2));
  context_.objective = -PetscRealPart(sums[0] + sums[1]) / 2;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Region::confine(Scalar *sums)
{
  return backend().withDirection([&](Vec p) -> PetscErrorCode {
    const Vec vectors[] = {p, system_.x()};

    PetscFunctionBegin;
    PetscCall(localDots(p, 2, vectors, sums + 1));
    PetscCall(localDots(system_.x(), 1, vectors + 1, sums + 3));
    PetscCall(meter_.reduce(sums, kSums));
    const Real curvature = PetscRealPart(sums[0]), pp = PetscRealPart(sums[1]), xp = PetscRealPart(sums[2]);
    const Real room = PetscSqr(context_.radius) - PetscRealPart(sums[3]), rho = course_.rho();
    PetscCall(course_.acceptCurvature(curvature));
    if (!ksp_->reason) {
      const Real alpha = rho / curvature;
      if (alpha * (2 * xp + alpha * pp) <= room) PetscFunctionReturn(PETSC_SUCCESS);
      ksp_->reason = KSP_CONVERGED_STEP_LENGTH;
      ++ksp_->its;
    } else if (ksp_->reason != negativeCurvatureReason(ksp_)) PetscFunctionReturn(PETSC_SUCCESS);

    const Real length = (PetscSqrtReal(std::max<Real>(0, xp * xp + pp * room)) - xp) / pp;
    if (PetscIsInfOrNanReal(length)) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(VecAXPY(system_.x(), length, p));
    context_.objective += length * (length * curvature / 2 - rho);
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

} // namespace sstepcg
