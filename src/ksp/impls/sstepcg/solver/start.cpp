// The beginning and the end of a solve, and what starts it again.
#include "dirichlet.hpp"
#include "estimate.hpp"
#include "region.hpp"
#include "solver.hpp"

#include <petsc/private/vecimpl.h>
#include <petscdm.h>

#include <algorithm>

namespace sstepcg {
namespace {

// A success is false if b - Ax, and its difference from the tested residual, are this share of b.
constexpr Real kFalseShare = 0.1;

// KSPCG's work vectors come from KSPCreateVecs() in the set-up. Ours must also suit the kernels, which work on x: if that has another
// type, as on one rank it easily may, only the DM and the block size are kept.
PetscErrorCode chooseModel(System &system, OwnedVec &kept)
{
  const Vec x = system.x(), model = kept;
  OwnedVec  likeX;
  DM        dm;

  PetscFunctionBegin;
  system.model = x;
  if (!model || PetscObjectComm(object(model)) != system.comm()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetDM(model, &dm));
  if (!hasType(model, object(x)->type_name) && (dm || model->map->bs > x->map->bs)) {
    PetscCall(VecDuplicate(x, likeX.put()));
    if (dm) PetscCall(VecSetDM(likeX, dm));
    if (model->map->bs > x->map->bs && model->map->n == x->map->n) PetscCall(VecSetLayout(likeX, model->map));
    kept = std::move(likeX);
  }
  if (sameKind(kept, x)) system.model = kept;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode describe(System &system, const Settings &settings, Context &context)
{
  const MPI_Comm comm = PetscObjectComm(object(system.ksp));
  PetscBool      scaled;

  PetscFunctionBegin;
  PetscCall(hasDiagonalScale(system.ksp->pc, &scaled));
  PetscCheck(!scaled, comm, PETSC_ERR_SUP, "Krylov method %s does not support diagonal scaling", KSPSSTEPCG);
  PetscCheck(!settings.complexSymmetric, comm, PETSC_ERR_SUP,
             "KSPSSTEPCG solves Hermitian systems, not complex symmetric ones; use -ksp_type cg");
  PetscCall(PCGetOperators(system.ksp->pc, &system.A, nullptr));
  PetscCall(chooseModel(system, context.model));
  system.opaque     = hasType(system.A, MATSHELL, MATPYTHON);
  system.multilevel = hasType(system.ksp->pc, PCMG, PCGAMG, PCHYPRE, PCML, PCHMG);
  PetscCall(context.nullSpace.begin(system));
  system.identityPC = hasType(system.ksp->pc, PCNONE) && !system.hasNullSpace;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode Solver::start()
{
  KSP ksp = system_.ksp;

  PetscFunctionBegin;
  PetscCall(monitor_.start());
  PetscCall(describe(system_, settings_, context_));
  if (context_.record.nonFinite) backend_.reset();
  context_.record.start(ksp->calc_sings, ksp->max_it);
  PetscCall(startVectors(ksp->guess_zero));
  context_.record.objective = ksp->guess_zero ? 0 : std::numeric_limits<Real>::quiet_NaN();
  if (settings_.hasRegion() && !ksp->guess_zero) PetscCall(firstObjective(system_, *backend_, &context_.record.objective));
  PetscCall(estimateInterval(system_, settings_, context_.findings));
  PetscCall(control_.start());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::startVectors(bool zeroSolution)
{
  PetscFunctionBegin;
  settings_.limitS(context_.affordableS);
  context_.tuner.start(settings_.capacity());
  PetscCall(Backend::select(settings_, {settings_.capacity(), system_.identityPC}, system_.model, backend_));
  reducer_.raise(Reducer::kShortOfMemory, backend_->capacity() < settings_.capacity());
  PetscCall(backend_->begin(system_, settings_, zeroSolution));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Some rank has no room for blocks of this size. That shows in the first reduction, before any step.
PetscErrorCode Solver::shrink()
{
  PetscFunctionBegin;
  reducer_.lower(Reducer::kShortOfMemory);
  context_.affordableS = settings_.capacity() / 2;
  backend_.reset();
  PetscCall(startVectors(system_.ksp->guess_zero));
  PetscCall(control_.start());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Starts CG again from the program's x, which is that of the latest step shown
PetscErrorCode Solver::restart(bool zeroSolution)
{
  PetscFunctionBegin;
  monitor_.retract();
  state_ = {};
  PetscCall(backend_->begin(system_, settings_, zeroSolution));
  PetscCall(estimateInterval(system_, settings_, context_.findings));
  PetscCall(control_.start());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A guess is tested before anything is built, and x has not moved since.
PetscErrorCode Solver::followNewOperators()
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system_.ksp, "A callback changed the operators at step 0; building the first block again\n"));
  reducer_.lower(Reducer::kOperatorsChanged);
  context_.findings = {};
  context_.record.lanczos.start(system_.ksp->calc_sings, system_.ksp->max_it);
  if (system_.ksp->guess_zero) PetscCall(VecSet(system_.x(), 0.0));
  PetscCall(restart(system_.ksp->guess_zero));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::replaceResidual()
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": the residual may have drifted; replacing it by b - Ax\n", monitor_.steps()));
  PetscCall(backend_->replaceResidual());
  PetscCall(backend_->cleanResidual());
  state_.residualReplaced(settings_.radius == 0);
  control_.replaced();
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
  PetscCall(solveDirichletRows(system_, context_.findings.dirichlet == Findings::Dirichlet::kSolved, &solved));
  control_.triedRows(solved);
  if (!solved) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": solved the Dirichlet rows, whose columns make the matrix unsymmetric\n",
                      system_.ksp->its));
  PetscCall(restart(false));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Unless Dirichlet rows are to blame, the rest of the solve takes KSPCG's own steps.
PetscErrorCode Solver::meetAsymmetry(Screening screening)
{
  PetscFunctionBegin;
  if (control_.suspectsRows(monitor_.steps())) PetscCall(tryDirichletRows());
  if (control_.widest()) PetscFunctionReturn(PETSC_SUCCESS);
  if (screening == Screening::kStrayed) state_.restart();
  state_.presumeNoSymmetry();
  PetscCall(control_.acceptAsymmetry());
  PetscCall(takePlainStep());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whether b - Ax has nothing to do with the residual that was tested. In rows with a penalty, rounding alone makes it so. A test through
// inv(M) is not misled by such rows, and is contradicted only in inv(M)'s norm.
PetscErrorCode Solver::contradictsTest(bool *contradicts)
{
  OwnedVec actual, gap, weighted;

  PetscFunctionBegin;
  for (OwnedVec *vector : {&actual, &gap}) PetscCall(VecDuplicate(system_.model, vector->put()));
  PetscCall(system_.residual(system_.x(), actual));
  PetscCall(backend_->copyResidual(gap));
  PetscCall(VecAXPY(gap, -1.0, actual));
  for (const bool natural : {false, true}) {
    const Vec vectors[] = {system_.b(), actual, gap};
    Scalar    squares[3];
    if (natural) PetscCall(VecDuplicate(system_.model, weighted.put()));
    for (int k = 0; k < 3; ++k) {
      if (natural) PetscCall(system_.precondition(vectors[k], weighted));
      PetscCall(localDots(natural ? weighted : vectors[k], 1, &vectors[k], &squares[k]));
    }
    PetscCall(reducer_.sum(squares, 3));
    const Real first = std::max(PetscAbsScalar(squares[0]), natural ? PetscAbsReal(state_.firstRho()) : firstSquare_);
    *contradicts     = !(std::min(PetscAbsScalar(squares[1]), PetscAbsScalar(squares[2])) <= PetscSqr(kFalseShare) * first);
    if (!*contradicts || system_.ksp->normtype == KSP_NORM_UNPRECONDITIONED) break;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::finish()
{
  auto &record = context_.record;

  PetscFunctionBegin;
  PetscCall(monitor_.showSolution());
  context_.history.learn(system_.ksp->its, monitor_.progress());
  system_.counts[KSP_SSTEPCG_COUNT_FINAL_S] = std::max(1, control_.widest());
  if (record.nonFinite) context_.findings = {};
  if (control_.doubtsSuccess()) PetscCall(contradictsTest(&record.residualCheckFailed));
  if (!record.residualCheckFailed) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(system_.ksp, "Step %" PetscInt_FMT ": the test passed, but b - Ax is as large as b\n", system_.ksp->its));
  monitor_.stop(KSP_DIVERGED_BREAKDOWN);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSolve_SStepCG(KSP ksp)
{
  return guarded([&]() -> PetscErrorCode {
    Context &data     = context(ksp);
    Settings settings = data.settings;
    Reducer  reducer(ksp, PetscObjectComm(object(ksp->vec_sol)), data.record.counts, settings.checkRanks);
    System   system(ksp, reducer, data.record.counts);
    Real     seconds = 0;

    PetscFunctionBegin;
    if (settings.reproducible) data.forget();
    PetscCall(clocked(seconds, [&] { return Solver(system, settings, data).run(); }));
    PetscCall(data.summary.add(ksp, seconds));
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

} // namespace sstepcg
