#include "fit.hpp"

#include <utility>

namespace sstepcg {
namespace {

// What is left of the target, relative to it: when another round would gain nothing, and at most
constexpr Real kRounding = 64 * kEpsilon, kExact = 1e5 * kEpsilon;
// A round that gains less than this factor is the last.
constexpr Real kGain = 10;
// Any rows give the same polynomial, so a large level needs only some.
constexpr Index kEnoughRows = 16384;

} // namespace

void Fit::addSums(Real *sums) const
{
  const Shape shape{0, polynomial_.terms};
  const Index stride = rows_ / kEnoughRows + 1;
  for (Index row = 0; !settled_ && row < rows_; row += stride) {
    Scalar left = target_[row];
    for (int j = 0; j < shape.width; ++j) left -= polynomial_.c[j] * basis_[j][row];
    for (int j = 0; j < shape.width; ++j) {
      const Scalar entry = PetscConj(basis_[j][row]);
      sums[shape.rhs(j)] += PetscRealPart(entry * left);
      for (int i = 0; !rounds_ && i <= j; ++i) sums[Shape::gram(i, j)] += PetscRealPart(entry * basis_[i][row]);
    }
    sums[shape.norm()] += PetscRealPart(PetscConj(left) * left);
  }
}

void Fit::refine(const Real *sums)
{
  const Shape shape{0, polynomial_.terms};
  Matrix      rhs, change, factor;

  if (settled_) return;
  const Real before = std::exchange(error_, sums[shape.norm()]);
  if (!rounds_++) {
    whole_ = error_;
    for (int j = 0; j < shape.width; ++j)
      for (int i = 0; i <= j; ++i) gram_(i, j) = gram_(j, i) = sums[Shape::gram(i, j)];
  }
  // A tiny level may have fewer eigenvalues than the polynomial has terms, and then the first few will do.
  const int rank = cholesky(shape.width, gram_, factor);
  settled_       = !rank || !(error_ > PetscSqr(kRounding) * whole_) || (rounds_ > 1 && !(PetscSqr(kGain) * error_ < before));
  if (settled_) return;
  for (int j = 0; j < rank; ++j) rhs(j, 0) = sums[shape.rhs(j)];
  solveGram({KSP_SSTEPCG_GRAM_CHOLESKY, 0, 0}, rank, 1, gram_, rhs, change);
  for (int j = 0; j < rank; ++j) polynomial_.c[j] += PetscRealPart(change(j, 0));
}

bool Fit::exact() const
{
  return whole_ > 0 && error_ <= PetscSqr(kExact) * whole_;
}

} // namespace sstepcg
