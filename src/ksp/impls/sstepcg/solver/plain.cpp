#include "plain.hpp"

namespace sstepcg {

PetscErrorCode Plain::start(bool *always)
{
  *always = region_.active();
  return region_.start();
}

PetscErrorCode Plain::measure(bool precondition, const Outlook *outlook)
{
  const bool  afterBlock = course_.history() && course_.directions() == Course::Directions::kConjugate;
  const Query query{precondition, afterBlock || course_.settling() ? course_.history() - 1 : -1,
                    !reporter_.steps() && !reporter_.tested() && !ksp_->guess_zero};
  bool        valid;

  PetscFunctionBegin;
  PetscCall(meter_.residual(query, outlook, &valid));
  if (!valid || meter_.raised(Meter::kOperatorsChanged)) PetscFunctionReturn(PETSC_SUCCESS);
  const Scalar *answers = meter_.products();
  if (query.size) safeguards_.noteFirstResidual(PetscRealPart(answers[Query::kSize]));
  PetscCall(reporter_.report(meter_.trail(), answers[Query::kNorm], false));
  if (!precondition || ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);

  // In CG p'r = rho, where p = z - coupling q.
  if (afterBlock && settings_.adaptive &&
      Health::misaligned(PetscAbsScalar(answers[Query::kCoupling] * answers[Query::kOverlap]), answers[Query::kRho],
                         course_.lastStep().rho))
    PetscFunctionReturn(safeguards_.startAfresh());
  course_.couple(answers[Query::kCoupling], answers[Query::kOverlap]);
  PetscCall(safeguards_.acceptRho(answers[Query::kRho]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Plain::step()
{
  const auto [from, beta] = course_.nextDirection();
  Scalar curvature[Region::kSums + Meter::kFlags];
  bool   mended;

  PetscFunctionBegin;
  if (from < 0) context_.lanczos.restart();
  PetscCall(backend().turn(from, beta, curvature)); // p = z + beta p
  if (context_.radius != 0) PetscCall(region_.confine(curvature));
  else {
    PetscCall(meter_.reduce(curvature, 1));
    PetscCall(course_.acceptCurvature(PetscRealPart(curvature[0])));
  }
  if (ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);

  const Step step{course_.rho(), course_.slope(beta) / PetscRealPart(curvature[0]), 1};
  PetscCall(safeguards_.follow(&step, 1, false, &mended));
  PetscCall(backend().step(step.alpha)); // r -= alpha Ap, and in time x += alpha p
  safeguards_.drift().forgetDirections();
  course_.advance(0, 1, Course::Directions::kPlain, step);
  reporter_.queue(&step, 1, true);
  ++counts_[KSP_SSTEPCG_COUNT_PLAIN_STEPS];
  PetscCall(safeguards_.reviewResidual());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
