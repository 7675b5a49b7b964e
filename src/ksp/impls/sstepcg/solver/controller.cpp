#include "controller.hpp"

#include "control/constants.hpp"
#include "dense/symmetry.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// A basis that grows by this factor comes from a wrong interval, and may overflow.
constexpr Real kRunaway = 1e10;
// Rounding in a null space can turn r'z, and not at the step where it does for cg. That is no sign of an indefinite preconditioner
// until the solve has started afresh this many times.
constexpr int kSecondChances = 2;
// Operators that have refused blocks are left to plain CG for this many solves, and then tried again, since they may have changed.
constexpr int kPlainSolves = 8;
// An inexact preconditioner can pass for symmetric in a few steps. Once it has been caught, so many narrow blocks must pass before wide ones.
constexpr int kProbation = 8;

} // namespace

PetscErrorCode Controller::start()
{
  shownLimit_ = settings_.capacity();
  limit_      = WidthLimit(shownLimit_);
  mode_       = settings_.adaptive ? Mode::kProjection : Mode::kFixed;
  images_     = {};
  origin_     = monitor_.steps();
  restarted_  = origin_ || system_.rowsSolved;
  if (settings_.lean) limit_.giveUp();
  if (settings_.hasRegion()) return giveUpBlocks("there is a trust region or an objective target");
  return findings_.inexactWait && findings_.plainSolves && settings_.adaptive ? giveUpBlocks("the matrix is inexact") : PETSC_SUCCESS;
}

void Controller::finish()
{
  history_.learn(system_.ksp->its, monitor_.progress());
  record_.counts[KSP_SSTEPCG_COUNT_FINAL_S] = std::max(1, widest());
  if (findings_.plainSolves) --findings_.plainSolves;
  else if (symmetricBlocks_) {
    findings_.unsymmetric = false;
    findings_.inexactWait = 0;
  }
}

// The widest block that is safe to build now
int Controller::safeWidth() const
{
  const PetscInt steps = monitor_.steps();
  const int      width = std::min({widest(), findings_.interval.trustedWidth(steps - origin_), state_.widestBlock()});

  if (!settings_.adaptive) return width;
  if (state_.detached()) return kPlain; // the old directions did not lead to this residual
  // A block of one step shows an asymmetry and wastes one product, which a solve that is no longer brief can afford.
  if (findings_.unsymmetric) return findings_.plainSolves && steps < kBriefSolve ? kPlain : std::min(width, 1);
  // The second step shows an asymmetry. A longer block would then be refused, and one cycle costs more than the reduction it may save.
  return steps < 2 && system_.multilevel && history_.empty() ? std::min(width, 1) : width;
}

// A first step alone is KSPCG's own, and as a block it takes one reduction for two. In a series that pays for the reduction by which the
// native operators are found current. It is built before its test only if every solve of late has taken a step.
bool Controller::opensWithBlock(const Goal &goal) const
{
  if (monitor_.steps() || history_.empty() || state_.measured() || !(system_.multilevel || settings_.lean)) return false;
  if (goal.ownTest || goal.relative == 0 || findings_.unsymmetric || settings_.hasRegion()) return false;
  return monitor_.tested() || (!goal.testFirst && history_.shortest() > 0);
}

