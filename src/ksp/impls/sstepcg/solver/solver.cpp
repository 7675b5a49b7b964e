// The method. The line numbers are those of the paper's Algorithm 1; its Algorithm 2 is Backend::buildBlock().
#include "solver.hpp"

#include "region.hpp"

namespace sstepcg {

PetscErrorCode Solver::proceed()
{
  PetscFunctionBegin;
  while (system_.agenda.empty() && !monitor_.done()) {
    next_ = reducer_.derive(control_.next());
    if (shared() && (next_->kind == NextAction::kBlock || next_->kind == NextAction::kMeasure))
      PetscCall(system_.agenda.await(Agenda::Turn{}));
    PetscCall(then([this] { return act(); }));
    PetscCall(then([this] { return !monitor_.done() ? PETSC_SUCCESS : system_.ksp->reason > 0 ? auditSuccess() : auditFailure(); }));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::act()
{
  PetscFunctionBegin;
  if (next_->kind != NextAction::kMeasure) PetscCall(keepGuess());
  switch (next_->kind) {
  case NextAction::kBlock:
    PetscCall(memory_.nullSpace.reconsider(system_, *backend_, monitor_.steps(), next_->work.width));
    PetscCall(takeBlock());
    break;
  case NextAction::kMeasure:
    PetscCall(measure());
    break;
  case NextAction::kPlainStep:
    PetscCall(takePlainStep(next_->closing));
    break;
  case NextAction::kRefresh:
    PetscCall(backend_->refreshImage());
    state_.refreshed();
    control_.refreshed();
    break;
  case NextAction::kShow:
    PetscCall(monitor_.test(nullptr, 0, false));
    break;
  case NextAction::kDirichlet:
    PetscCall(tryDirichletRows());
    break;
  case NextAction::kRestart:
    PetscCall(takeNewOperators());
    break;
  case NextAction::kFail:
    PetscCall(monitor_.failNonFinite());
    break;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::chooseOperators()
{
  return shared() ? PETSC_SUCCESS : backend_->chooseOperators(reducer_.derive(next_->work));
}

PetscErrorCode Solver::chooseForAll(const NextAction &all)
{
  PetscFunctionBegin;
  carriesVotes_ = true;
  if (all.precondition) PetscCall(backend_->chooseOperators(reducer_.derive(all.work)));
  PetscCall(context_.selector.broaden());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// One pass of the paper's loop, with one reduction
PetscErrorCode Solver::takeBlock()
{
  const Shape shape{state_.history(), next_->work.width};
  const Sums &sums = layOutSums(shape.size(), shape.width);

  PetscFunctionBegin;
  const bool untestedLoad = !monitor_.steps() && !monitor_.tested() && system_.ksp->guess_zero;
  if (untestedLoad) PetscCall(measureLoad());
  PetscCall(chooseOperators());
  if (untestedLoad && reducer_.knownDown(Reducer::kHasLoad)) {
    next_ = reducer_.derive(NextAction{NextAction::kMeasure});
    PetscFunctionReturn(measure());
  }
  // 11, 12: Z and AZ; with V = [Q Z], this rank's V'AV and V'r
  PetscCall(backend_->buildBlock(shape, memory_.findings.interval.basis(), sums));
  PetscCall(reduce(shape, true, [=] { return useBlock(shape); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::useBlock(Shape shape)
{
  const int          m        = shape.history;
  const Polynomials &basis    = memory_.findings.interval.basis();
  const Scalar      *products = sums_.products;

  PetscFunctionBegin;
  const int finite = Block::finiteColumns(shape, products);
  if (finite < shape.width) PetscCall(backend_->clearBasis(finite));

  PetscCall(monitor_.test(sums_.intermediate, products[shape.norm()], true)); // 9: on each step of the block before
  if (monitor_.done()) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscLogEventBegin(events.gram, system_.ksp, 0, 0, 0));
  if (finite) { // 13, 14: Q'AQ beta = -Q'AZ.  5: W = Y'AY, for Y = Z + Q beta
    block_.analyse(settings_.gram, shape, finite, products, state_.sign(PetscRealPart(products[Shape::gram(m, m)])), basis);
  }
  const Diagnostics diagnostics = control_.diagnose(block_, shape, finite, products, next_->closing);
  Decision          decision    = decide(diagnostics, control_.mode());
  if (decision.action == Decision::kTakeColumns && (followsCGRecurrences(decision.mode) || state_.fresh()))
    block_.useCGRecurrences(products, shape, state_.steps(), basis);
  PetscCall(PetscLogFlops(PetscPowRealInt(shape.columns(), 3)));
  PetscCall(PetscLogEventEnd(events.gram, system_.ksp, 0, 0, 0));

  PetscCall(decision.action == Decision::kStartAfresh ? startAfresh() : acceptRho(products[shape.rhs(m)]));
  if (monitor_.done() || !state_.measured()) PetscFunctionReturn(PETSC_SUCCESS);
  if (m) state_.couple(products[Shape::gram(m - 1, m)], products[shape.rhs(m - 1)]);
  if (decision.action == Decision::kFail) control_.foundNonFinite();
  else if (decision.action == Decision::kRefuse) PetscCall(meetAsymmetry(control_.leftCGsSteps(diagnostics)));
  else {
    PetscCall(control_.adopt(decision, block_, shape, finite, products));
    // A plain step judges a doubtful pivot as KSPCG would.
    PetscCall(decision.columns ? applyBlock(decision.columns, next_->closing) : takePlainStep(next_->closing));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Takes the first `width` columns of the block
PetscErrorCode Solver::applyBlock(int width, bool closing)
{
  CGState::Directions directions;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.gram, system_.ksp, 0, 0, 0));
  const Update &update = control_.update(block_, width, &directions); // 6: W alpha = Y'r, by forward Gauss-Seidel
  PetscCall(PetscLogEventEnd(events.gram, system_.ksp, 0, 0, 0));
  PetscCall(monitorGram(system_.ksp, monitor_.steps(), block_, width));
  PetscCall(backend_->update(update)); // 15: Q = Y.  8: r -= AY alpha.  7: x += Y alpha, once these steps have been tested

  state_.addDirections(update.keep, width, directions, &block_.scalars(0));
  monitor_.queue(&block_.scalars(0), width, settings_.gram.exact());
  audit_.needed = audit_.needed || width > 1 || update.shape.history; // a first step alone is KSPCG's own
  if (control_.mode() == Mode::kConjugacyLost) monitor_.bearSpikes();
  ++system_.counts[KSP_SSTEPCG_COUNT_BLOCKS];
  PetscCall(auditResidual(closing));
  PetscCall(then([this] { return monitor_.testIfConverged(); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The test without a block; with z, also the first half of a plain step
PetscErrorCode Solver::measure()
{
  const bool  afterBlock = state_.history() && state_.directions() == CGState::Directions::kConjugate;
  const Query query{next_->precondition, afterBlock || state_.settling() ? state_.history() - 1 : -1,
                    !monitor_.steps() && !monitor_.tested() && !system_.ksp->guess_zero};
  const bool  withLoad = query.size && testsAgainstLoad(system_.ksp) && !memory_.findings.watched; // whose norm rides after the answers
  const Sums &sums     = layOutSums(Query::kAnswers + withLoad, 0);

  PetscFunctionBegin;
  if (query.precondition) PetscCall(chooseOperators());
  PetscCall(backend_->measure(query, sums)); // z = inv(M) r, and this rank's r'z
  if (withLoad) PetscCall(then([this] { return measureTestedLoad(sums_.products + Query::kAnswers); }));
  PetscCall(reduce({}, query.precondition, [=] { return useAnswers(query, withLoad); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::useAnswers(const Query &query, bool withLoad)
{
  const Scalar *answers = sums_.products;

  PetscFunctionBegin;
  memory_.findings.watched = reducer_.raised(Reducer::kSolutionWatched);
  if (withLoad) monitor_.knowLoad(answers[Query::kAnswers]);
  if (query.size) firstSquare_ = PetscRealPart(answers[Query::kSize]);
  PetscCall(monitor_.test(sums_.intermediate, answers[Query::kNorm], false));
  if (monitor_.done() || !query.precondition) PetscFunctionReturn(PETSC_SUCCESS);
  state_.couple(answers[Query::kCoupling], answers[Query::kOverlap]);
  PetscCall(control_.residualIsRoundoff(answers) ? startAfresh() : acceptRho(answers[Query::kRho]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The second half, as Hestenes and Stiefel gave it
PetscErrorCode Solver::takePlainStep(bool closing)
{
  PetscFunctionBegin;
  if (control_.dropsDirections(closing)) state_.restart();
  const auto [from, beta] = state_.nextDirection();
  if (from < 0) memory_.record.lanczos.restart();
  PetscCall(backend_->updateDirection(from, beta, &curvature_)); // p = z + beta p, and this rank's p'Ap
  if (settings_.radius == 0) PetscCall(system_.askSum(&curvature_, 1));
  PetscCall(then([this, closing, factor = beta] { return endPlainStep(factor, closing); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::endPlainStep(Scalar beta, bool closing)
{
  PetscFunctionBegin;
  if (settings_.radius != 0)
    PetscCall(confine(system_, settings_.radius, *backend_, state_, monitor_, &curvature_, &memory_.record.objective));
  else PetscCall(monitor_.judge(state_.acceptCurvature(PetscRealPart(curvature_)), "p'Ap", PetscRealPart(curvature_)));
  if (monitor_.done()) PetscFunctionReturn(PETSC_SUCCESS);

  const Step step{state_.rho(), state_.slope(beta) / PetscRealPart(curvature_), 1};
  if (stalls(step) && mayRepeat()) {
    monitor_.stop(KSP_DIVERGED_INDEFINITE_PC); // r'z has all but vanished, and z has not
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(control_.recordPlainStep(step));
  PetscCall(backend_->step(step.alpha)); // r -= alpha Ap, and in time x += alpha p
  state_.addDirections(0, 1, CGState::Directions::kPlain, &step);
  monitor_.queue(&step, 1, true);
  ++system_.counts[KSP_SSTEPCG_COUNT_PLAIN_STEPS];
  PetscCall(auditResidual(closing));
  PetscCall(then([this] { return auditNullPart(); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The state is not measured() after this if CG has started afresh.
PetscErrorCode Solver::acceptRho(Scalar rho)
{
  const bool mayVanish = system_.ksp->its || system_.ksp->rnorm == 0 || system_.rowsSolved;

  PetscFunctionBegin;
  if (control_.doubtsSign(rho)) PetscFunctionReturn(startAfresh());
  PetscCall(monitor_.judge(state_.acceptRho(rho, mayVanish), "r'z", PetscRealPart(rho)));
  if (monitor_.done()) PetscFunctionReturn(PETSC_SUCCESS);
  control_.measured();
  recordDescent();
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
