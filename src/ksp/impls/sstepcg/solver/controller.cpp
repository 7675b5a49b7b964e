#include "controller.hpp"

#include "control/constants.hpp"
#include "dense/symmetry.hpp"

#include <petsc/private/vecimpl.h>

#include <algorithm>

namespace sstepcg {
namespace {

// A basis that grows by this factor comes from a wrong interval, and may overflow.
constexpr Real kRunaway = 1e10;
// A success is checked after a replacement, once lost conjugacy has led to plain CG, or if the model of the drift comes within this
// share of the first residual. The model may be far too low, in a norm that is not the 2-norm.
constexpr Real kDoubtfulDrift = 1e-6;
// Rounding in a null space can turn r'z, and not at the step where it does for cg. That is no sign of an indefinite preconditioner
// until the solve has started afresh this many times.
constexpr int kSecondChances = 2;

} // namespace

PetscErrorCode Controller::start()
{
  shownLimit_ = settings_.hasRegion() ? BlockSizeLimiter::kPlain : settings_.capacity();
  limiter_.start(shownLimit_, settings_.adaptive);
  drift_  = {};
  origin_ = monitor_.steps();
  return settings_.hasRegion() ? noteShortening("there is a trust region or an objective target") : PETSC_SUCCESS;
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
  int        allowed = std::min({widest(), findings_.interval.trustedWidth(steps - origin_), state_.widestBlock()});
  if (settings_.adaptive && state_.detached()) allowed = 0; // the old directions did not lead to this residual
  if (settings_.adaptive && allowed && state_.history() && drift_.needsFreshImage(limiter_.limit(), closing)) {
    // A plain step forms the image afresh for two reductions. A product saves those, and is spent on them once in many steps.
    if (steps >= refreshedAt_ + kBriefSolve) return {NextAction::kRefresh};
    if (!closing) allowed = 0;
  }
  // The second step shows an asymmetry. A longer block would then be refused, and one cycle costs more than the reduction it may save.
  if (findings_.unsymmetric || (steps < 2 && system_.multilevel && history_.empty() && settings_.adaptive)) allowed = std::min(allowed, 1);
  const SolveStatus   status{steps, tested, allowed, widest()};
  const BlockPlan     plan     = planner_.next(goal, status);
  const bool          measures = !tested && (plan.test || !plan.width);
  const RemainingWork work     = planner_.work(goal, status, measures ? 0 : plan.width);

  if (measures) return {NextAction::kMeasure, work, needsZ || !plan.test};
  if (plan.width) return {hadRows && tested ? NextAction::kDirichlet : NextAction::kBlock, work, true, closing};
  return {state_.measured() ? NextAction::kPlainStep : NextAction::kMeasure, work};
}

// A first step alone leaves the residual that CG would.
bool Controller::mayMisalign() const
{
  return settings_.adaptive && monitor_.steps() > 1 && state_.directions() == CGState::Directions::kConjugate;
}

// Whether r has a part along the old directions, against that along z
bool Controller::misaligned(Shape shape, const Scalar *products) const
{
  const int m       = shape.history;
  Real      overlap = 0;
  if (!mayMisalign()) return false;
  for (int i = 0; i < m; ++i) overlap = std::max(overlap, PetscAbsScalar(products[shape.rhs(i)]));
  return BlockSizeLimiter::misaligned(overlap * PetscSqrtReal(PetscAbsScalar(products[Shape::gram(m, m)])), products[shape.rhs(m)],
                                      m ? state_.lastStep().rho : 0);
}

// In CG p'r = rho, where p = z - coupling q.
bool Controller::misaligned(const Scalar *answers) const
{
  return mayMisalign() && state_.history() &&
         BlockSizeLimiter::misaligned(PetscAbsScalar(answers[Query::kCoupling] * answers[Query::kOverlap]), answers[Query::kRho],
                                      state_.lastStep().rho);
}

bool Controller::doubtsSign(Scalar rho) const
{
  return settings_.adaptive && settings_.replace && freshStarts_ < kSecondChances && state_.flipsInRounding(rho);
}

Screening Controller::screen(Shape shape, int finite, const Scalar *products)
{
  nonFinitePending_ = !finite;
  if (!finite) return Screening::kNonFinite;
  // Against a residual that has fallen far, the rounding of its first steps is large.
  const bool fallen = PetscAbsReal(state_.rho()) < PETSC_SQRT_MACHINE_EPSILON * PetscAbsReal(state_.firstRho());
  const Real skew   = asymmetry(shape, finite, products, findings_.interval.basis(), state_.lastStep(), state_.widestBlock() == kMaxS,
                                provedSymmetric_ || fallen ? kGross : 1);
  provedSymmetric_  = provedSymmetric_ || finite > 2; // two columns have no identity among themselves that shows it
  limiter_.noteInexactness(asymmetry(shape, finite, products, findings_.interval.basis(), state_.lastStep(), false, 0));
  if (limiter_.refuses(skew)) return skew > kGross && widened_ ? Screening::kStrayed : Screening::kUnsymmetric;
  if (shape.history) findings_.unsymmetric = false;
  return Screening::kSound;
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
bool Controller::delayed() const
{
  return monitor_.steps() >= kBriefSolve && planner_.length(monitor_.goal(), monitor_.steps()) > static_cast<Real>(system_.x()->map->N);
}

PetscErrorCode Controller::inspect(const Block &block, bool *recurs)
{
  const bool recurred = limiter_.recurs();

  PetscFunctionBegin;
  limiter_.inspect(block, delayed());
  *recurs = limiter_.recurs() || state_.fresh();
  if (limiter_.recurs() != recurred)
    PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": %s; blocks now follow CG's recurrences\n", monitor_.steps(),
                        strayed() ? "the directions are losing conjugacy" : "the solve may take more steps than there are rows"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Controller::review(const Block &block, Shape shape, int finite, const Scalar *products, bool closing, int *usable)
{
  const int used = *usable = state_.indefinite() ? 0 : limiter_.usable(block, shape.width, closing);
  bool      replaced;

  PetscFunctionBegin;
  nonFinitePending_ = used == finite && finite < shape.width && !overflowed(shape, finite, products);
  PetscCall(follow(&block.scalars(0), used, BlockSizeLimiter::condition(block, shape.width, used), &replaced));
  // A first residual may lie in a small part of the spectrum. That says nothing of the later ones.
  const bool opening = settings_.adaptive && !monitor_.steps() && used > (history_.empty() ? 1 : 0) && used < shape.width;
  if (opening) history_.narrowStart(used);
  if (const char *cause = replaced || opening ? nullptr : limiter_.review(block, shape.width, used)) PetscCall(noteShortening(cause));
  // Even small errors lengthen a delay. With multigrid the cycles that they add cost more than the reductions that blocks save.
  if (settings_.adaptive && system_.multilevel && delayed()) {
    limiter_.giveUp();
    PetscCall(noteShortening("the solve may take more cycles than there are rows"));
  }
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
  drift_.follow(block, update, state_.rho());
  widened_    = widened_ || width > 1;
  *directions = raw ? CGState::Directions::kRaw : CGState::Directions::kConjugate;
  return update;
}

PetscErrorCode Controller::followPlainStep(const Step &step)
{
  bool replaced;

  refreshed();
  return follow(&step, 1, BasisCondition::kSound, &replaced);
}

void Controller::refreshed()
{
  drift_.forgetDirections();
  refreshedAt_ = monitor_.steps();
}

// Notes steps that are about to be taken. `replaced` says that the interval was to blame for the condition of their basis.
PetscErrorCode Controller::follow(const Step *steps, int count, BasisCondition condition, bool *replaced)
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
    drift_.follow(steps[j]);
    limiter_.follow(record_.lanczos, basis, delayed());
  }
  if (limiter_.limit() > std::exchange(shownLimit_, limiter_.limit()))
    PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": no trouble of late; blocks are now %d steps at most\n", system_.ksp->its,
                        shownLimit_));

  *replaced = false;
  if (fixed || !count) PetscFunctionReturn(PETSC_SUCCESS);
  const bool given = interval.given(), rankLost = condition == BasisCondition::kRankLost;
  const bool uneven = settings_.adaptive && condition != BasisCondition::kSound;
  const bool looks  = rankLost || interval.due(taken) || (uneven && !basis.fitted);
  if (looks) {
    PetscCall(record_.lanczos.recentValues(taken, ritz_));
    *replaced = interval.observe(taken, ritz_.empty() ? 0 : ritz_.front(), ritz_.empty() ? 0 : ritz_.back(), rankLost);
  }
  if (limiter_.isolated()) interval.fit(record_.lanczos);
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
  shownLimit_              = limiter_.limit();
  ++record_.counts[KSP_SSTEPCG_COUNT_SHORTENINGS];
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": %s; blocks are now %d steps at most (0 is plain CG)\n", system_.ksp->its, cause,
                      shownLimit_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

