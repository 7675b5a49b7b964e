#include "vec.hpp"

namespace sstepcg {

PetscErrorCode VecBackend::view(PetscViewer viewer) const
{
  return PetscViewerASCIIPrintf(viewer, "  back end: vec\n");
}

Small<Vec> VecBackend::group(int first, int count) const
{
  Small<Vec> vectors{};
  for (int j = 0; j < count; ++j) vectors[j] = column(first + j);
  return vectors;
}

PetscErrorCode VecBackend::recur(const Recurrence &step, int image, int current, int previous, int next)
{
  PetscFunctionBegin;
  if (step.back == 0) {
    PetscCall(VecCopy(column(current), column(next)));
    PetscCall(VecAXPBY(column(next), step.scale, -step.shift, column(image)));
  } else {
    PetscCall(VecCopy(column(previous), column(next)));
    PetscCall(VecAXPBYPCZ(column(next), step.scale, -step.shift, -step.back, column(image), column(current)));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::localProducts(Shape shape, Scalar *products)
{
  const int         m    = shape.history;
  const KSPNormType type = system_.ksp->normtype;
  Vec               V[2 * kMaxS], left = column(layout_.normLeft(type));

  PetscFunctionBegin;
  for (int j = 0; j < shape.columns(); ++j) {
    V[j] = column(j < m ? layout_.direction(j) : layout_.basis(j - m));
    PetscCall(localDots(column(j < m ? layout_.directionImage(j) : layout_.image(j - m)), j + 1, V, products + Shape::gram(0, j)));
  }
  PetscCall(localDots(column(layout_.residual()), shape.columns(), V, products + shape.rhs(0)));
  PetscCall(localDots(column(layout_.normRight(type)), 1, &left, products + shape.norm()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The update of Q and x from Z, or of AQ and r from AZ
PetscErrorCode VecBackend::updateSide(const Update &update, int block, int directions, Real sign, Vec target)
{
  const int     m = update.shape.history, width = update.shape.width;
  Small<Vec>    Y = group(block, width), Q = group(directions, m);
  Small<Scalar> alpha;

  PetscFunctionBegin;
  for (int j = 0; j < width; ++j) {
    if (m) PetscCall(VecMAXPY(Y[j], m, update.beta.entry[j], Q.entry));
    alpha[j] = sign * update.alpha[j];
  }
  PetscCall(VecMAXPY(target, width, alpha.entry, Y.entry));
  for (int j = 0; j < update.keep; ++j) PetscCall(VecCopy(Q[m - update.keep + j], Q[j]));
  for (int j = 0; j < width; ++j) {
    Vec q = column(directions + update.keep + j);
    PetscCall(VecSet(q, 0.0));
    PetscCall(VecMAXPY(q, j + 1, update.conjugator.entry[j], Y.entry));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode VecBackend::applyUpdate(const Update &update)
{
  PetscFunctionBegin;
  PetscCall(updateSide(update, layout_.basis(), layout_.direction(), 1, system_.x()));
  PetscCall(updateSide(update, layout_.image(), layout_.directionImage(), -1, column(layout_.residual())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
