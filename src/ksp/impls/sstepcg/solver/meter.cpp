#include "meter.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

constexpr int kTimes = 2, kRiders = kBallotSize + kTimes;

} // namespace

// Room for the flags must follow the values.
PetscErrorCode Meter::reduce(Scalar *values, int count)
{
  PetscFunctionBegin;
  std::transform(local_.begin(), local_.end(), values + count, vote);
  PetscCall(system_.reduce(reinterpret_cast<Real *>(values), (count + kFlags) * (PetscDefined(USE_COMPLEX) ? 2 : 1)));
  for (int flag = 0; flag < kFlags; ++flag) global_[flag] = PetscRealPart(values[count + flag]) > 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Meter::layOut(int products, int width)
{
  const int trail = backend().trailSize(), nullSpace = Layout::nullColumns(width) * system_.nullCount();

  context_.reduction.assign(products + trail + nullSpace + kRiders + kFlags, 0);
  sums_.products  = context_.reduction.data();
  sums_.trail     = sums_.products + products;
  sums_.nullSpace = sums_.trail + trail;
  riders_         = sums_.nullSpace + nullSpace;
}

PetscErrorCode Meter::finish(Shape shape, bool hasZ, bool *valid)
{
  Ballot ballot = backend().ballot();

  PetscFunctionBegin;
  std::copy(ballot.begin(), ballot.end(), riders_);
  PetscCall(reduce(sums_.products, static_cast<int>(riders_ - sums_.products) + kRiders));
  std::transform(riders_, riders_ + kBallotSize, ballot.begin(), [](Scalar vote) { return PetscRealPart(vote); });
  *valid = true;
  PetscCall(backend().tally(ballot, valid));
  if (!*valid) PetscFunctionReturn(PETSC_SUCCESS);

  if (hasZ && system_.deferNullSpace) PetscCall(NullSpace::remove(system_, backend(), shape, sums_, valid));
  if (*valid) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscInfo(ksp_, "Step %" PetscInt_FMT ": the null space must be removed at every step\n", ksp_->its));
  system_.deferNullSpace = false;
  system_.nullVectors.clear();
  PetscCall(backend().stopDeferringNullSpace(settings_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Meter::block(Shape shape, const Outlook &outlook, Tuner &tuner, bool *valid)
{
  PetscLogDouble built = 0, reduced = 0;

  PetscFunctionBegin;
  layOut(shape.size(), shape.width);
  Scalar *const seconds = riders_ + kBallotSize;
  seconds[0]            = times_.whole;
  seconds[1]            = times_.reducing;
  PetscCall(backend().prepare(outlook));
  PetscCall(backend().buildBlock(shape, context_.interval.basis(), sums_));
  if (settings_.autoS) PetscCall(PetscTime(&built));
  PetscCall(finish(shape, true, valid));
  if (!settings_.autoS) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscTime(&reduced));
  tuner.observe(timedWidth_, {PetscRealPart(seconds[0]), PetscRealPart(seconds[1])});
  timedWidth_    = lastReduction_ > 0 && shape.history == shape.width ? shape.width : 0;
  times_         = {static_cast<Real>(reduced - lastReduction_), static_cast<Real>(reduced - built)};
  lastReduction_ = reduced;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Meter::residual(const Query &query, const Outlook *outlook, bool *valid)
{
  PetscFunctionBegin;
  layOut(Query::kAnswers, 0);
  if (outlook) PetscCall(backend().prepare(*outlook));
  PetscCall(backend().measure(query, sums_));
  PetscCall(finish({}, query.precondition, valid));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