Drift::Remedy Controller::remedy()
{
  const Real rho = state_.lastStep().rho, size = PetscSqrtReal(PetscAbsReal(rho));

  if (!settings_.replace || system_.ksp->normtype == KSP_NORM_NONE) return Drift::Remedy::kNone;
  return drift_.remedy(size, monitor_.goal().tolerance * size / planner_.norm(rho), largestEigenvalue());
}

void Controller::replaced()
{
  drift_.replaced();
  ++record_.counts[KSP_SSTEPCG_COUNT_REPLACEMENTS];
}

PetscErrorCode Controller::startedAfresh()
{
  limiter_.interrupt();
  ++freshStarts_;
  history_.exhaustedAt(monitor_.steps());
  return noteShortening("the steps left little but rounding in the residual");
}

// Solving them costs a step or more, which takes two blocks to repay. With multigrid no brief solve does, and a first one is likely to be brief.
bool Controller::suspectsRows(PetscInt steps) const
{
  const PetscInt enough = system_.multilevel ? kBriefSolve : 2 * kUsualWidth;
  const bool     brief  = steps < enough && (history_.empty() ? system_.multilevel : history_.latest() < enough);
  return !brief && !rowsTried_ && findings_.dirichlet != Findings::Dirichlet::kInnocent;
}

