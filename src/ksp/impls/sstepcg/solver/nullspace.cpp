#include "nullspace.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// A correction may cancel all but this share of a product, which costs four digits of it.
constexpr Real kMinRemainder = 1e-4;
// N'A z must vanish to this share of z'Az for N to count as A's null space.
constexpr Real kAnnihilated = 1e6 * kEpsilon;

} // namespace

PetscErrorCode NullSpace::begin(System &system)
{
  MatNullSpace space;
  PetscBool    hasConstant;
  PetscInt     count, size;
  const Vec   *vectors;

  PetscFunctionBegin;
  vectors_.clear();
  constant_.reset();
  if (system.ksp->transpose_solve) PetscCall(MatGetTransposeNullSpace(system.A, &space));
  else PetscCall(MatGetNullSpace(system.A, &space));
  system.hasNullSpace   = space != nullptr;
  system.deferNullSpace = space && !space->remove; // a function of the user's has to be called
  if (!system.deferNullSpace) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(MatNullSpaceGetVecs(space, &hasConstant, &count, &vectors));
  PetscCall(VecGetSize(system.x(), &size));
  vectors_.assign(vectors, vectors + count);
  if (hasConstant && size > 0) {
    PetscCall(VecDuplicate(system.x(), constant_.put()));
    PetscCall(VecSet(constant_, 1 / PetscSqrtReal(static_cast<Real>(size))));
    vectors_.push_back(constant_);
  }
  factors_.resize(vectors_.size());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// In order: N'r, N'z(0), and for a block N'z(1), ..., N'A z(0)
PetscErrorCode NullSpace::localProducts(const Backend &backend, int width, Scalar *products) const
{
  const Layout &layout = backend.layout();
  const int     count  = static_cast<int>(vectors_.size());

  PetscFunctionBegin;
  for (int j = 0; j * count < size(width); ++j, products += count) {
    const int index = j == 0 ? layout.residual() : width && j > width ? layout.image() : layout.basis(j - 1);
    PetscCall(localDots(backend.column(index), count, vectors_.data(), products));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpace::remove(const Backend &backend, Shape shape, KSPNormType norm, const Scalar *components, Scalar *products,
                                 bool *exact)
{
  const auto count = static_cast<std::ptrdiff_t>(vectors_.size());
  const auto dot   = [&](int left, int right) { // of two of the columns listed above
    Scalar sum = 0;
    for (int k = 0; k < count; ++k) sum += PetscConj(components[left * count + k]) * components[right * count + k];
    return sum;
  };
  const int    m = shape.history, columns = shape.width ? shape.width : 1;
  const Scalar rho       = products[shape.width ? shape.rhs(m) : shape.size()];
  const Scalar normShare = norm == KSP_NORM_UNPRECONDITIONED ? Scalar(0) : dot(1, norm == KSP_NORM_PRECONDITIONED ? 1 : 0);
  const auto   cancels   = [](Scalar whole, Scalar part) { return PetscAbsScalar(whole - part) < kMinRemainder * PetscAbsScalar(part); };

  PetscFunctionBegin;
  *exact = !cancels(products[shape.norm()], normShare) && !cancels(rho, dot(1, 0)) &&
           !(shape.width && PetscAbsScalar(dot(1, shape.width + 1)) > kAnnihilated * PetscAbsScalar(products[Shape::gram(m, m)]));
  if (!*exact) PetscFunctionReturn(PETSC_SUCCESS);

  products[shape.norm()] -= normShare;
  for (int j = 0; j < columns; ++j) {
    products[shape.width ? shape.rhs(m + j) : shape.size()] -= dot(j + 1, 0);
    for (int k = 0; k < count; ++k) factors_[k] = -components[(j + 1) * count + k];
    if (count)
      PetscCall(VecMAXPY(backend.column(backend.layout().basis(j)), static_cast<PetscInt>(count), factors_.data(), vectors_.data()));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
