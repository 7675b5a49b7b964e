#include "safeguards.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// A success is checked after a replacement or a fall back to plain CG, or if the model of the drift comes within this share of the first residual. The model may be
// far too low, in a norm that is not the 2-norm.
constexpr Real kDoubtfulDrift = 1e-6;
// It is false if b - Ax, and its difference from the tested residual, are this share of b.
constexpr Real kFalseShare = 0.1;
// Blocks leave more rounding in a null space than cg does, where it can turn r'z. That is no sign of an indefinite preconditioner
// until the solve has started afresh this many times.
constexpr int kSecondChances = 2;

} // namespace

void Safeguards::start(int limit)
{
  health_.start(limit, settings_.adaptive);
  drift_  = {};
  origin_ = reporter_.steps();
  limit_  = limit;
}

int Safeguards::trustedWidth() const
{
  if (settings_.adaptive && drift_.needsFreshImage(limit()) && !planner_.closing(reporter_.goal(), reporter_.steps())) return 0;
  return context_.interval.trustedWidth(reporter_.steps() - origin_);
}

PetscErrorCode Safeguards::noteShortening(const char *cause)
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": %s; blocks are now %d steps at most (0 is plain CG)\n", ksp_->its, cause, limit()));
  context_.shortenedBecause = cause;
  limit_                    = limit();
  ++counts_[KSP_SSTEPCG_COUNT_SHORTENINGS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Safeguards::acceptRho(Scalar rho)
{
  PetscFunctionBegin;
  if (settings_.adaptive && settings_.replace && counts_[KSP_SSTEPCG_COUNT_BLOCKS] && afresh_ < kSecondChances &&
      course_.flipsInRounding(rho))
    PetscFunctionReturn(startAfresh());
  PetscCall(course_.acceptRho(rho));
  if (!ksp_->reason) planner_.measured(reporter_.steps(), course_.rho(), !system_.rowsSolved || reporter_.steps() > origin_);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Safeguards::follow(const Step *steps, int count, bool strained, bool *mended)
{
  Interval        &interval = context_.interval;
  const Chebyshev &basis    = interval.basis();
  const PetscInt   taken    = reporter_.steps() + count - origin_;
  const bool fixed = !settings_.adaptive && interval.source() != Interval::Source::kNone && interval.source() != Interval::Source::kRitz;
  Real       smallest, largest;

  PetscFunctionBegin;
  for (int j = 0; j < count; ++j) {
    context_.lanczos.append(steps[j]);
    planner_.record(reporter_.steps() + j, steps[j]);
    drift_.follow(steps[j]);
    if (const Real coupling = context_.lanczos.coupling(); coupling > 0) health_.follow((basis.upper - basis.lower) / (4 * coupling));
  }
  if (limit() > std::exchange(limit_, limit()))
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": no trouble of late; blocks are now %d steps at most\n", ksp_->its, limit_));

  *mended = false;
  if (fixed || !count || !(strained || interval.due(taken))) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(context_.lanczos.recentExtremes(taken, &smallest, &largest));
  const bool given = interval.given();
  *mended          = interval.observe(taken, smallest, largest, strained);
  if (*mended) {
    context_.intervalMended = context_.intervalMended || given;
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": Ritz values refute the Chebyshev interval; it is now [%g, %g]\n", origin_ + taken,
                        static_cast<double>(basis.lower), static_cast<double>(basis.upper)));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

Real Safeguards::largestEigenvalue() const
{
  return std::max(context_.interval.basis().upper, -context_.interval.basis().lower);
}

PetscErrorCode Safeguards::replaceResidual()
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the residual may have drifted; replacing it by b - Ax\n", reporter_.steps()));
  PetscCall(backend().replaceResidual());
  course_.residualReplaced();
  drift_.replaced();
  health_.perturbed();
  ++counts_[KSP_SSTEPCG_COUNT_REPLACEMENTS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Safeguards::reviewResidual()
{
  const Real rho = course_.lastStep().rho, size = PetscSqrtReal(PetscAbsReal(rho));

  PetscFunctionBegin;
  if (!settings_.replace || ksp_->normtype == KSP_NORM_NONE) PetscFunctionReturn(PETSC_SUCCESS);
  const Drift::Remedy remedy = drift_.remedy(size, reporter_.goal().tolerance * size / planner_.norm(rho), largestEigenvalue());
  if (remedy != Drift::Remedy::kNone) PetscCall(replaceResidual());

  if (remedy == Drift::Remedy::kReplaceAndRestart) course_.restart();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Safeguards::startAfresh()
{
  PetscFunctionBegin;
  if (settings_.replace) PetscCall(replaceResidual());
  course_.restart();
  health_.interrupt();
  ++afresh_;
  context_.experience.exhaustedAt(reporter_.steps());
  PetscCall(noteShortening("a block left little but rounding in the residual"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Safeguards::verify()
{
  OwnedVec actual, tested;
  Scalar   squares[3 + Meter::kFlags];

  PetscFunctionBegin;
  if (ksp_->reason <= 0 || ksp_->normtype == KSP_NORM_NONE || context_.radius != 0) PetscFunctionReturn(PETSC_SUCCESS);
  const bool troubled = counts_[KSP_SSTEPCG_COUNT_REPLACEMENTS] ||
                        (counts_[KSP_SSTEPCG_COUNT_SHORTENINGS] && counts_[KSP_SSTEPCG_COUNT_PLAIN_STEPS] && !context_.unsymmetric);
  if (!troubled && drift_.bound(largestEigenvalue()) <= kDoubtfulDrift * PetscSqrtReal(PetscAbsReal(course_.firstRho())))
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecDuplicate(system_.x(), actual.put()));
  PetscCall(VecDuplicate(system_.x(), tested.put()));
  PetscCall(system_.residual(system_.x(), actual));
  PetscCall(backend().copyResidual(tested));
  PetscCall(VecAXPY(tested, -1.0, actual));
  const Vec vectors[] = {system_.b(), actual, tested};
  for (int k = 0; k < 3; ++k) PetscCall(localDots(vectors[k], 1, &vectors[k], &squares[k]));
  PetscCall(meter_.reduce(squares, 3));

  const Real bound = PetscSqr(kFalseShare) * std::max(PetscRealPart(squares[0]), firstSquare_);
  if (PetscRealPart(squares[1]) <= bound || PetscRealPart(squares[2]) <= bound) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the test passed, but b - Ax is as large as b\n", ksp_->its));
  ksp_->reason    = KSP_DIVERGED_BREAKDOWN;
  context_.belied = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
