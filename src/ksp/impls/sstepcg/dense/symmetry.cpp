#include "symmetry.hpp"

#include <algorithm>
#include <initializer_list>

namespace sstepcg {
namespace {

// A sum that should vanish, against the size of its terms
Real imbalance(std::initializer_list<Scalar> terms)
{
  Scalar sum  = 0;
  Real   size = 0;
  for (const Scalar &term : terms) {
    sum += term;
    size += PetscAbsScalar(term);
  }
  return size > 0 ? PetscAbsScalar(sum) / size : 0;
}

} // namespace

Real asymmetry(Shape shape, int width, const Scalar *products, const Polynomials &basis, const Step &previous, bool young, Real weight)
{
  const int  m    = shape.history;
  const auto gram = [&](int i, int j) { return products[Shape::gram(m + i, m + j)]; }; // the last old direction is column -1
  const Real rho  = PetscRealPart(products[shape.rhs(m)]);

  Real worst = 0;

  // CG's next direction, z + (rho / previous rho) p, is conjugate to p and to those before; unless the residual is all rounding.
  if (m && (previous.length == 0 || PetscAbsReal(rho) < kEpsilon * PetscAbsReal(previous.rho))) return 0;
  for (int i = young ? -m : -std::min(m, 1); i < 0; ++i) {
    const Real norms = PetscSqrtReal(PetscAbsScalar(gram(i, i))) * PetscSqrtReal(PetscAbsScalar(gram(0, 0)));
    worst =
        std::max(worst, weight * PetscAbsScalar(gram(i, 0) + (i == -1 ? rho / previous.rho * previous.length : 0) * gram(i, i)) / norms);
  }
  if (width < 2) return worst;

  // With B = inv(M) A, which the recurrence gives: r'(B z0) = z0'A z0, and z0'A (B z1) = (B z0)'A z1
  const Recurrence first = basis.step(0), second = basis.step(1);
  worst = std::max(worst, imbalance({products[shape.rhs(m + 1)], first.shift * rho, -first.scale * gram(0, 0)}));
  if (width < 3) return worst;
  const Real ratio = second.scale / first.scale;
  return std::max(
      worst, imbalance({gram(0, 2), (second.shift - ratio * first.shift) * gram(0, 1), second.back * gram(0, 0), -ratio * gram(1, 1)}));
}

} // namespace sstepcg