NextAction Controller::next()
{
  const KSPNormType norm   = system_.ksp->normtype;
  const PetscInt    steps  = monitor_.steps();
  const bool        tested = monitor_.tested(), needsZ = norm != KSP_NORM_UNPRECONDITIONED;
  const bool        hadRows = findings_.dirichlet == Findings::Dirichlet::kSolved && suspectsRows(0);
  Goal              goal    = monitor_.goal();

  if (system_.reducer.raised(Reducer::kOperatorsChanged)) return {NextAction::kRestart};
  if (norm == KSP_NORM_NONE && !tested) return {NextAction::kShow};
  if (nonFinitePending_ || steps >= goal.most) return {tested ? NextAction::kFail : NextAction::kMeasure, {}, needsZ};

  goal.testFirst     = goal.testFirst || hadRows;
  const bool closing = planner_.closing(goal, steps);
  int        allowed = safeWidth();
  if (settings_.adaptive && allowed && state_.history() && imageIsStale(images_.excess(), limit_.width(), closing)) {
    // A plain step forms the image afresh for two reductions. A product saves those, and is spent on them once in many steps.
    if (steps >= refreshedAt_ + kBriefSolve) return {NextAction::kRefresh};
    if (!closing) allowed = 0;
  }
  const SolveStatus status{steps, tested, allowed, widest()};
  const BlockPlan   usual    = planner_.next(goal, status),
                    plan     = (usual.test || !usual.width) && opensWithBlock(goal) ? BlockPlan{false, 1} : usual;
  const bool        measures = !tested && (plan.test || !plan.width);
  RemainingWork     work     = planner_.work(goal, status, measures ? 0 : plan.width);

  work.thrifty = measures && !steps && system_.ksp->guess_zero && !history_.empty() && !history_.shortest();
  if (measures) return {NextAction::kMeasure, work, needsZ || !plan.test};
  if (plan.width) return {hadRows && tested ? NextAction::kDirichlet : NextAction::kBlock, work, true, closing};
  return {state_.measured() ? NextAction::kPlainStep : NextAction::kMeasure, work, true, closing};
}

// A first step alone leaves the residual that CG would.
bool Controller::mayBeRoundoff() const
{
  return settings_.adaptive && monitor_.steps() > origin_ + 1 && state_.directions() == CGState::Directions::kConjugate;
}

// In CG p'r = rho, where p = z - coupling q.
bool Controller::residualIsRoundoff(const Scalar *answers) const
{
  return mayBeRoundoff() && state_.history() &&
         sstepcg::residualIsRoundoff(PetscAbsScalar(answers[Query::kCoupling] * answers[Query::kOverlap]), answers[Query::kRho],
                                     state_.lastStep().rho);
}

bool Controller::doubtsSign(Scalar rho) const
{
  return settings_.adaptive && settings_.replace && freshStarts_ < kSecondChances && state_.flipsInRounding(rho);
}

Diagnostics Controller::diagnose(const Block &block, Shape shape, int finite, const Scalar *products, bool closing)
{
  const int          m       = shape.history;
  const Scalar       rho     = products[shape.rhs(m)];
  const Polynomials &basis   = findings_.interval.basis();
  Real               overlap = 0; // of r with the old directions
  Diagnostics        found{shape.width, finite};

  for (int i = 0; i < m; ++i) overlap = std::max(overlap, PetscAbsScalar(products[shape.rhs(i)]));
  const Real share         = overlap * PetscSqrtReal(PetscAbsScalar(products[Shape::gram(m, m)]));
  found.residualIsRoundoff = mayBeRoundoff() && sstepcg::residualIsRoundoff(share, rho, m ? state_.lastStep().rho : 0);
  if (!finite) return found;

  // Against a residual that has fallen far, the rounding of its first steps is large.
  const bool fallen = PetscAbsScalar(rho) < PETSC_SQRT_MACHINE_EPSILON * PetscAbsReal(state_.firstRho());
  found.asymmetry =
      asymmetry(shape, finite, products, basis, state_.lastStep(), state_.widestBlock() == kMaxS, provedSymmetric_ || fallen ? kGross : 1);
  found.inexactness = asymmetry(shape, finite, products, basis, state_.lastStep(), false, 0);
  provedSymmetric_  = provedSymmetric_ || finite > 2; // two columns have no identity among themselves that shows it

  found.positive = block.rank();
  for (int j = 0; j < found.positive; ++j) found.cancellation[j] = block.cancellation(j);
  found.lostConjugacy      = std::max(block.lostConjugacy(), block.lostOrthogonality());
  found.limit              = limit_.width();
  found.closing            = closing;
  found.exceedsMatrixOrder = exceedsMatrixOrder();
  found.multilevel         = system_.multilevel;
  found.intervalIsRough    = limit_.intervalIsRough();
  found.isolated           = limit_.isolated();
  return found;
}

bool Controller::leftCGsSteps(const Diagnostics &diagnostics) const
{
  return widened_ && diagnostics.asymmetry > kGross;
}

