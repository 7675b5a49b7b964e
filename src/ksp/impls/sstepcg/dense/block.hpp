// The s-by-s part of one block: from the reduced inner products to the coefficients of the update,
// CG's own scalars, and the signs of trouble.
#pragma once

#include "gram.hpp"

namespace sstepcg {

// The scalars of one CG step
struct Step {
  Real rho;        // r'z before the step
  Real alpha;      // the step length along CG's direction
  Real length = 0; // CG's direction over the one that is stored for it, or 0 if that is not known
  Real before = 0; // z is `length` times that stored direction, and this times the one before
};

class Block {
public:
  // The number of leading basis columns whose products are all finite
  static int finiteColumns(Shape shape, const Scalar *products);

  // Makes the first `width` columns of the basis conjugate to the old directions (lines 13, 14 and 5
  // of Algorithm 1) and factors their Gram matrix. `sign` is that of the definite matrix A.
  void analyse(const GramSettings &settings, Shape shape, int width, const Scalar *products, Real sign, const Polynomials &basis);

  // After that: puts CG's own recurrences in the place of both Gram solves. `old` holds the steps along the columns of Q.
  void useCGRecurrences(const Scalar *products, Shape shape, const Step *old, const Polynomials &basis);

  // The number of leading columns whose pivot is positive and whose r'z has kept its sign
  int rank() const;

  // Solves for the step over the first `width` columns (line 6), and returns the whole update. With
  // `conjugate`, the new directions are CG's own, of unit A-norm; without, they are the paper's.
  const Update &step(const GramSettings &settings, int width, int keep, bool conjugate,
                     IntermediateNorms::Kind intermediate = IntermediateNorms::kNone);

  // The size of the terms that make up direction j over the size of that direction, in the A-norm.
  // Rounding errors reach the vectors multiplied by it, and the inner products by its square.
  Real cancellation(int j) const { return cancellation_[j]; }

  // The A-cosine between the first new direction and the old ones but the last, before the
  // projection. CG's short recurrence rests on its being zero.
  Real lostConjugacy() const { return lostConjugacy_; }

  // How far the old directions are from A-orthogonal: the error that the last block really made
  Real lostOrthogonality() const { return lostOrthogonality_; }

  // The A-norm of basis column j over that of the first; near 1 if the interval holds the spectrum
  Real growth(int j) const { return basisNorm_[j] / basisNorm_[0]; }

  const Step   &scalars(int j) const { return scalars_[j]; }
  const Matrix &gram() const { return gram_; }
  double        sweeps() const { return sweeps_; }
  Real          alphaResidual() const { return reducedResidual(update_.shape.width, 1, gram_, rhs_, alpha_); }
  Real betaResidual() const { return reducedResidual(update_.shape.history, update_.shape.width, oldGram_, coupling_, update_.beta); }

private:
  Scalar entry(const Scalar *products, int i, int j) const; // of V'AV, for the positive definite matrix
  void   project(const GramSettings &settings, Shape shape, int width, const Scalar *products);
  void   measure(int history);
  void   recoverScalars(const Polynomials &basis);

  Real        sign_     = 1;
  int         positive_ = 0; // columns with a positive pivot
  Matrix      oldGram_;      // Q'AQ
  Matrix      coupling_;     // -Q'AZ
  Matrix      gram_;         // W = Y'AY
  Matrix      rhs_, alpha_;  // m = Y'r and its solution, in column 0
  Matrix      factor_;       // W = R'R
  Matrix      inverse_;      // of R
  Small<Real> basisNorm_{}, cancellation_{};
  Small<Step> scalars_{};
  Real        lostConjugacy_ = 0, lostOrthogonality_ = 0;
  double      sweeps_   = 0;
  bool        recurred_ = false;
  Small<Real> along_{}; // if so, the steps along the new directions
  Update      update_;
};

} // namespace sstepcg
