#include "lean.hpp"

#include <algorithm>

namespace sstepcg {

// On a device, VecMAXPY() is the only sum of several terms that takes a single pass.
PetscErrorCode LeanBackend::chebyshevStep(const Recurrence &step, int image, int current, int previous, int next)
{
  const int    j       = image - layout_.image();
  const bool   inPlace = previous == next && step.back != 0;
  const Real   before = sign_[std::max(j - 1, 0)], sign = sign_[j + 1] = inPlace ? -before : 1;
  const Scalar factors[] = {sign * sign_[j] * step.scale, -sign * sign_[j] * step.shift, -before * step.back};
  Vec          terms[]   = {column(image), column(current), column(previous)};

  PetscFunctionBegin;
  if (!inPlace) PetscCall(VecSet(column(next), 0.0));
  else if (step.back != 1) PetscCall(VecScale(column(next), step.back));
  PetscCall(VecMAXPY(column(next), inPlace || step.back == 0 ? 2 : 3, factors, terms));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Forms the products, with one pass for all that share a column; and the intermediate norms, for which the products
// of neighbouring directions will do.
PetscErrorCode LeanBackend::formDots(std::vector<Dot> dots, const Sums &sums)
{
  const int     steps = intermediate_.kind == IntermediateNorms::kPreconditioned ? pendingX_.steps : 0,
                first = layout_.direction(pendingX_.first);
  Small<Scalar> squares, neighbours;

  PetscFunctionBegin;
  for (int j = 0; j < steps; ++j) {
    dots.push_back({first + j, first + j, &squares[j]});
    if (j) dots.push_back({first + j - 1, first + j, &neighbours[j]});
  }
  std::stable_sort(dots.begin(), dots.end(), [](const Dot &a, const Dot &b) { return a.shared() < b.shared(); });
  for (auto dot = dots.begin(); dot != dots.end();) {
    std::vector<Vec> others;
    for (auto next = dot; next != dots.end() && next->shared() == dot->shared(); ++next)
      others.push_back(column(next->byRight ? next->left : next->right));
    std::vector<Scalar> results(others.size());
    PetscCall(localDots(column(dot->shared()), static_cast<int>(others.size()), others.data(), results.data()));
    for (const Scalar &result : results) {
      *dot->result = dot->byRight ? result : PetscConj(result);
      ++dot;
    }
  }
  for (int j = 1; j < steps; ++j) {
    const Real own = intermediate_.own[j] * scale_[pendingX_.first + j], before = intermediate_.before[j] * scale_[pendingX_.first + j - 1];
    const Real terms = own * (own * PetscRealPart(squares[j])) + before * (before * PetscRealPart(squares[j - 1]));
    // Where the terms cancel, their rounding must not pass for a small norm.
    intermediateSums_[j - 1] = std::max(terms + 2 * own * (before * PetscRealPart(neighbours[j])), kEpsilon * terms);
  }
  std::copy_n(intermediateSums_.entry, intermediateCount(), sums.intermediate);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A pass on a device takes eight products. At s = 4 this grouping fills the passes, and overfills none.
PetscErrorCode LeanBackend::formProducts(Shape shape, const Sums &sums)
{
  const int         m     = shape.history;
  const KSPNormType type  = system_->ksp->normtype;
  const bool        apart = type == KSP_NORM_PRECONDITIONED || type == KSP_NORM_UNPRECONDITIONED; // the norm is not r'z
  std::vector<Dot>  dots;
  Matrix            old{}; // the lower triangle for the columns of Q and AQ

  PetscFunctionBegin;
  for (int i = 0; i < shape.columns(); ++i) {
    const int left = i < m ? layout_.direction(i) : layout_.basis(i - m);
    for (int j = 0; i < m && j <= i; ++j) dots.push_back({left, layout_.directionImage(j), &old(i, j)});
    for (int j = std::max(i, m); j < shape.columns(); ++j)
      dots.push_back({left, layout_.image(j - m), sums.products + Shape::gram(i, j), j + 1 == shape.columns()});
    dots.push_back({left, layout_.residual(), sums.products + shape.rhs(i), true});
  }
  if (apart) dots.push_back({layout_.normLeft(type), layout_.normRight(type), sums.products + shape.norm()});
  PetscCall(formDots(std::move(dots), sums));
  if (!apart) sums.products[shape.norm()] = sums.products[shape.rhs(m)];
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j <= i; ++j) {
      Scalar sum = old(i, j) * scale_[j];
      for (int k = 0; mixed_ && k < j; ++k) sum += old(i, k) * mix_(k, j);
      sums.products[Shape::gram(j, i)] = PetscConj(sum) * scale_[i];
    }
  }
  for (int i = 0; i < shape.columns(); ++i) {
    const Real factor = i < m ? scale_[i] : sign_[i - m];
    for (int j = std::max(i, m); j < shape.columns(); ++j) sums.products[Shape::gram(i, j)] *= factor * sign_[j - m];
    sums.products[shape.rhs(i)] *= factor;
  }
  PetscCall(nullProducts(shape.width, sums.nullSpace));
  for (int k = 0, count = system_->nullCount(); k < shape.width * count; ++k) sums.nullSpace[count + k] *= sign_[k / count];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::measure(const Query &query, const Sums &sums)
{
  PetscFunctionBegin;
  if (query.direction >= 0) PetscCall(unmix());
  PetscCall(Backend::measure(query, sums));
  PetscCall(formDots({}, sums));
  if (query.direction >= 0)
    for (const auto answer : {Query::kCoupling, Query::kOverlap}) sums.products[answer] *= scale_[query.direction];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::removeNullSpace(int width, const Scalar *components)
{
  const int           count = system_->nullCount();
  std::vector<Scalar> signedComponents(components, components + std::ptrdiff_t{std::max(width, 1)} * count);

  for (int k = 0; k < width * count; ++k) signedComponents[k] *= sign_[k / count];
  return Backend::removeNullSpace(width, signedComponents.data());
}

PetscErrorCode LeanBackend::applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature)
{
  PetscFunctionBegin;
  PetscCall(Backend::applyDirection(from, from < 0 ? beta : beta * scale_[from], behind, curvature));
  scale_[0] = 1;
  whole_    = 1;
  mixed_    = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Column j of Y inv(R) is column j of Y, less the new directions before it, over R(j,j). So one pass over the old
// directions and the new makes it in the place of z(j).
PetscErrorCode LeanBackend::updateSide(const Update &update, int block, int directions)
{
  const int m = update.shape.history, width = update.shape.width;
  Vec       V[2 * kMaxS];
  Scalar    factors[2 * kMaxS];

  PetscFunctionBegin;
  for (int i = 0; i < m + width; ++i) V[i] = column(i < m ? directions + i : block + i - m);
  for (int j = 0; j < width; ++j) {
    std::copy_n(update.beta.entry[j], m, factors);
    for (int i = j - 1; i >= 0; --i) { // -R(i,j), from R inv(R) = I
      factors[m + i] = update.conjugator(i, j) / update.conjugator(j, j);
      for (int k = i + 1; k < j; ++k) factors[m + i] -= update.conjugator(i, k) * factors[m + k];
      factors[m + i] /= update.conjugator(i, i);
    }
    for (int i = 0; i < m + j; ++i) factors[i] *= i < m ? scale_[i] : PetscRealPart(update.conjugator(i - m, i - m));
    if (m + j) PetscCall(VecMAXPY(V[m + j], m + j, factors, V));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::addColumns(int first, int count, const Scalar *factors, Vec sum) const
{
  Small<Vec> terms;

  for (int j = 0; j < count; ++j) terms[j] = column(first + j);
  return count == 1 ? VecAXPY(sum, factors[0], terms[0]) : VecMAXPY(sum, count, factors, terms.entry);
}

// Adds the rest of the pending steps along AQ
PetscErrorCode LeanBackend::addImages(const PendingUpdate &pendingX, Real sign, Vec sum) const
{
  const int     first = mixed_ ? 0 : pendingX.first + pendingX.done;
  Small<Scalar> factors{};

  for (int j = pendingX.done; j < pendingX.steps; ++j) {
    const int k = pendingX.first + j;
    factors[k] += sign * pendingX.length[j] * scale_[k];
    for (int i = 0; mixed_ && i < k; ++i) factors[i] += sign * pendingX.length[j] * mix_(i, k);
  }
  return pendingX.empty() ? PETSC_SUCCESS
                          : addColumns(layout_.directionImage(first), pendingX.first + pendingX.steps - first, &factors[first], sum);
}

PetscErrorCode LeanBackend::copyResidual(Vec r)
{
  PetscFunctionBegin;
  PetscCall(VecCopy(column(layout_.residual()), r));
  PetscCall(addImages(pendingX_, 1, r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::unmix()
{
  PetscFunctionBegin;
  for (int j = whole_ - 1; mixed_ && j > 0; --j) {
    for (int i = 0; i < j; ++i) mix_(i, j) /= scale_[j];
    PetscCall(addColumns(layout_.directionImage(), j, mix_.entry[j], column(layout_.directionImage(j))));
  }
  mixed_ = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::refreshImage()
{
  PetscFunctionBegin;
  PetscCall(unmix());
  PetscCall(Backend::refreshImage());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A block that replaces all the directions leaves its images as AY, unless the intermediate norms need them one by one.
PetscErrorCode LeanBackend::updateImages(const Update &update)
{
  const bool mixes = !update.keep && update.intermediate.kind != IntermediateNorms::kResidual;

  PetscFunctionBegin;
  if (!mixes) {
    PetscCall(unmix());
    PetscFunctionReturn(updateSide(update, layout_.image(), layout_.directionImage()));
  }
  for (int j = 0; j < update.shape.width; ++j) {
    PendingUpdate projection{0, 0, update.shape.history};
    std::copy_n(update.beta.entry[j], projection.steps, projection.length.entry);
    PetscCall(addImages(projection, 1, column(layout_.image(j))));
  }
  mix_   = update.conjugator;
  mixed_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Each part starts again from the origin, so that x is rounded alike whether or not anybody looked at it on the way.
PetscErrorCode LeanBackend::moveSolution(const PendingUpdate &pendingX)
{
  Small<Scalar> factors;

  PetscFunctionBegin;
  if (pendingX.empty()) PetscFunctionReturn(PETSC_SUCCESS);
  if (pendingX.done) PetscCall(VecCopy(origin_, system_->x()));
  else if (pendingX.steps < whole_) {
    if (!origin_) PetscCall(VecDuplicate(system_->x(), origin_.put()));
    PetscCall(VecCopy(system_->x(), origin_));
  }
  for (int j = 0; j < pendingX.steps; ++j) factors[j] = pendingX.length[j] * scale_[pendingX.first + j];
  PetscCall(addColumns(layout_.direction(pendingX.first), pendingX.steps, factors.entry, system_->x()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With the norms of the residuals on the way, if those are tested
PetscErrorCode LeanBackend::updateResidual(const Update &update)
{
  const PendingUpdate &pendingX = update.pendingX;
  const int            r        = layout_.residual();

  PetscFunctionBegin;
  if (update.intermediate.kind != IntermediateNorms::kResidual) PetscFunctionReturn(addImages(pendingX, -1, column(r)));
  for (int j = 0; j < pendingX.steps; ++j) {
    if (j) PetscCall(dot(r, r, &intermediateSums_[j - 1]));
    PetscCall(VecAXPY(column(r), -pendingX.length[j] * scale_[pendingX.first + j], column(layout_.directionImage(pendingX.first + j))));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode LeanBackend::applyUpdate(const Update &given, const PendingUpdate &behind)
{
  Update update = given; // for the columns of the basis as they are

  PetscFunctionBegin;
  for (int j = 0; j < update.shape.width; ++j) {
    for (int i = 0; i < update.shape.history; ++i) update.beta(i, j) *= sign_[j];
    for (int i = 0; i <= j; ++i) update.conjugator(i, j) *= sign_[i];
  }
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  PetscCall(moveSolution(behind));
  PetscCall(updateSide(update, layout_.basis(), layout_.direction()));
  PetscCall(updateImages(update));
  renameColumns(update);
  for (int k = 0; k < update.newHistory(); ++k)
    scale_[k] = k < update.keep ? scale_[update.shape.history - update.keep + k]
                                : PetscRealPart(update.conjugator(k - update.keep, k - update.keep));
  whole_ = update.pendingX.steps;
  PetscCall(updateResidual(update));
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
