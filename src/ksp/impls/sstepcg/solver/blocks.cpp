#include "blocks.hpp"

#include "dense/symmetry.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// A basis that grows by this factor comes from a wrong interval, and may overflow.
constexpr Real kRunaway = 1e10;
// No rounding explains this much asymmetry.
constexpr Real kGrossAsymmetry = 1e-3;

} // namespace

int Blocks::widest() const
{
  return std::min(safeguards_.limit(), settings_.autoS ? context_.tuner.s() : settings_.s);
}

// Whether a wrong interval explains that the basis is finite in its first columns only
bool Blocks::overflowed(Shape shape, int finite) const
{
  const Chebyshev &basis    = context_.interval.basis();
  const auto       diagonal = [&](int j) { return PetscAbsScalar(meter_.products()[Shape::gram(shape.history + j, shape.history + j)]); };
  const Real       mean     = diagonal(0) / PetscAbsReal(course_.rho()); // of the eigenvalues
  return mean > kRunaway * (basis.upper - basis.lower) || diagonal(finite - 1) > kRunaway * diagonal(0);
}

// Whether r has a part along the old directions, against that along z
bool Blocks::misaligned(Shape shape) const
{
  const Scalar *products = meter_.products();
  const int     m        = shape.history;
  Real          overlap  = 0;
  if (!settings_.adaptive || course_.directions() != Course::Directions::kConjugate) return false;
  for (int i = 0; i < m; ++i) overlap = std::max(overlap, PetscAbsScalar(products[shape.rhs(i)]));
  return Health::misaligned(overlap * PetscSqrtReal(PetscAbsScalar(products[Shape::gram(m, m)])), products[shape.rhs(m)],
                            m ? course_.lastStep().rho : 0);
}

PetscErrorCode Blocks::take(const Outlook &outlook, bool closing, Outcome *outcome)
{
  const Shape      shape{course_.history(), outlook.width};
  const Chebyshev &basis  = context_.interval.basis();
  Health          &health = safeguards_.health();
  const int        m      = shape.history;
  bool             valid, mended;

  PetscFunctionBegin;
  *outcome = Outcome::kDone;
  PetscCall(meter_.block(shape, outlook, context_.tuner, &valid));
  if (!valid || meter_.raised(Meter::kOperatorsChanged)) PetscFunctionReturn(PETSC_SUCCESS);
  const Scalar *products = meter_.products();
  const int     finite   = Block::finiteColumns(shape, products);
  if (finite < shape.width) PetscCall(backend().clearBasis(finite));
  PetscCall(reporter_.report(meter_.trail(), products[shape.norm()], true));
  if (ksp_->reason) PetscFunctionReturn(PETSC_SUCCESS);
  if (misaligned(shape)) PetscFunctionReturn(safeguards_.startAfresh());
  PetscCall(safeguards_.acceptRho(products[shape.rhs(m)]));
  if (ksp_->reason || !course_.measured()) PetscFunctionReturn(PETSC_SUCCESS);

  if (!finite) *outcome = Outcome::kNonFinite;
  if (m) course_.couple(products[Shape::gram(m - 1, m)], products[shape.rhs(m - 1)]);
  const Real skew = finite ? asymmetry(shape, finite, products, basis, course_.lastStep(), course_.widestBlock() == kMaxS) : 0;
  if (health.refuses(skew)) *outcome = skew > kGrossAsymmetry && widened_ ? Outcome::kStrayed : Outcome::kUnsymmetric;
  if (*outcome != Outcome::kDone) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscLogEventBegin(events.gram, ksp_, 0, 0, 0));
  block_.analyse(settings_.gram, shape, finite, products, course_.sign(PetscRealPart(products[Shape::gram(m, m)])), basis);
  PetscCall(PetscLogFlops(PetscPowRealInt(shape.columns(), 3)));
  PetscCall(PetscLogEventEnd(events.gram, ksp_, 0, 0, 0));

  const int usable = health.usable(block_, closing);
  if (!usable) *outcome = Outcome::kNeedsPlain;
  else if (usable == finite && finite < shape.width && !overflowed(shape, finite)) *outcome = Outcome::kNonFinite;
  PetscCall(safeguards_.follow(&block_.scalars(0), usable, usable < shape.width, &mended));
  // A first residual may lie in a small part of the spectrum. That says nothing of the later ones.
  const bool opening = settings_.adaptive && !reporter_.steps() && usable > 1 && usable < shape.width;
  if (opening) context_.experience.narrowStart(usable);
  if (const char *cause = mended || opening ? nullptr : health.review(block_, shape.width, usable, closing))
    PetscCall(safeguards_.noteShortening(cause));
  if (usable && !reporter_.steps() && !context_.experience.empty()) health.opened(block_, usable);
  if (usable) PetscCall(advance(usable));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Lines 6 to 8 and 15 of Algorithm 1, on the first `width` columns of the block
PetscErrorCode Blocks::advance(int width)
{
  const bool raw  = !settings_.adaptive && !settings_.gram.exact() && width == settings_.capacity();
  const int  room = std::min(settings_.capacity(), std::max(widest(), 2));
  const int  keep = course_.directions() == Course::Directions::kRaw ? 0 : std::clamp(room - width, 0, course_.history());

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.gram, ksp_, 0, 0, 0));
  const Update &update = block_.step(settings_.gram, width, keep, !raw, reporter_.trailKind());
  safeguards_.drift().follow(block_, update, course_.rho());
  PetscCall(PetscLogEventEnd(events.gram, ksp_, 0, 0, 0));
  PetscCall(monitorGram(ksp_, reporter_.steps(), block_, width));
  PetscCall(backend().update(update));

  course_.advance(keep, width, raw ? Course::Directions::kRaw : Course::Directions::kConjugate, block_.scalars(width - 1));
  reporter_.queue(&block_.scalars(0), width, settings_.gram.exact());
  widened_ = widened_ || width > 1;
  ++counts_[KSP_SSTEPCG_COUNT_BLOCKS];
  PetscCall(safeguards_.reviewResidual());
  PetscCall(reporter_.reportIfConverged());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
