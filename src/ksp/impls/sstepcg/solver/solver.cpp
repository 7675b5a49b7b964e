#include "solver.hpp"

#include "dense/symmetry.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// A basis that grows by this factor comes from a wrong interval, and may overflow.
constexpr Real kRunaway = 1e10;
// Sums of squares below this have lost digits to underflow.
constexpr Real kUnderflow = kTiny / kEpsilon;

} // namespace

// Memory traffic of a block of s steps on the host, in passes over a vector, beside A and M:
//   recurrence 4 (s - 1),  products 4 s + 1,  update 6 s + 4;  s steps of KSPCG make 14 s.
// The fused kernel makes 8 s + 5 in all, and reads the matrix once.
PetscErrorCode Solver::run()
{
  PetscFunctionBegin;
  PetscCall(start());
  while (!ksp_->reason) {
    const bool last = ksp_->its >= ksp_->max_it, plain = health_.limit() == Health::kPlain;
    if (last && reporter_.tested()) ksp_->reason = KSP_DIVERGED_ITS;
    else if (last && ksp_->its && ksp_->normtype == KSP_NORM_NONE) PetscCall(reporter_.test(0));
    else if (last || (!plain && planner_.expectConvergence(lastStep_)))
      PetscCall(measureResidual(ksp_->normtype != KSP_NORM_UNPRECONDITIONED));
    else if (!plain) PetscCall(takeBlock(planner_.nextWidth(complete_ ? widest() : std::min(widest(), history_), wary_)));
    else if (!measured_) PetscCall(measureResidual(true));
    else PetscCall(takePlainStep());
  }
  PetscCall(backend_->release());
  context_.previousSteps             = ksp_->its;
  counts_[KSP_SSTEPCG_COUNT_FINAL_S] = std::max(1, widest());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Reduces the tested norm without building a block; with `precondition`, also what a plain step needs
PetscErrorCode Solver::measureResidual(bool precondition)
{
  const Layout &layout = backend_->layout();
  Scalar       *sums   = context_.reduction.data();
  bool          valid  = true;
  const auto    dot    = [&](int left, int right, Scalar *sum) {
    Vec vector = backend_->column(left);
    return localDots(backend_->column(right), 1, &vector, sum);
  };

  PetscFunctionBegin;
  PetscCall(precondition ? backend_->preconditionResidual() : backend_->settle(false));
  PetscCall(dot(layout.normLeft(ksp_->normtype), layout.normRight(ksp_->normtype), &sums[0]));
  if (precondition) {
    sums[2] = 0;
    PetscCall(dot(layout.basis(), layout.residual(), &sums[1]));
    if (history_ && directions_ == Directions::kConjugate) PetscCall(dot(layout.directionImage(history_ - 1), layout.basis(), &sums[2]));
    PetscCall(reducer_.reduceWithNullSpace({}, 3, &valid));
  } else PetscCall(reducer_.reduce(1));
  if (!valid) PetscFunctionReturn(PETSC_SUCCESS);

  if (health_.limit() != Health::kPlain) planner_.missed(); // unless the solve ends here
  PetscCall(reporter_.test(sums[0]));
  if (precondition && !ksp_->reason && ksp_->its < ksp_->max_it) {
    coupling_ = sums[2];
    PetscCall(acceptRho(sums[1]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Lines 11 to 13 and 5 of Algorithm 1: the basis, and all the block's inner products in one reduction
PetscErrorCode Solver::measureBlock(Shape shape, bool *valid)
{
  Scalar        *sums = context_.reduction.data(), *votes = sums + shape.size(), *seconds = votes + kBallotSize;
  Ballot         ballot{};
  PetscLogDouble built = 0, reduced = 0;

  PetscFunctionBegin;
  PetscCall(backend_->prepare(planner_.outlook(shape.width, widest()), ballot));
  PetscCall(backend_->buildBlock(shape, context_.interval.basis(), sums));
  std::copy(ballot.begin(), ballot.end(), votes);
  seconds[0] = times_.whole;
  seconds[1] = times_.reducing;
  if (settings_.autoS) PetscCall(PetscTime(&built));
  PetscCall(reducer_.reduceWithNullSpace(shape, shape.size() + kBallotSize + 2, valid));
  std::transform(votes, seconds, ballot.begin(), [](Scalar vote) { return PetscRealPart(vote); });
  PetscCall(backend_->tally(ballot, valid));

  if (settings_.autoS) {
    PetscCall(PetscTime(&reduced));
    tuner_.observe(timedWidth_, {PetscRealPart(seconds[0]), PetscRealPart(seconds[1])});
    timedWidth_    = lastReduction_ > 0 && shape.history == shape.width ? shape.width : 0;
    times_         = {static_cast<Real>(reduced - lastReduction_), static_cast<Real>(reduced - built)};
    lastReduction_ = reduced;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::takeBlock(int width)
{
  const Shape   shape{history_, width};
  const Scalar *products = context_.reduction.data();
  bool          valid, mended = false;

  PetscFunctionBegin;
  PetscCall(measureBlock(shape, &valid));
  if (!valid) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(reporter_.test(products[shape.norm()]));
  if (!ksp_->reason) PetscCall(acceptRho(products[shape.rhs(history_)]));
  if (ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);

  const int finite = Block::finiteColumns(shape, products);
  if (finite < width && !overflowed(shape, finite)) {
    PetscCall(reporter_.failNonFinite());
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (matrixSign_ == 0) matrixSign_ = PetscRealPart(products[Shape::gram(history_, history_)]) < 0 ? -1 : 1;
  if (history_) coupling_ = products[Shape::gram(history_ - 1, history_)];
  if (health_.refuses(asymmetry(shape, finite, products, context_.interval.basis(), lastStep_))) {
    context_.unsymmetric = true;
    if (history_) coupling_ = -matrixSign_ * rho_ / lastStep_.rho * lastStep_.length; // for KSPCG's own next direction
    PetscCall(noteShortening("the matrix or the preconditioner is not symmetric"));
    PetscCall(takePlainStep());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscCall(PetscLogEventBegin(events.gram, ksp_, 0, 0, 0));
  block_.analyse(settings_.gram, shape, finite, products, matrixSign_, context_.interval.basis());
  PetscCall(PetscLogFlops(PetscPowRealInt(shape.columns(), 3)));
  PetscCall(PetscLogEventEnd(events.gram, ksp_, 0, 0, 0));

  const bool closing = planner_.closing();
  const int  usable = health_.usable(block_, closing), used = planner_.stopInside(block_, usable);
  for (int j = 0; j < used; ++j) recordStep(ksp_->its + j, block_.scalars(j));
  if (used) PetscCall(learnInterval(ksp_->its + used, usable < width, &mended));
  if (const char *cause = mended || planner_.ending() ? nullptr : health_.review(block_, width, usable, closing))
    PetscCall(noteShortening(cause));
  // A pivot that the block cannot trust is left to a plain step, which judges it as KSPCG would.
  PetscCall(used ? advance(used) : takePlainStep());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::noteShortening(const char *cause)
{
  PetscFunctionBegin;
  PetscCall(
      PetscInfo(ksp_, "Step %" PetscInt_FMT ": %s; blocks are now %d steps at most (0 is plain CG)\n", ksp_->its, cause, health_.limit()));
  context_.shortenedBecause = cause;
  ++counts_[KSP_SSTEPCG_COUNT_SHORTENINGS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Lines 6 to 8 and 15 of Algorithm 1, on the first `width` columns of the block
PetscErrorCode Solver::advance(int width)
{
  // Column j of a block must be made conjugate to the last j + 1 directions, whichever blocks they came from.
  const bool raw  = !settings_.adaptive && width == settings_.capacity();
  const int  room = std::min(settings_.capacity(), std::max(widest(), 2));
  const int  keep = directions_ == Directions::kRaw ? 0 : std::clamp(room - width, 0, history_);

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.gram, ksp_, 0, 0, 0));
  const Update &update = block_.step(settings_.gram, width, keep, !raw);
  if (settings_.replace) drift_.follow(block_, update, rho_);
  PetscCall(PetscLogEventEnd(events.gram, ksp_, 0, 0, 0));
  PetscCall(monitorGram(width));
  PetscCall(backend_->update(update));

  complete_   = complete_ && keep == history_;
  history_    = update.newHistory();
  directions_ = raw ? Directions::kRaw : Directions::kConjugate;
  ++counts_[KSP_SSTEPCG_COUNT_BLOCKS];
  PetscCall(finishSteps(width));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// One step of CG as Hestenes and Stiefel gave it, with z and rho already known
PetscErrorCode Solver::takePlainStep()
{
  const Layout &layout = backend_->layout();
  Vec           z = backend_->column(layout.basis()), r = backend_->column(layout.residual());
  Vec           p = backend_->column(layout.direction()), Ap = backend_->column(layout.directionImage());

  PetscFunctionBegin;
  PetscCall(backend_->release());
  if (!history_ || directions_ == Directions::kRaw) {
    PetscCall(VecCopy(z, p));
    context_.lanczos.restart();
  } else {
    const Scalar beta = directions_ == Directions::kPlain ? Scalar(rho_ / previousRho_) : -matrixSign_ * coupling_;
    PetscCall(VecCopy(backend_->column(layout.direction(history_ - 1)), p));
    PetscCall(VecAYPX(p, beta, z)); // p = z + beta p
  }
  PetscCall(system_.multiply(p, Ap));
  Real curvature; // p'Ap
  PetscCall(measureCurvature(p, Ap, &curvature));
  if (ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);

  const Step step{rho_, rho_ / curvature, 1};
  bool       mended;
  PetscCall(VecAXPY(system_.x(), step.alpha, p)); // x += alpha p
  PetscCall(VecAXPY(r, -step.alpha, Ap));         // r -= alpha Ap
  backend_->residualChanged();
  recordStep(ksp_->its, step);
  PetscCall(learnInterval(ksp_->its + 1, false, &mended));
  drift_.forgetDirections();

  complete_    = complete_ && !history_;
  history_     = 1;
  directions_  = Directions::kPlain;
  previousRho_ = rho_;
  ++counts_[KSP_SSTEPCG_COUNT_PLAIN_STEPS];
  PetscCall(finishSteps(1));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Solver::recordStep(PetscInt index, const Step &step)
{
  const Chebyshev &basis = context_.interval.basis();

  context_.lanczos.append(step);
  planner_.forecast().record(index, step.rho);
  drift_.follow(step);
  if (const Real coupling = context_.lanczos.coupling(); coupling > 0) health_.follow((basis.upper - basis.lower) / (4 * coupling));
  context_.objective -= step.alpha * step.rho / 2;
  lastStep_ = step;
}

PetscErrorCode Solver::finishSteps(int steps)
{
  const Chebyshev &basis  = context_.interval.basis();
  const Real       size   = PetscSqrtReal(PetscAbsReal(lastStep_.rho)),
                   target = reporter_.tolerance() * size / planner_.forecast().norm(lastStep_.rho);

  PetscFunctionBegin;
  reporter_.advance(steps);
  measured_ = false;
  if (health_.limit() > std::exchange(limit_, health_.limit()) && ksp_->its > steps)
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": no trouble of late; blocks are now %d steps at most\n", ksp_->its, limit_));

  if (!settings_.replace || ksp_->normtype == KSP_NORM_NONE) PetscFunctionReturn(PETSC_SUCCESS);
  const Drift::Remedy remedy = drift_.remedy(size, target, std::max(basis.upper, -basis.lower));
  if (remedy == Drift::Remedy::kNone) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the residual may have drifted; replacing it by b - Ax\n", ksp_->its));
  PetscCall(backend_->computeResidual(false));
  drift_.replaced();
  health_.perturbed();
  lastStep_.length = 0; // the next block cannot be held to CG's recurrence
  ++counts_[KSP_SSTEPCG_COUNT_REPLACEMENTS];
  if (remedy == Drift::Remedy::kReplaceAndRestart) {
    history_  = 0;
    complete_ = true;
    context_.lanczos.restart();
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::learnInterval(PetscInt steps, bool strained, bool *mended)
{
  Interval  &interval = context_.interval;
  const bool fixed    = !settings_.adaptive && interval.source() != Interval::Source::kNone && interval.source() != Interval::Source::kRitz;
  Real       smallest, largest;

  PetscFunctionBegin;
  *mended = false;
  if (fixed || !(strained || interval.due(steps))) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(context_.lanczos.recentExtremes(&smallest, &largest));
  const bool given = interval.given();
  *mended          = interval.observe(steps, smallest, largest, strained);
  if (*mended) {
    context_.intervalMended = context_.intervalMended || given;
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": Ritz values refute the Chebyshev interval; it is now [%g, %g]\n", steps,
                        static_cast<double>(interval.basis().lower), static_cast<double>(interval.basis().upper)));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whether a wrong interval explains that the basis is finite in its first columns only
bool Solver::overflowed(Shape shape, int finite) const
{
  if (!finite) return false;
  const Chebyshev &basis    = context_.interval.basis();
  const auto       diagonal = [&](int j) { return PetscAbsScalar(context_.reduction[Shape::gram(shape.history + j, shape.history + j)]); };
  const Real       mean     = diagonal(0) / PetscAbsReal(rho_); // of the eigenvalues
  return mean > kRunaway * (basis.upper - basis.lower) || diagonal(finite - 1) > kRunaway * diagonal(0);
}

// Whether a product is too small for floating point, in a solve that has gained every digit there is
bool Solver::exhausted(Real product) const
{
  return PetscAbsReal(product) < kUnderflow && PetscAbsReal(rho_) <= PetscSqr(kEpsilon) * PetscAbsReal(firstRho_);
}

// As in KSPCG, only a change of sign in r'z or in p'Ap shows indefiniteness.
PetscErrorCode Solver::acceptRho(Scalar rho)
{
  PetscFunctionBegin;
  measured_ = true;
  rho_      = PetscRealPart(rho);
  if (!ksp_->its) firstRho_ = rho_;
  if (PetscIsInfOrNanScalar(rho)) PetscCall(reporter_.failNonFinite());
  else if (exhausted(rho_) && (ksp_->its || ksp_->rnorm == 0)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (rho_ == 0 || (rho_ < 0) != (firstRho_ < 0)) ksp_->reason = KSP_DIVERGED_INDEFINITE_PC;
  if (ksp_->reason) PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as r'z is %g\n", ksp_->its, static_cast<double>(rho_)));
  else {
    planner_.forecast().record(ksp_->its, rho_);
    planner_.forecast().calibrate(ksp_->rnorm, rho_);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::acceptCurvature(Real curvature)
{
  PetscFunctionBegin;
  if (matrixSign_ == 0) matrixSign_ = curvature < 0 ? -1 : 1;
  if (PetscIsInfOrNanReal(curvature)) PetscCall(reporter_.failNonFinite());
  else if (exhausted(curvature)) ksp_->reason = KSP_CONVERGED_ATOL;
  else if (!(matrixSign_ * curvature > 0)) ksp_->reason = negativeCurvatureReason(ksp_);
  if (ksp_->reason)
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": stopping, as p'Ap is %g\n", ksp_->its, static_cast<double>(curvature)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int Solver::widest() const
{
  return std::min(health_.limit(), settings_.autoS ? tuner_.s() : settings_.s);
}

PetscErrorCode KSPSolve_SStepCG(KSP ksp)
{
  return guarded([&] {
    const Settings settings = context(ksp).settings; // a copy, since a callback may call the setters
    System         system;
    return Solver({ksp, settings, system}).run();
  });
}

} // namespace sstepcg
