// What a solve does before its first block.
#include "solver.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// The paper's stopping rule for the power method
constexpr int  kPowerIterations = 50;
constexpr Real kPowerTolerance  = 1e-3;

} // namespace

PetscErrorCode Solver::start()
{
  const MPI_Comm comm = PetscObjectComm(object(ksp_));
  PetscBool      none;
  PCFailedReason failure;

  PetscFunctionBegin;
  PetscCheck(!context_.complexSymmetric, comm, PETSC_ERR_SUP,
             "KSPSSTEPCG solves Hermitian systems, not complex symmetric ones; use -ksp_type cg");

  // A failed set-up may be known to some ranks only. The first reduction tells the others.
  PetscCall(getLocalFailure(ksp_->pc, &failure));
  reducer_.noteFailure(ksp_->reason == KSP_DIVERGED_PC_FAILED && failure != PC_NOERROR);
  ksp_->reason = KSP_CONVERGED_ITERATING;
  ksp_->its    = 0;

  counts_                   = {};
  context_.shortenedBecause = nullptr;
  context_.intervalMended   = false;
  context_.lanczos.start(ksp_->calc_sings, ksp_->max_it);
  health_.start(settings_.capacity(), settings_.adaptive);
  tuner_.start(settings_.capacity());

  system_.ksp    = ksp_;
  system_.counts = &counts_;
  PetscCall(PCGetOperators(ksp_->pc, &system_.A, nullptr));
  PetscCall(context_.nullSpace.begin(system_));
  PetscCall(PetscObjectTypeCompare(object(ksp_->pc), PCNONE, &none));
  system_.identityPC = none && !system_.hasNullSpace;

  PetscCall(Backend::select(settings_, {settings_.capacity(), system_.identityPC}, ksp_->vec_sol, backend_));
  context_.reduction.resize(kMaxProducts + kBallotSize + 3 + context_.nullSpace.size(kMaxS));
  PetscCall(backend_->begin(system_, settings_));
  PetscCall(backend_->computeResidual(ksp_->guess_zero));
  PetscCall(startRegion());
  PetscCall(startInterval());
  wary_ = std::exchange(context_.unsymmetric, false);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Other matrices start afresh. For new values in the same matrices the interval is kept until Ritz
// values refute it: a shell can change unseen, and a matrix's state may differ between ranks.
PetscErrorCode Solver::startInterval()
{
  Interval  &interval = context_.interval;
  const bool power    = settings_.estimator == KSP_SSTEPCG_ESTIMATOR_POWER && !settings_.boundsGiven();
  Mat        A, P;
  PetscBool  jacobi;

  PetscFunctionBegin;
  PetscCall(PCGetOperators(ksp_->pc, &A, &P));
  PetscCall(PetscObjectTypeCompare(object(ksp_->pc), PCJACOBI, &jacobi));
  const OperatorKey key{{object(A)->id, object(P)->id, object(ksp_->pc)->id}, {object(A)->state, object(P)->state}};
  bool              changed = key.ids != context_.operatorKey.ids;
  if (power && !changed) {
    context_.reduction[0] = key.states != context_.operatorKey.states ? 1.0 : 0.0;
    PetscCall(reducer_.reduce(1));
    changed = PetscRealPart(context_.reduction[0]) > 0;
  }
  if (changed) context_.forgetOperator();
  context_.operatorKey = key;

  if (interval.source() == Interval::Source::kNone) {
    if (settings_.boundsGiven()) interval.set(Interval::Source::kUser, settings_.emin, settings_.emax);
    else if (power) PetscCall(powerMethod());
    else if (jacobi && settings_.adaptive) interval.set(Interval::Source::kGuess, 0, 2); // its eigenvalues have the mean 1
  }
  interval.start();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The paper's interval: 0 and the largest eigenvalue of inv(M) A. If the iteration fails, the
// interval stays unknown, and the solve finds the cause.
PetscErrorCode Solver::powerMethod()
{
  const Layout &layout = backend_->layout();
  Vec           v = backend_->column(layout.direction()), Av = backend_->column(layout.image()), next = backend_->column(layout.basis());
  Scalar       *sums     = context_.reduction.data();
  Real          estimate = 0;

  PetscFunctionBegin;
  PetscCall(VecSetRandom(v, nullptr));
  PetscCall(VecShift(v, -0.5));
  for (int k = 0; k < kPowerIterations; ++k) {
    PetscCall(system_.multiply(v, Av));
    PetscCall(system_.precondition(Av, next));
    const Vec vectors[] = {v, next};
    PetscCall(localDots(Av, 2, vectors, sums));
    PetscCall(localDots(next, 1, &next, sums + 2));
    PetscCall(reducer_.reduce(3));
    const Real previous =
        std::exchange(estimate, PetscRealPart(sums[1]) / PetscRealPart(sums[0])); // the Rayleigh quotient for A's inner product
    const Real length = PetscSqrtReal(PetscRealPart(sums[2]));
    if (!PetscIsNormalReal(estimate) || !PetscIsNormalReal(length)) PetscFunctionReturn(PETSC_SUCCESS);
    if (PetscAbsReal(estimate - previous) < kPowerTolerance * PetscAbsReal(estimate)) break;
    PetscCall(VecAXPBY(v, 1 / length, 0.0, next));
  }
  context_.interval.set(Interval::Source::kPowerMethod, PetscMin(estimate, 0), PetscMax(estimate, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
