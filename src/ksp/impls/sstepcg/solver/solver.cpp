// One solve: its start, and the loop that chooses between a block, a plain step and a test alone.
#include "blocks.hpp"
#include "dirichlet.hpp"
#include "estimate.hpp"
#include "plain.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

class Solver : Part {
public:
  explicit Solver(const Part &part)
      : Part(part), meter_(part), reporter_(part, meter_), planner_(context_.experience, reporter_.progress(), settings_.adaptive),
        course_(part, reporter_), safeguards_(part, meter_, reporter_, course_, planner_),
        plain_(part, meter_, reporter_, course_, safeguards_), blocks_(part, meter_, reporter_, course_, safeguards_)
  {
  }

  PetscErrorCode run();

private:
  PetscErrorCode describeSystem();
  PetscErrorCode start();
  PetscErrorCode restart(bool zeroSolution);
  PetscErrorCode advance();
  PetscErrorCode takeBlock(const Outlook &outlook, bool closing);
  PetscErrorCode tryDirichletRows();
  Standing       standing() const;

  Meter      meter_;
  Reporter   reporter_;
  Planner    planner_;
  Course     course_;
  Safeguards safeguards_;
  Plain      plain_;
  Blocks     blocks_;

  bool wary_      = false; // the solve before this one found the operators unsymmetric
  bool rowsTried_ = false; // this one has looked for Dirichlet rows
  bool doomed_    = false; // the step after those that are queued is not finite
};

