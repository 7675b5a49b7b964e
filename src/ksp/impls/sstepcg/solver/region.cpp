#include "region.hpp"

#include <algorithm>

namespace sstepcg {

// The objective is x'Ax / 2 - x'b = -x'(b + r) / 2.
PetscErrorCode firstObjective(const System &system, Backend &backend, Real *objective)
{
  OwnedVec r;
  Scalar   sums[2];

  PetscFunctionBegin;
  PetscCall(VecDuplicate(system.x(), r.put()));
  PetscCall(backend.copyResidual(r));
  const Vec vectors[] = {system.b(), r};
  PetscCall(localDots(system.x(), 2, vectors, sums));
  PetscCall(system.reducer.sum(sums, 2));
  *objective = -PetscRealPart(sums[0] + sums[1]) / 2;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode confine(const System &system, Real radius, Backend &backend, CGState &state, Monitor &monitor, Scalar *curvature,
                       Real *objective)
{
  return backend.withDirection([&](Vec p) -> PetscErrorCode {
    const Vec vectors[] = {p, system.x()};
    Scalar    sums[4]   = {*curvature};

    PetscFunctionBegin;
    PetscCall(localDots(p, 2, vectors, sums + 1));
    PetscCall(localDots(system.x(), 1, vectors + 1, sums + 3));
    PetscCall(system.reducer.sum(sums, 4));
    const Real pAp = PetscRealPart(*curvature = sums[0]), pp = PetscRealPart(sums[1]), xp = PetscRealPart(sums[2]);
    const Real room = PetscSqr(radius) - PetscRealPart(sums[3]), rho = state.rho();
    const auto verdict = state.acceptCurvature(pAp);
    PetscCall(monitor.judge(verdict, "p'Ap", pAp));
    if (!monitor.done()) {
      const Real alpha = rho / pAp;
      if (alpha * (2 * xp + alpha * pp) <= room) PetscFunctionReturn(PETSC_SUCCESS);
      monitor.stop(KSP_CONVERGED_STEP_LENGTH, true);
    } else if (verdict != CGState::Verdict::kIndefiniteMatrix) PetscFunctionReturn(PETSC_SUCCESS);

    const Real length = (PetscSqrtReal(std::max<Real>(0, xp * xp + pp * room)) - xp) / pp;
    if (PetscIsInfOrNanReal(length)) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(VecAXPY(system.x(), length, p));
    *objective += length * (length * pAp / 2 - rho);
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

} // namespace sstepcg
