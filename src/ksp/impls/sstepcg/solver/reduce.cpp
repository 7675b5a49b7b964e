// The reduction of a block, or of a measure.
#include "solver.hpp"

namespace sstepcg {

const Sums &Solver::layOutSums(int products, int width)
{
  const int intermediate = backend_->intermediateCount();

  buffer_.assign(products + intermediate + Layout::nullColumns(width) * system_.nullCount(), 0);
  if (audit_.stage == Audit::kRiding) buffer_.insert(buffer_.end(), {audit_.squares.residual, audit_.squares.gap});
  return sums_ = {buffer_.data(), buffer_.data() + products, buffer_.data() + products + intermediate};
}

PetscErrorCode Solver::askReduction()
{
  const Selector &selector = context_.selector;
  const int       count    = static_cast<int>(buffer_.size());
  Votes           votes    = selector.votes();

  PetscFunctionBegin;
  carriesVotes_         = carriesVotes_ || !shared();
  votes.cycleSeconds    = times_.whole;
  votes.reducingSeconds = times_.reducing;
  votes_                = {};
  PetscCall(PetscTime(&built_));
  PetscCall(system_.askSum(carriesVotes_ && (selector.hasVotes() || settings_.timesS())
                               ? reducer_.terms(buffer_.data(), count, votes, votes_)
                               : reducer_.terms(buffer_.data(), count)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Solver::takeReduction(Shape shape, bool hasZ, bool *valid)
{
  PetscLogDouble reduced;

  PetscFunctionBegin;
  if (std::exchange(carriesVotes_, false)) PetscCall(context_.selector.tally(votes_));
  if (audit_.stage == Audit::kRiding) {
    audit_.squares = {buffer_.end()[-2], buffer_.back()};
    audit_.stage   = Audit::kArrived;
  }
  if (settings_.timesS() && shape.width) {
    PetscCall(PetscTime(&reduced));
    memory_.tuner.observe(timedWidth_, {votes_->cycleSeconds, votes_->reducingSeconds});
    timedWidth_    = lastReduction_ > 0 && shape.history == shape.width ? shape.width : 0;
    times_         = {reduced - lastReduction_, reduced - built_};
    lastReduction_ = reduced;
  }

  *valid = !reducer_.raised(Reducer::kOperatorsChanged) && !reducer_.raised(Reducer::kShortOfMemory);
  if (reducer_.raised(Reducer::kShortOfMemory)) PetscCall(shrink());
  if (!*valid || !hasZ || !system_.deferNullSpace) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(NullSpace::remove(system_, *backend_, shape, sums_, valid));
  if (!*valid) PetscCall(memory_.nullSpace.stopDeferring(system_, *backend_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
