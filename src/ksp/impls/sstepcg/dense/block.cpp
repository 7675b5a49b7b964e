#include "block.hpp"

#include <algorithm>

namespace sstepcg {

int Block::finiteColumns(Shape shape, const Scalar *products)
{
  for (int j = 0; j < shape.columns(); ++j) {
    bool finite = !PetscIsInfOrNanScalar(products[shape.rhs(j)]);
    for (int i = 0; i <= j; ++i) finite = finite && !PetscIsInfOrNanScalar(products[Shape::gram(i, j)]);
    if (!finite) return std::max(0, j - shape.history);
  }
  return shape.width;
}

void Block::analyse(const GramSettings &settings, Shape shape, int width, const Scalar *products, Real sign, const Polynomials &basis)
{
  sign_                 = sign;
  positive_             = 0;
  recurred_             = false;
  update_.shape.history = shape.history;
  for (int i = 0; i < shape.history; ++i)
    if (!(sign * PetscRealPart(products[Shape::gram(i, i)]) > 0)) return;

  project(settings, shape, width, products);
  positive_ = cholesky(width, gram_, factor_);
  invertUpper(positive_, factor_, inverse_);
  measure(shape.history);
  recoverScalars(basis);
}

// Everything is taken for the positive definite system (sign A) x = sign b.
Scalar Block::entry(const Scalar *products, int i, int j) const
{
  if (i == j) return sign_ * PetscRealPart(products[Shape::gram(i, i)]);
  return sign_ * (i < j ? products[Shape::gram(i, j)] : PetscConj(products[Shape::gram(j, i)]));
}

void Block::project(const GramSettings &settings, Shape shape, int width, const Scalar *products)
{
  const int  m     = shape.history;
  Matrix    &beta  = update_.beta;
  const auto entry = [&](int i, int j) { return this->entry(products, i, j); };

  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < m; ++j) oldGram_(i, j) = entry(i, j);
    for (int j = 0; j < width; ++j) coupling_(i, j) = -entry(i, m + j);
  }
  sweeps_ = solveGram(settings, m, width, oldGram_, coupling_, beta); // Q'AQ beta = -Q'AZ

  // W = Z'AZ + Z'AQ beta + beta' (Q'AZ + Q'AQ beta), which holds for an inexact beta too
  for (int j = 0; j < width; ++j) {
    Small<Scalar> remainder;
    for (int k = 0; k < m; ++k) {
      remainder[k] = -coupling_(k, j);
      for (int l = 0; l < m; ++l) remainder[k] += oldGram_(k, l) * beta(l, j);
    }
    for (int i = 0; i <= j; ++i) {
      Scalar sum = entry(m + i, m + j);
      for (int k = 0; k < m; ++k) sum += PetscConj(beta(k, i)) * remainder[k] - PetscConj(coupling_(k, i)) * beta(k, j);
      gram_(j, i) = PetscConj(sum);
      gram_(i, j) = i == j ? Scalar(PetscRealPart(sum)) : sum;
    }
    rhs_(j, 0) = products[shape.rhs(m + j)]; // m = Z'r + beta' Q'r
    for (int k = 0; k < m; ++k) rhs_(j, 0) += PetscConj(beta(k, j)) * products[shape.rhs(k)];
    rhs_(j, 0) *= sign_;
    basisNorm_[j] = PetscSqrtReal(PetscAbsScalar(entry(m + j, m + j)));
  }
}

void Block::measure(int history)
{
  for (int j = 0; j < positive_; ++j) {
    Real square = 0;
    for (int i = 0; i <= j; ++i) square += PetscSqr(basisNorm_[i] * PetscAbsScalar(inverse_(i, j)));
    cancellation_[j] = PetscSqrtReal(square);
  }

  Matrix            unit;
  const Small<Real> scale = normalize(history, oldGram_, unit);
  lostConjugacy_ = lostOrthogonality_ = 0;
  for (int i = 0; i + 1 < history; ++i) {
    if (positive_) lostConjugacy_ = std::max(lostConjugacy_, scale[i] * PetscAbsScalar(coupling_(i, 0) * inverse_(0, 0)));
    for (int j = i + 1; j < history; ++j) lostOrthogonality_ = std::max(lostOrthogonality_, PetscAbsScalar(unit(i, j)));
  }
}

// Column j of Y inv(R) is c p / R(j,j), where p is CG's direction and c the ratio of the leading
// coefficients of the two polynomials. CG steps along it by t = (inv(R)' m)(j), so that
//   rho = t R(j,j) / c,   alpha = c t / R(j,j),   and the next c is -c scale(j) / alpha.
void Block::recoverScalars(const Polynomials &basis)
{
  Real ratio = 1;
  for (int j = 0; j < positive_; ++j) {
    Scalar along = 0;
    for (int i = 0; i <= j; ++i) along += PetscConj(inverse_(i, j)) * rhs_(i, 0);
    const Real t = PetscRealPart(along), norm = PetscRealPart(factor_(j, j));
    scalars_[j] = {sign_ * t * norm / ratio, ratio * t / norm, norm / ratio};
    if (j) scalars_[j].before = -scalars_[j].rho / scalars_[j - 1].rho * scalars_[j - 1].length;
    else if (const int m = update_.shape.history) scalars_[j].before = -PetscRealPart(update_.beta(m - 1, 0));
    if (t == 0) positive_ = j + 1; // the residual is zero: no further step exists
    else if (j + 1 < positive_) ratio *= -basis.step(j).scale / scalars_[j].alpha;
  }
}

int Block::rank() const
{
  int j = 0;
  while (j < positive_ && (scalars_[j].rho < 0) == (scalars_[0].rho < 0)) ++j;
  return j;
}

const Update &Block::step(const GramSettings &settings, int width, int keep, bool conjugate, IntermediateNorms::Kind intermediate)
{
  if (!recurred_) sweeps_ = std::max(sweeps_, solveGram(settings, width, 1, gram_, rhs_, alpha_)); // W alpha = m
  for (int i = 0; recurred_ && i < width; ++i) {
    alpha_(i, 0) = 0;
    for (int j = i; j < width; ++j) alpha_(i, 0) += inverse_(i, j) * along_[j];
  }
  update_.shape.width = width;
  update_.keep        = keep;
  for (int j = 0; j < width; ++j) {
    update_.alpha[j] = alpha_(j, 0);
    for (int i = 0; i < width; ++i) update_.conjugator(i, j) = conjugate ? inverse_(i, j) : Scalar(i == j ? 1 : 0);
  }
  update_.pendingX = {keep, 0, width, update_.alpha};
  for (int j = 0; conjugate && j < width; ++j) { // Y alpha = (Y inv(R)) (R alpha)
    update_.pendingX.length[j] = 0;
    for (int i = j; i < width; ++i) update_.pendingX.length[j] += factor_(j, i) * alpha_(i, 0);
  }
  update_.intermediate.kind = width > 1 ? intermediate : IntermediateNorms::kNone;
  for (int j = 1; j < width; ++j) { // z(j) = p(j) - (rho(j) / rho(j-1)) p(j-1)
    update_.intermediate.own[j]    = scalars_[j].length;
    update_.intermediate.before[j] = scalars_[j].before;
  }
  return update_;
}

} // namespace sstepcg