bool Controller::dropsDirections(bool closing)
{
  return widest() == kPlain && directionsAreSpoiled(mode_, monitor_.steps() - origin_, closing) && std::exchange(inherited_, false);
}

// Whether a wrong interval explains that the basis is finite in its first columns only
bool Controller::overflowed(Shape shape, int finite, const Scalar *products) const
{
  const Polynomials &basis    = findings_.interval.basis();
  const auto         diagonal = [&](int j) { return PetscAbsScalar(products[Shape::gram(shape.history + j, shape.history + j)]); };
  const Real         mean     = diagonal(0) / PetscAbsReal(state_.rho()); // of the eigenvalues
  return mean > kRunaway * (basis.upper - basis.lower) || diagonal(finite - 1) > kRunaway * diagonal(0);
}

// Only rounding can make a solve take more steps than there are rows. An early rate says little about that.
bool Controller::exceedsMatrixOrder() const
{
  return monitor_.steps() >= kBriefSolve && planner_.length(monitor_.goal(), monitor_.steps()) > static_cast<Real>(system_.order);
}

PetscErrorCode Controller::adopt(Decision &decision, const Block &block, Shape shape, int finite, const Scalar *products)
{
  const int used = decision.columns = state_.indefinite() ? 0 : std::min(decision.columns, block.rank()); // CG's recurrences may end sooner
  bool      replaced;

  PetscFunctionBegin;
  if (followsCGRecurrences(decision.mode) && !followsCGRecurrences(mode_))
    PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": %s; blocks now follow CG's recurrences\n", monitor_.steps(),
                        decision.mode == Mode::kConjugacyLost ? "the directions are losing conjugacy"
                                                              : "the solve may take more steps than there are rows"));
  mode_ = decision.mode;
  if (shape.history && ++symmetricBlocks_ == kProbation) findings_.unsymmetric = false;
  nonFinitePending_ = used == finite && finite < shape.width && !overflowed(shape, finite, products);
  PetscCall(recordSteps(&block.scalars(0), used, decision.basis, &replaced));

  // A wrong interval, or a first residual that lies in a small part of the spectrum, says nothing of later blocks.
  const bool opening = settings_.adaptive && !monitor_.steps() && used > (history_.empty() ? 1 : 0) && used < shape.width;
  if (opening) history_.narrowStart(used);
  if ((replaced || opening) && decision.outlook != Decision::kNoMore) PetscFunctionReturn(PETSC_SUCCESS);
  limit_.apply(decision);
  if (decision.cause) PetscCall(noteShortening(decision.cause));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The next block must be made conjugate to as many directions as it may have columns.
const Update &Controller::update(Block &block, int width, CGState::Directions *directions)
{
  const bool raw  = !settings_.adaptive && !settings_.gram.exact() && width == settings_.capacity();
  const int  room = std::min(settings_.capacity(), std::max(widest(), 2));
  const int  keep =
      state_.directions() == CGState::Directions::kRaw ? 0 : std::clamp(room - width, 0, std::min(state_.history(), state_.widestBlock()));

  const Update &update = block.step(settings_.gram, width, keep, !raw, monitor_.intermediateKind());
  images_.recordBlock(block, update, state_.rho());
  widened_    = widened_ || width > 1;
  inherited_  = inherited_ || width > 1;
  *directions = raw ? CGState::Directions::kRaw : CGState::Directions::kConjugate;
  return update;
}

PetscErrorCode Controller::recordPlainStep(const Step &step)
{
  bool replaced;

  refreshed();
  return recordSteps(&step, 1, BasisCondition::kSound, &replaced);
}

void Controller::refreshed()
{
  images_.forget();
  refreshedAt_ = monitor_.steps();
}

