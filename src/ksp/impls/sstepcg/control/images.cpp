#include "images.hpp"

#include <algorithm>

namespace sstepcg {

// In the norm of M, CG's directions follow p'p = rho + beta^2 p'p.
void ImageErrors::recordStep(const Step &step)
{
  const Real rho = PetscAbsReal(step.rho);

  direction_ = 1 + (rho_ > 0 ? rho / rho_ : 0) * direction_;
  rho_       = rho;
  std::rotate(squares_.begin(), squares_.end() - 1, squares_.end());
  squares_[0] = direction_ * (rho / step.length / step.length);
}

void ImageErrors::recordBlock(const Block &block, const Update &update, Real rho)
{
  const int m = update.shape.history, width = update.shape.width, keep = update.keep;

  // Column j of Y = Z + Q beta is rounded by the size of its terms. While r'z grows, those of Q are far the larger.
  Small<Real> rounding;
  for (int j = 0; j < width; ++j) {
    Real square = PetscAbsReal(rho) * PetscSqr(std::max<Real>(1, block.growth(j)));
    for (int i = 0; i < m; ++i) square += PetscSqr(PetscAbsScalar(update.beta(i, j))) * squares_[width + m - 1 - i];
    rounding[j] = PetscSqrtReal(square);
  }

  // The covariance of an error with the coefficients u on AQ and v on AZ, with another such
  struct Combination {
    Small<Scalar> old, fresh, spread;
  };
  const auto combine = [&](const Scalar *onY, int count) {
    Combination c{};
    for (int j = 0; j < count; ++j) {
      c.fresh[j] = onY[j] * rounding[j];
      for (int i = 0; i < m; ++i) c.old[i] += update.beta(i, j) * onY[j];
    }
    for (int j = 0; j < m; ++j)
      for (int i = 0; i < m; ++i) c.spread[i] += covariance_(i, j) * c.old[j];
    return c;
  };
  const auto covariance = [&](const Combination &a, const Combination &b) {
    Scalar sum = 0;
    for (int i = 0; i < m; ++i) sum += PetscConj(a.old[i]) * b.spread[i];
    for (int j = 0; j < width; ++j) sum += PetscConj(a.fresh[j]) * b.fresh[j];
    return sum;
  };

  const Combination step = combine(update.alpha.entry, width);
  passedOn_              = PetscHypotReal(passedOn_, PetscSqrtReal(PetscAbsScalar(covariance(step, step))));

  Small<Combination> directions;
  for (int j = 0; j < width; ++j) directions[j] = combine(update.conjugator.entry[j], j + 1);
  for (int j = 0; j < keep; ++j)
    for (int i = 0; i < keep; ++i) covariance_(i, j) = covariance_(m - keep + i, m - keep + j);
  for (int j = 0; j < width; ++j) {
    for (int i = 0; i < keep; ++i) {
      covariance_(i, keep + j) = directions[j].spread[m - keep + i];
      covariance_(keep + j, i) = PetscConj(covariance_(i, keep + j));
    }
    for (int i = 0; i < width; ++i) covariance_(keep + i, keep + j) = covariance(directions[i], directions[j]);
  }
  const Real length = PetscAbsReal(block.scalars(width - 1).length);
  excess_           = length * PetscSqrtReal(PetscAbsScalar(covariance_(keep + width - 1, keep + width - 1)) / (direction_ * rho_));
}

} // namespace sstepcg
