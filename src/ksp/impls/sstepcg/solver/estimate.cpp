#include "estimate.hpp"

namespace sstepcg {
namespace {

// The paper's stopping rule for the power method
constexpr int  kPowerIterations = 50;
constexpr Real kPowerTolerance  = 1e-3;

// The paper's interval: 0 and the largest eigenvalue of inv(M) A. If the iteration fails, the
// interval stays unknown, and the solve finds the cause.
PetscErrorCode powerMethod(const System &system, Interval &interval)
{
  OwnedVec v, Av, next;
  Scalar   sums[3];
  Real     estimate = 0;

  PetscFunctionBegin;
  for (OwnedVec *vector : {&v, &Av, &next}) PetscCall(VecDuplicate(system.model, vector->put()));
  PetscCall(VecSetRandom(v, nullptr));
  PetscCall(VecShift(v, -0.5));
  for (int k = 0; k < kPowerIterations; ++k) {
    PetscCall(system.multiply(v, Av));
    PetscCall(system.precondition(Av, next));
    const Vec vectors[] = {v, next};
    PetscCall(localDots(Av, 2, vectors, sums));
    PetscCall(localDots(next, 1, next.address(), sums + 2));
    PetscCall(system.reducer.sum(sums, 3));
    const Real previous =
        std::exchange(estimate, PetscRealPart(sums[1]) / PetscRealPart(sums[0])); // the Rayleigh quotient for A's inner product
    const Real length = PetscSqrtReal(PetscRealPart(sums[2]));
    if (!PetscIsNormalReal(estimate) || !PetscIsNormalReal(length)) PetscFunctionReturn(PETSC_SUCCESS);
    if (PetscAbsReal(estimate - previous) < kPowerTolerance * PetscAbsReal(estimate)) break;
    PetscCall(VecAXPBY(v, 1 / length, 0.0, next));
  }
  interval.set(Interval::Source::kPowerMethod, PetscMin(estimate, 0), PetscMax(estimate, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode OperatorKey::of(PC pc, OperatorKey *key)
{
  Mat A, P;

  PetscFunctionBegin;
  PetscCall(PCGetOperators(pc, &A, &P));
  *key = {{object(A)->id, object(P)->id, object(pc)->id}, {object(A)->state, object(P)->state}};
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Other matrices start afresh. For new values in the same matrices the interval is kept until Ritz
// values refute it: a shell can change unseen, and a matrix's state may differ between ranks.
PetscErrorCode estimateInterval(const System &system, const Settings &settings, Findings &findings)
{
  Interval   &interval = findings.interval;
  const bool  power    = settings.estimator == KSP_SSTEPCG_ESTIMATOR_POWER && !settings.boundsGiven();
  OperatorKey key;
  const bool  jacobi = hasType(system.ksp->pc, PCJACOBI, PCPBJACOBI);

  PetscFunctionBegin;
  PetscCall(OperatorKey::of(system.ksp->pc, &key));

  const std::tuple source(settings.estimator, settings.emin, settings.emax);
  bool             changed = key.ids != findings.key.ids || source != findings.source;
  if (power && !changed) {
    Agreed<Real> newValues;
    PetscCall(system.reducer.agree(vote(key.states != findings.key.states), newValues));
    changed = *newValues > 0;
  }
  if (changed) findings = {};
  findings.key    = key;
  findings.source = source;

  if (interval.source() == Interval::Source::kNone) {
    if (settings.boundsGiven()) interval.set(Interval::Source::kUser, settings.emin, settings.emax);
    else if (power) PetscCall(powerMethod(system, interval));
    else if (jacobi && settings.adaptive) interval.set(Interval::Source::kGuess, 0, 2); // its eigenvalues have the mean 1
  }
  interval.start();
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