// Notes steps that are about to be taken. `replaced` says that the interval was to blame for the condition of their basis.
PetscErrorCode Controller::recordSteps(const Step *steps, int count, BasisCondition condition, bool *replaced)
{
  Interval          &interval = findings_.interval;
  const Polynomials &basis    = interval.basis();
  const PetscInt     taken    = monitor_.steps() + count - origin_;
  const bool fixed = !settings_.adaptive && interval.source() != Interval::Source::kNone && interval.source() != Interval::Source::kRitz;

  PetscFunctionBegin;
  if (!state_.history()) record_.lanczos.restart();
  for (int j = 0; j < count; ++j) {
    record_.lanczos.append(steps[j]);
    planner_.record(monitor_.steps() + j, steps[j]);
    if (settings_.lean) continue;
    images_.recordStep(steps[j]);
    limit_.recordStep(record_.lanczos, basis, exceedsMatrixOrder());
  }
  if (limit_.width() > std::exchange(shownLimit_, limit_.width()))
    PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": no trouble of late; blocks are now %d steps at most\n", system_.ksp->its,
                        shownLimit_));

  *replaced = false;
  if (fixed || !count || settings_.lean) PetscFunctionReturn(PETSC_SUCCESS);
  const bool given = interval.given(), rankLost = condition == BasisCondition::kRankLost;
  const bool uneven = settings_.adaptive && condition != BasisCondition::kSound;
  const bool looks  = rankLost || interval.due(taken) || (uneven && !basis.fitted);
  if (looks) {
    PetscCall(record_.lanczos.recentValues(taken, ritz_));
    *replaced = interval.observe(taken, ritz_.empty() ? 0 : ritz_.front(), ritz_.empty() ? 0 : ritz_.back(), rankLost);
  }
  if (limit_.isolated()) interval.fit(record_.lanczos);
  else if (looks && !*replaced && settings_.adaptive && interval.wantsFit(taken, uneven)) interval.fit(ritz_);
  if (!*replaced) PetscFunctionReturn(PETSC_SUCCESS);
  record_.intervalReplaced = record_.intervalReplaced || given;
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": Ritz values refute the Chebyshev interval; it is now [%g, %g]\n",
                      origin_ + taken, static_cast<double>(basis.lower), static_cast<double>(basis.upper)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Controller::noteShortening(const char *cause)
{
  PetscFunctionBegin;
  record_.shortenedBecause = cause;
  shownLimit_              = limit_.width();
  ++record_.counts[KSP_SSTEPCG_COUNT_SHORTENINGS];
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": %s; blocks are now %d steps at most (0 is plain CG)\n", system_.ksp->its, cause,
                      shownLimit_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Controller::startedAfresh()
{
  limit_.pause();
  ++freshStarts_;
  inherited_ = false;
  history_.exhaustedAt(monitor_.steps());
  return noteShortening("the steps left little but rounding in the residual");
}

// Solving them costs a step or more, which takes two blocks to repay. With multigrid no brief solve does, and a first one is likely to be brief.
bool Controller::suspectsRows(PetscInt steps) const
{
  const PetscInt enough = system_.multilevel ? kBriefSolve : 2 * kUsualWidth;
  const bool     brief  = steps < enough && (history_.empty() ? system_.multilevel : history_.latest() < enough);
  return !brief && !rowsTried_ && findings_.dirichlet != Findings::Dirichlet::kNotTheCause;
}

void Controller::triedRows(bool solved)
{
  if (solved && findings_.dirichlet != Findings::Dirichlet::kSolved) findings_.interval = {};
  if (solved) findings_.unsymmetric = false;
  rowsTried_          = true;
  record_.rowsSolved  = solved;
  findings_.dirichlet = solved ? Findings::Dirichlet::kSolved : Findings::Dirichlet::kNotTheCause;
}

PetscErrorCode Controller::acceptAsymmetry()
{
  if (record_.rowsSolved) findings_.dirichlet = Findings::Dirichlet::kUnknown;
  findings_.unsymmetric = true;
  findings_.plainSolves = kPlainSolves;
  return giveUpBlocks("the matrix or the preconditioner is not symmetric");
}

void Controller::blameMatrix()
{
  findings_.inexactWait = findings_.inexactWait ? 2 * std::min(findings_.inexactWait, 1 << 20) : kPlainSolves; // each try costs restarts
  findings_.plainSolves = findings_.inexactWait;
}

PetscErrorCode Controller::giveUpBlocks(const char *cause)
{
  limit_.giveUp();
  return noteShortening(cause);
}

} // namespace sstepcg
