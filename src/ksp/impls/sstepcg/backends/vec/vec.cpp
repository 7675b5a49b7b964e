#include "vec.hpp"

#include <algorithm>

namespace sstepcg {

// With V = [Q Z]: each column of V'AV down to its diagonal, then V'r, then the norm
PetscErrorCode VecBackend::formProducts(Shape shape, const Sums &sums)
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
  PetscCall(dot(layout_.normLeft(type), layout_.normRight(type), sums.products + shape.norm()));
  PetscCall(nullProducts(shape.width, sums.nullSpace));
  std::copy_n(intermediateSums_.entry, intermediateCount(), sums.intermediate);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::addColumns(int first, int count, const Scalar *factors, int sum) const
{
  Small<Vec> terms;

  for (int j = 0; j < count; ++j) terms[j] = column(first + j);
  return count ? VecMAXPY(column(sum), count, factors, terms.entry) : PETSC_SUCCESS;
}

PetscErrorCode VecBackend::formIntermediateNorms(const Update &update)
{
  const IntermediateNorms &norms = update.intermediate;
  const int                work  = layout_.scratch();

  PetscFunctionBegin;
  if (norms.kind == IntermediateNorms::kResidual) PetscCall(VecCopy(column(layout_.residual()), column(work)));
  for (int j = intermediateCount(); j > 0; --j) {
    const int q = layout_.direction(update.keep + j);
    if (norms.kind == IntermediateNorms::kPreconditioned) PetscCall(chebyshevStep({norms.own[j], -norms.before[j], 0}, q, q - 1, q, work));
    else PetscCall(VecAXPY(column(work), update.pendingX.length[j], column(layout_.directionImage(update.keep + j))));
    PetscCall(dot(work, work, &intermediateSums_[j - 1]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The new directions are made in the place of Z, from the last to the first, and their images in that of AZ.
PetscErrorCode VecBackend::applyUpdate(const Update &update, const PendingUpdate &behind)
{
  const int     width = update.shape.width;
  Small<Scalar> minusAlpha;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  PetscCall(moveSolution(behind));
  std::transform(update.alpha.entry, update.alpha.entry + width, minusAlpha.entry, std::negate<>());
  for (const auto &[Y, Q] : {std::pair(layout_.basis(), layout_.direction()), std::pair(layout_.image(), layout_.directionImage())}) {
    for (int j = 0; j < width; ++j) PetscCall(addColumns(Q, update.shape.history, update.beta.entry[j], Y + j)); // Y = Z + Q beta
    if (Y == layout_.image()) PetscCall(addColumns(Y, width, minusAlpha.entry, layout_.residual()));             // r -= AY alpha
    for (int j = width - 1; j >= 0; --j) {                                                                       // Y = Y conjugator
      PetscCall(VecScale(column(Y + j), update.conjugator(j, j)));
      PetscCall(addColumns(Y, j, update.conjugator.entry[j], Y + j));
    }
  }
  renameColumns(update);
  PetscCall(formIntermediateNorms(update));
  PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
