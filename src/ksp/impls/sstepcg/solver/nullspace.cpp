#include "nullspace.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// A correction may cancel all but this share of a product, which costs four digits of it.
constexpr Real kMinRemainder = 1e-4;
// N counts as A's null space if a column's part in it adds no more than this share to its product with Az.
constexpr Real kAnnihilated = 1e6 * kEpsilon;
// N's vectors count as orthonormal if their products are right to this, as they do for a debug build of PETSc.
constexpr Real kOrthonormal = PETSC_SQRT_MACHINE_EPSILON;
// A block that is tried in vain may be this small a share of the steps before it.
constexpr PetscInt kStepsForARetry = 8;

static_assert(Shape{}.norm() == Query::kNorm);

} // namespace

// PETSc removes the constant and then the other vectors, and an optimised build does not check that they are orthonormal. Only if they are
// is that the one projection that the blocks make. Any other null space, like one with a function of the user's, is left to PETSc.
PetscErrorCode NullSpace::begin(System &system)
{
  MatNullSpace space;

  PetscFunctionBegin;
  if (system.ksp->transpose_solve) PetscCall(MatGetTransposeNullSpace(system.A, &space));
  else PetscCall(MatGetNullSpace(system.A, &space));
  system.hasNullSpace = space != nullptr;
  failedInThisSolve_  = false;
  if (!space || hasRemoveFunction(space)) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(collectVectors(system, space));
  if (object(space)->id != space_) {
    space_       = object(space)->id;
    orthonormal_ = true;
    PetscInt count;
    PetscCall(MatNullSpaceGetVecs(space, nullptr, &count, nullptr));
    if (count) PetscCall(checkOrthonormality(system));
  }
  if (!orthonormal_) system.nullVectors.clear();
  system.deferNullSpace = orthonormal_ && !cannotWait_;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::checkOrthonormality(const System &system)
{
  const std::vector<Vec> &vectors = system.nullVectors;
  const int               count   = static_cast<int>(vectors.size());
  std::vector<Scalar>     products(Shape::gram(0, count));

  PetscFunctionBegin;
  for (int j = 0; j < count; ++j) PetscCall(localDots(vectors[j], j + 1, vectors.data(), &products[Shape::gram(0, j)]));
  PetscCall(system.reducer.sum(products.data(), static_cast<int>(products.size())));
  for (int j = 0; j < count; ++j) products[Shape::gram(j, j)] -= 1;
  orthonormal_ = std::all_of(products.begin(), products.end(), [](Scalar error) { return PetscAbsScalar(error) <= kOrthonormal; });
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::stopDeferring(System &system, Backend &backend)
{
  PetscFunctionBegin;
  PetscCall(PetscInfo(system.ksp, "Step %" PetscInt_FMT ": the null space must be removed at every step\n", system.ksp->its));
  system.deferNullSpace = false;
  cannotWait_ = failedInThisSolve_ = true;
  PetscCall(backend.stopDeferringNullSpace());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::reconsider(System &system, Backend &backend, PetscInt steps, int width)
{
  PetscFunctionBegin;
  if (!cannotWait_ || failedInThisSolve_ || system.nullVectors.empty() || steps < kStepsForARetry * width)
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(backend.startDeferringNullSpace());
  cannotWait_           = false;
  system.deferNullSpace = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::collectVectors(System &system, MatNullSpace space)
{
  PetscBool  hasConstant;
  PetscInt   count, size;
  const Vec *vectors;

  PetscFunctionBegin;
  PetscCall(MatNullSpaceGetVecs(space, &hasConstant, &count, &vectors));
  PetscCall(VecGetSize(system.x(), &size));
  system.nullVectors.assign(vectors, vectors + count);
  copies_.clear();
  for (Vec &vector : system.nullVectors) {
    if (hasType(vector, object(system.x())->type_name) || hasType(system.x(), VECNEST)) continue;
    PetscCall(VecDuplicate(system.x(), copies_.emplace_back().put()));
    PetscCall(VecCopy(vector, copies_.back()));
    vector = copies_.back();
  }
  if (!hasConstant || !size) PetscFunctionReturn(PETSC_SUCCESS);
  if (!constant_ || !hasType<Vec>(constant_, object(system.x())->type_name)) {
    PetscCall(VecDuplicate(system.x(), constant_.put()));
    PetscCall(VecSet(constant_, 1 / PetscSqrtReal(static_cast<Real>(size))));
  }
  system.nullVectors.push_back(constant_);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::remove(const System &system, Backend &backend, Shape shape, const Sums &sums, bool *exact)
{
  const Index       count      = system.nullCount();
  const KSPNormType norm       = system.ksp->normtype;
  const Scalar     *components = sums.nullSpace;
  Scalar           *products   = sums.products;
  const auto        dot        = [&](int left, int right) { // of two of Layout's null columns
    Scalar sum = 0;
    for (int k = 0; k < count; ++k) sum += PetscConj(components[left * count + k]) * components[right * count + k];
    return sum;
  };
  const int     m = shape.history, columns = shape.width ? shape.width : 1;
  Scalar *const rhs       = products + (shape.width ? shape.rhs(m) : Query::kRho);
  const Scalar  normShare = norm == KSP_NORM_UNPRECONDITIONED ? Scalar(0) : dot(1, norm == KSP_NORM_PRECONDITIONED ? 1 : 0);
  const auto    size      = [&](int j) { return PetscSqrtReal(PetscAbsScalar(products[Shape::gram(m + j, m + j)])); };
  const auto    cancels   = [](Scalar whole, Scalar part) { return PetscAbsScalar(whole - part) < kMinRemainder * PetscAbsScalar(part); };

  PetscFunctionBegin;
  *exact = !cancels(products[shape.norm()], normShare) && !cancels(rhs[0], dot(1, 0));
  for (int j = 0; j < shape.width; ++j) // z itself may have no part in N
    *exact = *exact && !(PetscAbsScalar(dot(j + 1, shape.width + 1)) > kAnnihilated * size(0) * size(j));
  if (!*exact) PetscFunctionReturn(PETSC_SUCCESS);

  products[shape.norm()] -= normShare;
  for (int j = 0; j < columns; ++j) rhs[j] -= dot(j + 1, 0);
  PetscCall(backend.removeNullSpace(shape.width, components + count));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