PetscErrorCode Solver::run()
{
  PetscFunctionBegin;
  PetscCall(start());
  while (!ksp_->reason) PetscCall(advance());
  PetscCall(reporter_.finish());
  PetscCall(safeguards_.verify());
  context_.experience.learn(ksp_->its, reporter_.progress());
  counts_[KSP_SSTEPCG_COUNT_FINAL_S] = std::max(1, blocks_.widest());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::describeSystem()
{
  const MPI_Comm comm = PetscObjectComm(object(ksp_));
  PetscBool      scaled;

  PetscFunctionBegin;
  PetscCall(hasDiagonalScale(ksp_->pc, &scaled));
  PetscCheck(!scaled, comm, PETSC_ERR_SUP, "Krylov method %s does not support diagonal scaling", KSPSSTEPCG);
  PetscCheck(!context_.complexSymmetric, comm, PETSC_ERR_SUP,
             "KSPSSTEPCG solves Hermitian systems, not complex symmetric ones; use -ksp_type cg");

  system_.ksp    = ksp_;
  system_.counts = &counts_;
  PetscCall(PCGetOperators(ksp_->pc, &system_.A, nullptr));
  system_.opaque = hasType(system_.A, MATSHELL, MATPYTHON);
  PetscCall(context_.nullSpace.begin(system_));
  system_.identityPC = hasType(ksp_->pc, PCNONE) && !system_.hasNullSpace;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::start()
{
  PCFailedReason failure;
  bool           alwaysPlain;

  PetscFunctionBegin;
  // A failed set-up may be known to some ranks only. The first reduction tells the others.
  PetscCall(getLocalFailure(ksp_->pc, &failure));
  if (ksp_->reason == KSP_DIVERGED_PC_FAILED && failure != PC_NOERROR) meter_.raise(Meter::kSetUpFailed);
  ksp_->reason = KSP_CONVERGED_ITERATING;
  ksp_->its    = 0;

  PetscCall(describeSystem());
  if (std::exchange(context_.spoilt, false)) context_.backend.reset();
  context_.startRecord(ksp_->calc_sings, ksp_->max_it);
  context_.tuner.start(settings_.capacity());
  PetscCall(Backend::select(settings_, {settings_.capacity(), system_.identityPC}, ksp_->vec_sol, context_.backend));
  PetscCall(backend().begin(system_, settings_, ksp_->guess_zero));
  PetscCall(plain_.start(&alwaysPlain));
  safeguards_.start(alwaysPlain ? Health::kPlain : settings_.capacity());
  if (alwaysPlain) PetscCall(safeguards_.noteShortening("there is a trust region or an objective target"));
  PetscCall(estimateInterval(context_, settings_, system_, meter_));
  wary_ = std::exchange(context_.unsymmetric, false);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Starts CG again from the program's x, which is that of the latest step shown
PetscErrorCode Solver::restart(bool zeroSolution)
{
  PetscFunctionBegin;
  reporter_.retract();
  course_.restart();
  course_.forgetSigns();
  safeguards_.start(settings_.capacity());
  PetscCall(backend().begin(system_, settings_, zeroSolution));
  PetscCall(estimateInterval(context_, settings_, system_, meter_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

Standing Solver::standing() const
{
  const int widest = blocks_.widest(), allowed = std::min({widest, safeguards_.trustedWidth(), course_.widestBlock()});
  return {reporter_.steps(), reporter_.tested(), wary_ && reporter_.steps() < 2 ? std::min(allowed, 1) : allowed,
          widest}; // a longer block would be refused
}

PetscErrorCode Solver::advance()
{
  const bool needsZ = ksp_->normtype != KSP_NORM_UNPRECONDITIONED;

  PetscFunctionBegin;
  if (meter_.raised(Meter::kOperatorsChanged)) {
    PetscCall(PetscInfo(ksp_, "A callback changed the operators at step 0; building the first block again\n"));
    meter_.lower(Meter::kOperatorsChanged);
    context_.forgetOperator();
    context_.lanczos.start(ksp_->calc_sings, ksp_->max_it);
    PetscCall(VecSet(system_.x(), 0.0)); // a guess is tested before anything is built
    PetscFunctionReturn(restart(true));
  }
  if (ksp_->normtype == KSP_NORM_NONE && !reporter_.tested()) PetscFunctionReturn(reporter_.report(nullptr, 0, false));
  if (doomed_ || reporter_.steps() >= ksp_->max_it)
    PetscFunctionReturn(reporter_.tested() ? reporter_.failNonFinite() : plain_.measure(needsZ, nullptr));

  Goal goal              = reporter_.goal();
  goal.testFirst         = goal.testFirst || context_.dirichlet == Context::Dirichlet::kSolved;
  const Standing now     = standing();
  const Move     move    = planner_.next(goal, now);
  const Outlook  outlook = planner_.outlook(goal, now, move.width);
  const bool     plainly = !now.widest && now.steps; // and likely to go on so

  if (!now.tested && (move.test || !move.width)) PetscCall(plain_.measure(needsZ || !move.test, plainly ? &outlook : nullptr));
  else if (move.width && context_.dirichlet == Context::Dirichlet::kSolved && !rowsTried_ && now.tested) PetscCall(tryDirichletRows());
  else if (move.width) PetscCall(takeBlock(outlook, planner_.closing(goal, now.steps)));
  else if (!course_.measured()) PetscCall(plain_.measure(true, plainly ? &outlook : nullptr));
  else PetscCall(plain_.step());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::takeBlock(const Outlook &outlook, bool closing)
{
  Blocks::Outcome outcome;

  PetscFunctionBegin;
  PetscCall(blocks_.take(outlook, closing, &outcome));
  if (outcome == Blocks::Outcome::kNonFinite) doomed_ = true;
  else if (outcome == Blocks::Outcome::kNeedsPlain) PetscCall(plain_.step());
  if (outcome != Blocks::Outcome::kUnsymmetric && outcome != Blocks::Outcome::kStrayed) PetscFunctionReturn(PETSC_SUCCESS);

  if (!rowsTried_ && context_.dirichlet != Context::Dirichlet::kInnocent) PetscCall(tryDirichletRows());
  if (safeguards_.limit() != Health::kPlain) PetscFunctionReturn(PETSC_SUCCESS);
  context_.unsymmetric = true;
  if (outcome == Blocks::Outcome::kStrayed) course_.restart();
  course_.presumeNoSymmetry();
  PetscCall(safeguards_.noteShortening("the matrix or the preconditioner is not symmetric"));
  PetscCall(plain_.step());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::tryDirichletRows()
{
  const bool known = context_.dirichlet == Context::Dirichlet::kSolved;

  PetscFunctionBegin;
  rowsTried_ = true;
  PetscCall(reporter_.finish());
  PetscCall(solveDirichletRows(system_, meter_, &context_.rowsSolved));
  context_.dirichlet = context_.rowsSolved ? Context::Dirichlet::kSolved
                       : known             ? Context::Dirichlet::kUnknown
                                           : Context::Dirichlet::kInnocent;
  if (!context_.rowsSolved) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": solved the Dirichlet rows, whose columns make the matrix unsymmetric\n", ksp_->its));
  if (!known) context_.interval = {};
  wary_ = false;
  PetscCall(restart(false));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode KSPSolve_SStepCG(KSP ksp)
{
  return guarded([&] {
    const Settings settings = context(ksp).settings; // a copy, since a callback may call the setters
    System         system;
    return Solver({ksp, settings, system}).run();
  });
}

} // namespace sstepcg