void Controller::triedRows(bool solved)
{
  if (solved && findings_.dirichlet != Findings::Dirichlet::kSolved) findings_.interval = {};
  if (solved) findings_.unsymmetric = false;
  rowsTried_          = true;
  record_.rowsSolved  = solved;
  findings_.dirichlet = solved ? Findings::Dirichlet::kSolved : Findings::Dirichlet::kInnocent;
}

PetscErrorCode Controller::acceptAsymmetry()
{
  if (record_.rowsSolved) findings_.dirichlet = Findings::Dirichlet::kUnknown;
  findings_.unsymmetric = true;
  return noteShortening("the matrix or the preconditioner is not symmetric");
}

bool Controller::doubtsSuccess() const
{
  const Counts &counts = record_.counts;
  if (system_.ksp->reason <= 0 || system_.ksp->normtype == KSP_NORM_NONE || settings_.radius != 0) return false;
  return counts[KSP_SSTEPCG_COUNT_REPLACEMENTS] || (limiter_.broke() && counts[KSP_SSTEPCG_COUNT_PLAIN_STEPS] && !findings_.unsymmetric) ||
         !(drift_.bound(largestEigenvalue()) <= kDoubtfulDrift * PetscSqrtReal(PetscAbsReal(state_.firstRho())));
}

} // namespace sstepcg
