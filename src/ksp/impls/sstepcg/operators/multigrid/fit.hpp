// Finds the polynomial of a smoother from one application of it. PETSc has no getter for the bounds of Chebyshev,
// and this covers all its kinds, and Richardson.
#pragma once

#include "dense/gram.hpp"
#include "sparse/kernels.hpp"

namespace sstepcg {

// From x, a smoother goes to x + sum of c(k) (B - kCentre)^k w, where B = inv(M) A and w = inv(M) (b - Ax).
struct Polynomial {
  static constexpr Real kCentre = 1; // the mean of Jacobi's eigenvalues

  int         terms = 0;
  Small<Real> c{};
};

// Least squares among all ranks, by the normal equations with iterative refinement
class Fit {
public:
  // The target should be a combination of the first `terms` vectors of the basis. They must outlive this.
  Fit(Index rows, int terms, const Small<const Scalar *> &basis, const Scalar *target) : rows_(rows), basis_(basis), target_(target)
  {
    polynomial_.terms = terms;
  }

  // A round: size() local sums, which are reduced, and then refine the result
  int  size() const { return Shape{0, polynomial_.terms}.size(); }
  void addSums(Real *sums) const;
  void refine(const Real *sums);

  bool              settled() const { return settled_; }
  bool              exact() const;
  const Polynomial &polynomial() const { return polynomial_; }

private:
  Index                 rows_;
  Small<const Scalar *> basis_;
  const Scalar         *target_;
  Polynomial            polynomial_;
  Matrix                gram_{};
  int                   rounds_ = 0;
  Real                  whole_ = 0, error_ = 0; // squared norms of the target and of what the fit leaves
  bool                  settled_ = false;
};

} // namespace sstepcg
