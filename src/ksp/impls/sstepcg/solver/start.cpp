// The beginning and the end of a solve, and what starts it again.
#include "control/choice.hpp"
#include "dirichlet.hpp"
#include "estimate.hpp"
#include "region.hpp"
#include "solver.hpp"

#include <petscdm.h>

#include <algorithm>

namespace sstepcg {
namespace {

// KSPCG's work vectors come from KSPCreateVecs() in the set-up. Ours must also suit the kernels, which work on x: if that has another
// type, as on one rank it easily may, only the DM and the block size are kept.
PetscErrorCode chooseModel(System &system, OwnedVec &kept)
{
  const Vec   x = system.x(), model = kept;
  OwnedVec    likeX;
  DM          dm;
  PetscLayout modelLayout, xLayout;

  PetscFunctionBegin;
  system.model = x;
  if (!model || PetscObjectComm(object(model)) != system.comm()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetDM(model, &dm));
  PetscCall(VecGetLayout(model, &modelLayout));
  PetscCall(VecGetLayout(x, &xLayout));
  if (!hasType(model, object(x)->type_name) && (dm || modelLayout->bs > xLayout->bs)) {
    PetscCall(VecDuplicate(x, likeX.put()));
    if (dm) PetscCall(VecSetDM(likeX, dm));
    if (modelLayout->bs > xLayout->bs && modelLayout->n == xLayout->n) PetscCall(VecSetLayout(likeX, modelLayout));
    kept = std::move(likeX);
  }
  if (sameKind(kept, x)) system.model = kept;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// That of a guess would cost a reduction.
Real objectiveAtStart(KSP ksp)
{
  return ksp->guess_zero ? 0 : std::numeric_limits<Real>::quiet_NaN();
}

// Collective. Ranks that share one node all see that; any others must count.
PetscErrorCode countNodes(const System &system, Real *nodes)
{
  PetscMPIInt  ranks, neighbours = 1;
  Agreed<Real> sum;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(system.comm(), &ranks));
#if defined(PETSC_HAVE_MPI_PROCESS_SHARED_MEMORY)
  PetscShmComm shared; // which PETSc finds once for a communicator
  MPI_Comm     node;
  PetscCall(PetscShmCommGet(system.comm(), &shared));
  PetscCall(PetscShmCommGetMpiShmComm(shared, &node));
  PetscCallMPI(MPI_Comm_size(node, &neighbours));
#endif
  if (neighbours < ranks) PetscCall(system.reducer.agree(Real(1) / neighbours, sum));
  *nodes = neighbours < ranks ? std::round(*sum) : 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// On a device each reduction also stops the stream, so s stays as it is there, and a step at s = 1 is a block.
PetscErrorCode settleS(const System &system, Settings &settings, Context &context, SolveRecord &record)
{
  PetscFunctionBegin;
  record.chosenS = 0;
  if (!settings.adaptive || !hasType(system.x(), VECSEQ, VECMPI)) PetscFunctionReturn(PETSC_SUCCESS);
  if (settings.standsInForCG && !settings.sGiven && !settings.autoS) {
    if (context.nodes == 0) PetscCall(countNodes(system, &context.nodes));
    settings.s = record.chosenS = chooseS(context.nodes, system.rowsOfARank(), system.multilevel);
  }
  settings.lean = settings.capacity() == 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode describeSystem(System &system, const Settings &settings, OwnedVec &model, NullSpace &nullSpace)
{
  const MPI_Comm comm = PetscObjectComm(object(system.ksp));
  PetscBool      scaled;

  PetscFunctionBegin;
  PetscCall(hasDiagonalScale(system.ksp->pc, &scaled));
  PetscCheck(!scaled, comm, PETSC_ERR_SUP, "Krylov method %s does not support diagonal scaling", KSPSSTEPCG);
  PetscCheck(!settings.complexSymmetric, comm, PETSC_ERR_SUP,
             "KSPSSTEPCG solves Hermitian systems, not complex symmetric ones; use -ksp_type cg");
  PetscCall(PCGetOperators(system.ksp->pc, &system.A, nullptr));
  PetscCall(chooseModel(system, model));
  PetscCall(VecGetSize(system.x(), &system.order));
  system.opaque = hasType(system.A, MATSHELL, MATPYTHON);
  PetscCall(isMultilevel(system.ksp->pc, &system.multilevel));
  if (const Costs *costs = costsOf(system.ksp->pc); costs && system.multilevel) system.pace = costs->pace;
  PetscCall(nullSpace.begin(system));
  system.identityPC = hasType(system.ksp->pc, PCNONE) && !system.hasNullSpace;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode Solver::start()
{
  KSP ksp = system_.ksp;

  PetscFunctionBegin;
  PetscCall(monitor_.start());
  reducer_.raise(Reducer::kHasLoad); // until b has been read
  PetscCall(describeSystem(system_, settings_, context_.model, memory_.nullSpace));
  PetscCall(settleS(system_, settings_, context_, memory_.record));
  if (memory_.record.nonFinite) backend_.reset();
  if (&memory_ == &context_ && !(backend_ && backend_->holds(system_.model))) context_.dropVectors();

  memory_.record.start(ksp->calc_sings, ksp->max_it);
  PetscCall(startVectors(ksp->guess_zero));
  memory_.record.multilevel = system_.multilevel;
  memory_.record.lean       = settings_.lean;
  memory_.record.objective  = objectiveAtStart(ksp);
  if (settings_.hasRegion() && !ksp->guess_zero) PetscCall(firstObjective(system_, *backend_, &memory_.record.objective));
  PetscCall(estimateInterval(system_, settings_, memory_.findings));
  PetscCall(control_.start());
  if (shared()) PetscCall(settleMemory());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A rank that lacks the memory for a block cannot share its passes. So in a batch all learn of that before the first.
PetscErrorCode Solver::settleMemory()
{
  PetscFunctionBegin;
  if (!backend_->isNew()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(system_.askSum(nullptr, 0));
  PetscCall(then([this]() -> PetscErrorCode {
    PetscFunctionBegin;
    if (!reducer_.raised(Reducer::kShortOfMemory)) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(shrink());
    PetscCall(settleMemory());
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::measureLoad()
{
  const Vec b = system_.b();

  PetscFunctionBegin;
  if (!load_) PetscCall(localDots(b, 1, &b, &load_.emplace()));
  reducer_.raise(Reducer::kHasLoad, load_ != Scalar(0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// As PETSc's usual test would form it. That test's own application of inv(M) would cost a short solve as much as all its native ones.
PetscErrorCode Solver::measureTestedLoad(Scalar *square)
{
  const KSP  ksp    = system_.ksp;
  const Vec  b      = system_.b();
  OwnedVec  &z      = preconditionedLoad_;
  const bool needsZ = !testedLoad_ && ksp->normtype != KSP_NORM_UNPRECONDITIONED, native = backend_->lendsPreconditioner();

  PetscFunctionBegin;
  if (needsZ) PetscCall(VecDuplicate(b, z.put()));
  if (needsZ) PetscCall(native ? backend_->applyPreconditioner(b, z) : system_.traps.lend([&] { return KSP_PCApply(ksp, b, z); }));
  PetscCall(then([=, &z]() -> PetscErrorCode {
    const Vec left = needsZ ? z : b;

    PetscFunctionBegin;
    if (needsZ && native) PetscCall(KSP_RemoveNullSpace(ksp, z));
    if (!testedLoad_) PetscCall(localDots(left, 1, ksp->normtype == KSP_NORM_NATURAL ? &b : &left, &testedLoad_.emplace()));
    *square = testedLoad_.value_or(0);
    z.reset();
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::startVectors(bool zeroSolution)
{
  PetscFunctionBegin;
  settings_.limitS(memory_.affordableS);
  memory_.tuner.start(settings_.capacity());
  guessKept_ = false;
  audit_.nullProducts.clear();
  PetscCall(Backend::select(settings_, {settings_.capacity(), system_.identityPC}, system_.model, context_.selector, backend_));
  reducer_.raise(Reducer::kShortOfMemory, backend_->capacity() < settings_.capacity());
  PetscCall(backend_->begin(system_, settings_, zeroSolution));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Some rank has no room for blocks of this size. That shows in the first reduction, before any step.
PetscErrorCode Solver::shrink()
{
  PetscFunctionBegin;
  reducer_.lower(Reducer::kShortOfMemory);
  memory_.affordableS = settings_.capacity() / 2;
  backend_.reset();
  if (!shared()) context_.dropVectors();
  PetscCall(startVectors(system_.ksp->guess_zero));
  PetscCall(control_.start());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Starts CG again from the program's x, which is that of the latest step shown
PetscErrorCode Solver::restart(bool zeroSolution)
{
  PetscFunctionBegin;
  monitor_.retract();
  state_          = {};
  audit_.stage    = Audit::kIdle;
  audit_.schedule = {};
  PetscCall(backend_->begin(system_, settings_, zeroSolution));
  PetscCall(estimateInterval(system_, settings_, memory_.findings));
  PetscCall(control_.start());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// For repeatAsKSPCG(). Until its first step, a solve may end with no need of that, and a callback may change x.
PetscErrorCode Solver::keepGuess()
{
  PetscFunctionBegin;
  if (system_.ksp->guess_zero || !repeatsFailures() || std::exchange(guessKept_, true)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(backend_->keepGuess());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Goes back to the first x, and on by plain steps in PETSc's own operations. Those round as KSPCG's do, and so end as they do.
PetscErrorCode Solver::repeatAsKSPCG()
{
  PetscFunctionBegin;
  PetscCall(guessKept_ ? backend_->restoreGuess() : VecSet(system_.x(), 0.0));
  memory_.record.objective = objectiveAtStart(system_.ksp);
  settings_.backend        = KSP_SSTEPCG_BACKEND_VEC;
  settings_.fused          = KSP_SSTEPCG_FUSED_OFF;
  settings_.replace = system_.deferNullSpace = system_.rowsSolved = audit_.needed = false;
  PetscCall(Backend::select(settings_, {1, system_.identityPC}, system_.model, context_.selector, backend_));
  PetscCall(restart(!guessKept_));
  PetscCall(control_.giveUpBlocks("the solve broke down, and was repeated"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A guess is tested before anything is built, and x has not moved since.
PetscErrorCode Solver::takeNewOperators()
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system_.ksp, "A callback changed the operators at step 0; building the first block again\n"));
  reducer_.lower(Reducer::kOperatorsChanged);
  memory_.findings = {};
  guessKept_       = false;
  memory_.record.lanczos.start(system_.ksp->calc_sings, system_.ksp->max_it);
  if (system_.ksp->guess_zero) PetscCall(VecSet(system_.x(), 0.0));
  PetscCall(restart(system_.ksp->guess_zero));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::replaceResidual()
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": replacing the residual by b - Ax\n", monitor_.steps()));
  PetscCall(backend_->replaceResidual());
  PetscCall(cleanResidual());
  state_.residualReplaced(settings_.radius == 0);
  ++system_.counts[KSP_SSTEPCG_COUNT_REPLACEMENTS];
  audit_.needed = true;
  audit_.stage  = Audit::kIdle;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// For a residual that is mostly rounding, and no longer orthogonal to the directions
PetscErrorCode Solver::startAfresh()
{
  PetscFunctionBegin;
  if (settings_.replace) PetscCall(replaceResidual());
  state_.restart();
  PetscCall(control_.startedAfresh());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::tryDirichletRows()
{
  bool solved;

  PetscFunctionBegin;
  PetscCall(monitor_.showSolution());
  PetscCall(solveDirichletRows(system_, memory_.findings.dirichlet == Findings::Dirichlet::kSolved, &solved));
  control_.triedRows(solved);
  if (!solved) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": solved the Dirichlet rows, whose columns make the matrix unsymmetric\n",
                      system_.ksp->its));
  PetscCall(restart(false));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Unless Dirichlet rows are to blame, the rest of the solve takes KSPCG's own steps.
PetscErrorCode Solver::meetAsymmetry(bool dropDirections)
{
  const bool solvedBefore = system_.rowsSolved;

  PetscFunctionBegin;
  if (control_.suspectsRows(monitor_.steps())) PetscCall(tryDirichletRows());
  if (system_.rowsSolved && !solvedBefore) PetscFunctionReturn(PETSC_SUCCESS);
  if (dropDirections) state_.restart();
  state_.presumeNoSymmetry();
  PetscCall(control_.acceptAsymmetry());
  PetscCall(takePlainStep(false));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::finish()
{
  PetscFunctionBegin;
  PetscCall(monitor_.showSolution());
  PetscCall(auditSecondAttempt());
  PetscCall(backend_->awaitSolution());
  control_.finish();
  if (memory_.record.nonFinite) memory_.findings = {};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSolve_SStepCG(KSP ksp)
{
  return guarded([&]() -> PetscErrorCode {
    Context &data     = context(ksp);
    Settings settings = data.settings;
    Reducer  reducer(ksp, PetscObjectComm(object(ksp->vec_sol)), data.record.counts, settings.checkRanks);
    System   system(ksp, reducer, data.record.counts);

    PetscFunctionBegin;
    if (settings.reproducible) data.forget();
    PetscCall(data.summary.time(ksp, [&]() -> PetscErrorCode {
      Solver solver(system, settings, data, data);

      PetscFunctionBegin;
      PetscCall(solver.start());
      PetscCall(solver.proceed());
      PetscCall(solver.finish());
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
    PetscCall(data.summary.add(ksp, data.record));
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

} // namespace sstepcg
