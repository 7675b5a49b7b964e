// The measurement of the gap b - Ax - r: on the way, while a replacement of r does little harm, and before every success that rests on blocks.
// Also the other work of rounding: a part of r in the null space, and a late breakdown.
#include "solver.hpp"

#include <petscblaslapack.h>

#include <algorithm>
#include <array>
#include <numeric>

namespace sstepcg {
namespace {

// A solve that ends with too large a gap starts again from b - Ax: once in blocks, and once in plain steps, whose gap is KSPCG's own.
constexpr int kRestarts = 2;
// If one entry of A decides the rounding, the mean of a few probes of it is three times too low for one matrix in twenty, and that of
// many for hardly any. The mean of a few is hardly ever too low by the last of these factors.
constexpr unsigned kFewProbes = 4, kManyProbes = 16;
constexpr Real     kErrorOfFewProbes = 10;
// A success is false if the gap is still this share of b.
constexpr Real kFalseShare = 0.1;
// If the square of b is below this, that of a gap that matters may have underflowed.
constexpr Real kLeastSquare = kTiny / (kEpsilon * kEpsilon);
// b's part in the null space is mere rounding if it is below this share of b.
constexpr Real kRoundingOfLoad = 1e3 * kEpsilon;
// That part of r is removed each time that the natural norm has fallen by this factor, and so stays far below the rest.
constexpr Real kFallBetweenCleanings = 10;
// Indefinite operators mostly show before the natural norm has fallen by this factor. A later breakdown may be the work of rounding.
constexpr Real kFallOfSoundSolve = 100;
// No step of CG is shorter than the inverse of the largest eigenvalue, and the early ones come near that. This share of them is a stall.
constexpr Real kStalledStep = 1e-6;

// Overwrites the right-hand side. The matrix is singular if A has rows of zeros, so its diagonal is raised a little.
PetscErrorCode solveSemidefinite(std::vector<Scalar> matrix, std::vector<Scalar> &rhs, bool *solved)
{
  const PetscBLASInt size = static_cast<PetscBLASInt>(rhs.size()), one = 1;
  PetscBLASInt       failed = 0;

  PetscFunctionBegin;
  for (std::size_t k = 0; k < matrix.size(); k += rhs.size() + 1) matrix[k] = matrix[k] == Scalar(0) ? 1 : matrix[k] * (1 + 1e3 * kEpsilon);
  PetscCallBLAS("LAPACKpotrf", LAPACKpotrf_("U", &size, matrix.data(), &size, &failed));
  if (!failed) PetscCallBLAS("LAPACKpotrs", LAPACKpotrs_("U", &size, &one, matrix.data(), &size, rhs.data(), &size, &failed));
  *solved = !failed;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

// One probe will do if it explains the gap. Before the solve is disturbed, more must agree that rounding does not.
PetscErrorCode Solver::measureRounding(const Gap &gap, PetscInt steps)
{
  std::array<Scalar, kManyProbes> squares{};
  unsigned                        done = 0;

  PetscFunctionBegin;
  for (const unsigned count : {1U, kFewProbes, kManyProbes}) {
    for (unsigned probe = done; probe < count; ++probe) PetscCall(backend_->measureRounding(probe, &squares[probe]));
    PetscCall(reducer_.sum(&squares[done], static_cast<int>(count - done)));
    done            = count;
    audit_.rounding = kEpsilon * PetscSqrtReal(PetscAbsScalar(std::accumulate(squares.begin(), squares.end(), Scalar(0))) / count);
    if (gap.withinRounding(audit_.rounding, steps)) break;
    if (count == kFewProbes && !gap.withinRounding(kErrorOfFewProbes * audit_.rounding, steps)) break;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// After r'z has been accepted
void Solver::recordDescent()
{
  const Real alpha = PetscAbsReal(state_.lastStep().alpha);
  if (alpha > 0 && !audit_.course.fell(kFallOfSoundSolve)) audit_.shortestStep = std::min(audit_.shortestStep, alpha);
  for (Descent *descent : {&audit_.course, &audit_.unclean}) descent->record(PetscSqrtReal(PetscAbsReal(state_.rho())));
}

// After a block or a plain step. A measurement rides on the next reduction, and is acted on after the steps that follow from that.
PetscErrorCode Solver::auditResidual(bool closing)
{
  PetscFunctionBegin;
  if (!settings_.replace || !audit_.needed || system_.ksp->normtype == KSP_NORM_NONE) PetscFunctionReturn(PETSC_SUCCESS);
  audit_.schedule.recordStep(PetscSqrtReal(PetscAbsReal(state_.lastStep().rho)));
  if (audit_.stage == Audit::kArrived) {
    const Gap  gap       = Gap::of(audit_.squares.gap, audit_.squares.residual, audit_.headroom);
    const auto explained = [&] { return gap.withinRounding(audit_.rounding, monitor_.steps()); };

    audit_.stage = Audit::kIdle;
    audit_.schedule.arrived(gap);
    if (gap.withinTolerance() || !gap.smallBesideResidual() || explained()) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(measureRounding(gap, monitor_.steps()));
    if (!explained()) PetscCall(replaceResidual());
  } else if (audit_.stage == Audit::kIdle && audit_.schedule.due(monitor_.steps(), control_.blockErrors(), closing)) {
    PetscCall(backend_->measureGap(&audit_.squares));
    audit_.stage    = Audit::kRiding;
    audit_.headroom = monitor_.headroom();
    audit_.schedule.started(control_.blockErrors());
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Rounding gives r a part in the null space, which no step can reduce. As the null space is taken from z and not from r, that part makes
// the preconditioner unsymmetric, and CG diverges once the rest of r is about as small. Blocks notice that early and leave the solve to plain
// steps, which would not notice it. So those remove it.
PetscErrorCode Solver::auditNullPart()
{
  const bool due = settings_.replace && audit_.needed && control_.widest() == kPlain && audit_.unclean.fell(kFallBetweenCleanings);
  return due ? cleanResidual() : PETSC_SUCCESS;
}

// Takes from r its part in the null space, unless b - Ax has more of one than rounding explains. That belongs to b, and stays as in KSPCG.
PetscErrorCode Solver::cleanResidual()
{
  std::vector<Scalar> components, ofActual;
  Gap                 part;
  const auto          explained = [&] { return part.withinTolerance() || part.withinRounding(audit_.rounding, monitor_.steps()); };

  PetscFunctionBegin;
  if (system_.nullVectors.empty()) PetscFunctionReturn(PETSC_SUCCESS);
  audit_.unclean = {};
  PetscCall(measureNullPart(false, components, &part));
  if (!explained()) PetscCall(measureNullPart(true, ofActual, &part));
  if (!explained()) PetscCall(measureRounding(part, monitor_.steps()));
  if (explained()) PetscCall(removeNullPart(components));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// That part arose in the stiff rows, and is taken from them: along DN, where D has the sizes of A's rows. Along the null vectors N
// themselves it would spread to the soft rows, where the preconditioner magnifies it.
PetscErrorCode Solver::removeNullPart(std::vector<Scalar> &components)
{
  std::vector<Scalar> &products = audit_.nullProducts;
  bool                 solved   = false;

  PetscFunctionBegin;
  if (products.empty()) {
    products.resize(components.size() * components.size());
    PetscCall(backend_->weighNullVectors(products.data()));
    PetscCall(reducer_.sum(products.data(), static_cast<int>(products.size())));
  }
  PetscCall(solveSemidefinite(products, components, &solved));
  if (solved) PetscCall(backend_->removeNullPart(components.data()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Of r, or of the `actual` b - Ax. Its tolerance is what the rounding of b leaves.
PetscErrorCode Solver::measureNullPart(bool actual, std::vector<Scalar> &components, Gap *part)
{
  PetscFunctionBegin;
  components.resize(system_.nullVectors.size());
  PetscCall(backend_->measureNullPart(actual, components.data()));
  PetscCall(measureLoad());
  components.push_back(load_.value_or(0));
  PetscCall(reducer_.sum(components.data(), static_cast<int>(components.size())));
  *part = {0, 0, kRoundingOfLoad * PetscSqrtReal(PetscAbsScalar(components.back()))};
  components.pop_back();
  for (const Scalar &component : components) part->size = PetscHypotReal(part->size, PetscAbsScalar(component));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// What a test of the program's own declares is no breakdown, as it may have any cause.
bool Solver::brokeDown() const
{
  const KSPConvergedReason reason = system_.ksp->reason;
  return reason == KSP_DIVERGED_INDEFINITE_MAT || reason == KSP_DIVERGED_INDEFINITE_PC ||
         (reason == KSP_DIVERGED_DTOL && !monitor_.ownTest());
}

// A part of b in the null space can take r'z to zero without turning its sign. The steps then shrink for ever, and x stays where it is.
bool Solver::stalls(const Step &step) const
{
  return system_.hasNullSpace && audit_.shortestStep < PETSC_MAX_REAL && PetscAbsReal(step.alpha) < kStalledStep * audit_.shortestStep;
}

// With less than half of the steps left, their limit would leave a worse x than this one.
bool Solver::mayRepeat() const
{
  return repeatsFailures() && audit_.course.fell(kFallOfSoundSolve) && system_.ksp->its <= system_.ksp->max_it / 2;
}

// In a singular system whose null space is not known, CG diverges soon after the residual has reached its rounding. Whether the test passes
// first is a matter of chance, and only KSPCG's own rounding has KSPCG's luck.
PetscErrorCode Solver::auditFailure()
{
  const KSP ksp = system_.ksp;

  PetscFunctionBegin;
  if (!brokeDown() || !mayRepeat()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp, "Step %" PetscInt_FMT ": rounding may have caused this failure; repeating the solve as KSPCG\n", ksp->its));
  PetscCall(monitor_.showSolution());
  if (monitor_.ownTest()) {
    firstAttempt_ = Attempt{{}, ksp->reason, ksp->rnorm, memory_.record.objective};
    PetscCall(VecDuplicate(system_.x(), firstAttempt_->x.put()));
    PetscCall(VecCopy(system_.x(), firstAttempt_->x));
  }
  monitor_.withdrawFailure();
  PetscCall(repeatAsKSPCG());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A test of the program's own may have a limit on the steps, which the first attempt has used up. Its verdict stands only on a better x.
PetscErrorCode Solver::auditSecondAttempt()
{
  PetscFunctionBegin;
  if (!firstAttempt_ || brokeDown() || system_.ksp->rnorm < firstAttempt_->norm) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecCopy(firstAttempt_->x, system_.x()));
  system_.ksp->rnorm       = firstAttempt_->norm;
  memory_.record.objective = firstAttempt_->objective;
  monitor_.stop(firstAttempt_->reason);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The solve is no longer done after this if it must go on from b - Ax.
PetscErrorCode Solver::auditSuccess()
{
  PetscFunctionBegin;
  if (!audit_.needed || !monitor_.claimsAccuracy()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(monitor_.showSolution());
  PetscCall(measureLoad());
  audit_.last.load = load_.value_or(0);
  if (shared()) PetscCall(system_.agenda.await(Agenda::Finale{}));
  PetscCall(then([this] { return backend_->measureGap(&audit_.last.squares); }));
  PetscCall(system_.askSum(&audit_.last.squares.residual, GapSquares::kCount + 1));
  PetscCall(then([this] { return judgeSuccess(); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::judgeSuccess()
{
  const auto &sums = audit_.last;

  PetscFunctionBegin;
  const Gap  gap         = Gap::of(sums.squares.gap, sums.squares.residual, std::max<Real>(1, monitor_.headroom()));
  const Real first       = std::max(PetscAbsScalar(sums.load), firstSquare_);
  const bool known       = first > kLeastSquare;
  bool       understated = false;
  if (monitor_.insideBlock() && (PetscSqr(gap.residual) > first || system_.counts[KSP_SSTEPCG_COUNT_REPLACEMENTS]))
    PetscCall(checkTestedNorm(gap, &understated));
  if (known && !understated && gap.withinTolerance()) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(measureRounding(gap, system_.ksp->its));
  if (!known || understated || !gap.withinRounding(audit_.rounding, system_.ksp->its)) {
    if (audit_.restarts < kRestarts) PetscFunctionReturn(resumeFromTrueResidual(gap));
    control_.blameMatrix(); // these were plain steps, whose norms are never understated
  }
  bool &contradicted = memory_.record.residualCheckFailed;
  contradicted       = !(PetscSqr(gap.size) <= PetscSqr(kFalseShare) * first) && gap.size > gap.tolerance;
  if (contradicted && system_.ksp->normtype != KSP_NORM_UNPRECONDITIONED) PetscCall(contradictsInNaturalNorm(&contradicted));
  if (!contradicted) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": the test passed, but b - Ax is as large as b\n", system_.ksp->its));
  monitor_.stop(KSP_DIVERGED_BREAKDOWN);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The norm of a step inside a block comes from a sum whose terms may cancel, and belongs to the r before any replacement. So if r is
// larger than b, or has been replaced, that norm is formed again from r itself.
PetscErrorCode Solver::checkTestedNorm(const Gap &gap, bool *understated)
{
  const KSPNormType type = system_.ksp->normtype;
  Real              norm = gap.residual;

  PetscFunctionBegin;
  if (type == KSP_NORM_NONE) PetscFunctionReturn(PETSC_SUCCESS);
  if (type != KSP_NORM_UNPRECONDITIONED) {
    OwnedVec r, z;
    Scalar   square;
    for (OwnedVec *vector : {&r, &z}) PetscCall(VecDuplicate(system_.model, vector->put()));
    PetscCall(backend_->copyResidual(r));
    ++system_.counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
    PetscCall(system_.traps.lend([&] { return KSP_PCApply(system_.ksp, r, z); }));
    PetscCall(localDots(z, 1, (type == KSP_NORM_PRECONDITIONED ? z : r).address(), &square));
    PetscCall(reducer_.sum(&square, 1));
    norm = PetscSqrtReal(PetscAbsScalar(square));
  }
  *understated = !(norm <= 2 * std::max(system_.ksp->rnorm, monitor_.tolerance()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::resumeFromTrueResidual(const Gap &gap)
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system_.ksp,
                      "Step %" PetscInt_FMT ": the test passed, but r is %g from b - Ax, where %g is tolerated; going on from b - Ax\n",
                      system_.ksp->its, static_cast<double>(gap.size), static_cast<double>(gap.tolerance)));
  monitor_.withdrawSuccess();
  if (monitor_.done()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(restart(false));
  PetscCall(cleanResidual());
  ++system_.counts[KSP_SSTEPCG_COUNT_REPLACEMENTS];
  if (++audit_.restarts == kRestarts) PetscCall(control_.giveUpBlocks("b - Ax twice contradicted the test"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// In rows with a penalty, rounding alone makes b - Ax as large as b. A test through inv(M) is not misled by such rows, and is contradicted only
// in the natural norm.
PetscErrorCode Solver::contradictsInNaturalNorm(bool *contradicts)
{
  OwnedVec actual, gap, weighted;
  Scalar   squares[3];

  PetscFunctionBegin;
  for (OwnedVec *vector : {&actual, &gap, &weighted}) PetscCall(VecDuplicate(system_.model, vector->put()));
  PetscCall(system_.residual(system_.x(), actual));
  PetscCall(backend_->copyResidual(gap));
  PetscCall(VecAXPY(gap, -1.0, actual));
  const Vec vectors[] = {system_.b(), actual, gap};
  for (int k = 0; k < 3; ++k) {
    PetscCall(system_.precondition(vectors[k], weighted));
    PetscCall(localDots(weighted, 1, &vectors[k], &squares[k]));
  }
  PetscCall(reducer_.sum(squares, 3));
  const Real first = std::max(PetscAbsScalar(squares[0]), PetscAbsReal(state_.firstRho()));
  *contradicts     = !(std::min(PetscAbsScalar(squares[1]), PetscAbsScalar(squares[2])) <= PetscSqr(kFalseShare) * first);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
