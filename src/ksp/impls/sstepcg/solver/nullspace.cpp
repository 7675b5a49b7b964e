#include "nullspace.hpp"

#include "sparse/kernels.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// A correction may cancel all but this share of a product, which costs four digits of it.
constexpr Real kMinRemainder = 1e-4;
// N counts as A's null space if a column's part in it adds no more than this share to its product with Az.
constexpr Real kAnnihilated = 1e6 * kEpsilon;

static_assert(Shape{}.norm() == Query::kNorm);

} // namespace

PetscErrorCode NullSpace::begin(System &system)
{
  MatNullSpace space;
  PetscBool    hasConstant;
  PetscInt     count, size;
  const Vec   *vectors;

  PetscFunctionBegin;

  if (system.ksp->transpose_solve) PetscCall(MatGetTransposeNullSpace(system.A, &space));
  else PetscCall(MatGetNullSpace(system.A, &space));
  system.hasNullSpace   = space != nullptr;
  system.deferNullSpace = space && !space->remove; // a function of the user's has to be called
  if (!system.deferNullSpace) PetscFunctionReturn(PETSC_SUCCESS);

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
