#include "vec.hpp"

#include <algorithm>

namespace sstepcg {

PetscErrorCode VecBackend::view(PetscViewer viewer) const
{
  return PetscViewerASCIIPrintf(viewer, "  back end: vec\n");
}

PetscErrorCode VecBackend::recur(const Recurrence &step, int image, int current, int previous, int next)
{
  PetscFunctionBegin;
  if (previous == next && step.back != 0) {
    const Scalar factors[] = {step.scale, -step.shift};
    Vec          terms[]   = {column(image), column(current)};
    PetscCall(VecScale(column(next), -step.back));
    PetscCall(VecMAXPY(column(next), 2, factors, terms));
  } else {
    PetscCall(VecWAXPY(column(next), -step.shift / step.scale, column(current), column(image)));
    if (step.back != 0) PetscCall(VecAXPY(column(next), -step.back / step.scale, column(previous)));
    PetscCall(VecScale(column(next), step.scale));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::localProducts(Shape shape, const Sums &sums)
{
  const int         m    = shape.history;
  const KSPNormType type = system_->ksp->normtype;
  Vec               V[2 * kMaxS];

  PetscFunctionBegin;
  for (int j = 0; j < shape.columns(); ++j) {
    V[j] = column(j < m ? layout_.direction(j) : layout_.basis(j - m));
    PetscCall(localDots(column(j < m ? layout_.directionImage(j) : layout_.image(j - m)), j + 1, V, sums.products + Shape::gram(0, j)));
  }
  PetscCall(localDots(column(layout_.residual()), shape.columns(), V, sums.products + shape.rhs(0)));
  for (int i = 0; i < m; ++i) {
    for (int j = i; j < shape.columns(); ++j) sums.products[Shape::gram(i, j)] *= scale_[i] * (j < m ? scale_[j] : 1);
    sums.products[shape.rhs(i)] *= scale_[i];
  }
  PetscCall(dot(layout_.normLeft(type), layout_.normRight(type), sums.products + shape.norm()));
  PetscCall(nullProducts(shape.width, sums.nullSpace));
  std::copy_n(trailSums_.entry, trailSize(), sums.trail);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums)
{
  PetscFunctionBegin;
  PetscCall(buildBasis(shape.width, basis, [this](const auto &...arguments) { return recur(arguments...); }));
  PetscCall(PetscLogEventBegin(events.products, system_->ksp, 0, 0, 0));
  PetscCall(localProducts(shape, sums));
  PetscCall(PetscLogEventEnd(events.products, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::measure(const Query &query, const Sums &sums)
{
  PetscFunctionBegin;
  PetscCall(Backend::measure(query, sums));
  if (query.direction >= 0)
    for (const auto answer : {Query::kCoupling, Query::kOverlap}) sums.products[answer] *= scale_[query.direction];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature)
{
  PetscFunctionBegin;
  PetscCall(Backend::applyTurn(from, from < 0 ? beta : beta * scale_[from], behind, curvature));
  scale_[0] = 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Column j of Y inv(R) is column j of Y, less the new directions before it, over R(j,j). So one pass over the old
// directions and the new makes it in the place of z(j).
PetscErrorCode VecBackend::updateSide(const Update &update, int block, int directions)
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

// Updates r, and forms the trail's norms
PetscErrorCode VecBackend::followTrail(const Update &update)
{
  const Path   &path = update.path;
  const int     r = layout_.residual(), z = layout_.scratch();
  Small<Vec>    images;
  Small<Scalar> factors;

  PetscFunctionBegin;
  for (int j = 0; j < path.steps; ++j) {
    images[j]  = column(layout_.directionImage(path.first + j));
    factors[j] = -path.length[j] * scale_[path.first + j];
    if (update.trail.kind == Trail::kResidual) {
      if (j) PetscCall(dot(r, r, &trailSums_[j - 1]));
      PetscCall(VecAXPY(column(r), factors[j], images[j]));
    } else if (update.trail.kind == Trail::kPreconditioned && j) {
      const int  k = path.first + j, q = layout_.direction(k);
      const Real own = update.trail.own[j] * scale_[k];
      PetscCall(VecWAXPY(column(z), update.trail.before[j] * scale_[k - 1] / own, column(q - 1), column(q)));
      PetscCall(dot(z, z, &trailSums_[j - 1]));
      trailSums_[j - 1] = trailSums_[j - 1] * own * own;
    }
  }
  if (update.trail.kind != Trail::kResidual) PetscCall(VecMAXPY(column(r), path.steps, factors.entry, images.entry));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::applyUpdate(const Update &update, const Path &behind)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  PetscCall(moveSolution(behind));
  PetscCall(updateSide(update, layout_.basis(), layout_.direction()));
  PetscCall(updateSide(update, layout_.image(), layout_.directionImage()));
  renameColumns(update);
  for (int k = 0; k < update.newHistory(); ++k)
    scale_[k] = k < update.keep ? scale_[update.shape.history - update.keep + k]
                                : PetscRealPart(update.conjugator(k - update.keep, k - update.keep));
  PetscCall(followTrail(update));
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
