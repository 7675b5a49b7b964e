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

Real asymmetry(Shape shape, int width, const Scalar *products, const Chebyshev &basis, const Step &previous)
{
  const int  m    = shape.history;
  const auto gram = [&](int i, int j) { return products[Shape::gram(m + i, m + j)]; }; // the last old direction is column -1
  const Real rho  = PetscRealPart(products[shape.rhs(m)]);

  if (m) { // CG's next direction, z + (rho / previous rho) p, is conjugate to p; unless the residual is all rounding
    if (previous.length == 0 || PetscAbsReal(rho) < kEpsilon * PetscAbsReal(previous.rho)) return 0;
    const Real norms = PetscSqrtReal(PetscAbsScalar(gram(-1, -1))) * PetscSqrtReal(PetscAbsScalar(gram(0, 0)));
    return PetscAbsScalar(gram(-1, 0) + rho / previous.rho * previous.length * gram(-1, -1)) / norms;
  }
  if (width < 2) return 0;

  // With B = inv(M) A, which the recurrence gives: r'(B z0) = z0'A z0, and z0'A (B z1) = (B z0)'A z1
  const Recurrence first = basis.step(0), second = basis.step(1);
  const Real       ofPC = imbalance({products[shape.rhs(1)], first.shift * rho, -first.scale * gram(0, 0)});
  if (width < 3) return ofPC;
  const Real ratio = second.scale / first.scale;
  return std::max(
      ofPC, imbalance({gram(0, 2), (second.shift - ratio * first.shift) * gram(0, 1), second.back * gram(0, 0), -ratio * gram(1, 1)}));
}

} // namespace sstepcg
