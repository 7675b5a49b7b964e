#include "solver.hpp"

#include "dense/symmetry.hpp"

#include <algorithm>

namespace sstepcg {

// Memory traffic of a block of s steps on the host, in passes over a vector, beside A and M:
//   recurrence 4 (s - 1),  products 4 s + 1,  update 6 s + 4;  s steps of KSPCG make 14 s.
// The fused kernel makes 8 s + 5 in all, and reads the matrix once.
PetscErrorCode Solver::run()
{
  PetscFunctionBegin;
  PetscCall(start());
  while (!ksp_->reason) {
    const bool last = ksp_->its >= ksp_->max_it, plain = health_.limit() == Health::kPlain;
    if (last && tested_) ksp_->reason = KSP_DIVERGED_ITS;
    else if (last && ksp_->its && ksp_->normtype == KSP_NORM_NONE) PetscCall(test(0));
    else if (last || (!plain && expectConvergence())) PetscCall(measureResidual(ksp_->normtype != KSP_NORM_UNPRECONDITIONED));
    else if (!plain) PetscCall(takeBlock(nextWidth()));
    else if (!measured_) PetscCall(measureResidual(true));
    else PetscCall(takePlainStep());
  }
  PetscCall(backend_->release());
  context_.previousSteps             = ksp_->its;
  counts_[KSP_SSTEPCG_COUNT_FINAL_S] = std::max(1, widest());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The solver's only reduction. One more entry tells every rank if the set-up failed on any.
PetscErrorCode Solver::reduce(int count)
{
  Scalar *sums = context_.reduction.data();

  PetscFunctionBegin;
  sums[count] = setUpFailed_ ? 1.0 : 0.0;
  PetscCall(PetscLogEventBegin(events.reduce, ksp_, 0, 0, 0));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, sums, (count + 1) * (PetscDefined(USE_COMPLEX) ? 2 : 1), MPIU_REAL, MPIU_SUM,
                             PetscObjectComm(object(ksp_))));
  PetscCall(PetscLogEventEnd(events.reduce, ksp_, 0, 0, 0));
  setUpFailed_ = PetscRealPart(sums[count]) > 0;
  ++counts_[KSP_SSTEPCG_COUNT_REDUCTIONS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

// If the null space turns out not to be one that can wait, the sums are not valid, and from then on
// every application of the preconditioner removes it.
PetscErrorCode Solver::reduceWithNullSpace(Shape shape, int count, bool *valid)
{
  NullSpace &nullSpace = context_.nullSpace;
  Scalar    *sums      = context_.reduction.data();

  PetscFunctionBegin;
  *valid = true;
  if (!system_.deferNullSpace) {
    PetscCall(reduce(count));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(nullSpace.localProducts(*backend_, shape.width, sums + count));
  PetscCall(reduce(count + nullSpace.size(shape.width)));
  PetscCall(nullSpace.remove(*backend_, shape, ksp_->normtype, sums + count, sums, valid));
  if (!*valid) {
    PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the null space must be removed at every step\n", ksp_->its));
    system_.deferNullSpace = false;
    PetscCall(backend_->begin(system_, settings_));
    backend_->residualChanged();
  }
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
    PetscCall(reduceWithNullSpace({}, 3, &valid));
  } else PetscCall(reduce(1));
  if (!valid) PetscFunctionReturn(PETSC_SUCCESS);

  if (health_.limit() != Health::kPlain) ++misses_; // unless the solve ends here
  PetscCall(test(sums[0]));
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
  PetscCall(backend_->prepare(outlook(shape.width), ballot));
  PetscCall(backend_->buildBlock(shape, context_.interval.basis(), sums));
  std::copy(ballot.begin(), ballot.end(), votes);
  seconds[0] = times_.whole;
  seconds[1] = times_.reducing;
  if (settings_.autoS) PetscCall(PetscTime(&built));
  PetscCall(reduceWithNullSpace(shape, shape.size() + kBallotSize + 2, valid));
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
  PetscCall(test(products[shape.norm()]));
  if (!ksp_->reason) PetscCall(acceptRho(products[shape.rhs(history_)]));
  if (ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);

  const int finite = Block::finiteColumns(shape, products);
  if (finite < width && !overflowed(shape, finite)) {
    PetscCall(failNonFinite());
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

  const bool closing = this->closing();
  const int  usable = health_.usable(block_, closing), used = stopInside(usable);
  ending_ = used < usable;
  for (int j = 0; j < used; ++j) recordStep(ksp_->its + j, block_.scalars(j));
  if (used) PetscCall(learnInterval(ksp_->its + used, usable < width, &mended));
  if (const char *cause = mended || ending_ ? nullptr : health_.review(block_, width, usable, closing)) PetscCall(noteShortening(cause));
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
  forecast_.record(index, step.rho);
  drift_.follow(step);
  if (const Real coupling = context_.lanczos.coupling(); coupling > 0) health_.follow((basis.upper - basis.lower) / (4 * coupling));
  context_.objective -= step.alpha * step.rho / 2;
  lastStep_ = step;
}

PetscErrorCode Solver::finishSteps(int steps)
{
  const Chebyshev &basis = context_.interval.basis();
  const Real       size = PetscSqrtReal(PetscAbsReal(lastStep_.rho)), target = tolerance() * size / forecast_.norm(lastStep_.rho);

  PetscFunctionBegin;
  ksp_->its += steps;
  tested_ = measured_ = false;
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

PetscErrorCode KSPSolve_SStepCG(KSP ksp)
{
  return guarded([&] { return Solver(ksp).run(); });
}

} // namespace sstepcg
