// Predicts when the tested norm will meet its tolerance. A block's reduction gives that norm only at
// the block's start, but CG's scalars give the natural norm at every step inside it.
#pragma once

#include "dense/block.hpp"

#include <array>

namespace sstepcg {

// The logarithm of the factor by which a step lowers the norm, if the spectrum lies evenly between the Ritz values of CG's first two
// steps. It reaches further, so the true pace is seldom greater. Huge if those values are not positive and distinct.
Real ritzPace(const Step &first, const Step &second);

class Forecast {
public:
  // Notes r'z of the residual after `step` steps. Steps come in order, and may come again.
  void record(PetscInt step, Real rho);

  // Notes the tested norm, and r'z of the same residual
  void calibrate(Real norm, Real rho);

  // The tested norm of a residual with that r'z
  Real norm(Real rho) const { return ratio_ * PetscSqrtReal(PetscAbsReal(rho)); }

  // The steps from `step` on until the norm is `tolerance`: not positive if it should be there
  // already, and huge if no convergence has been seen.
  Real remaining(PetscInt step, Real tolerance) const;

  // Whether the rate rests on enough steps to plan by
  bool trusted() const { return latest_ >= 2; }

private:
  static constexpr PetscInt kMemory = 64;

  std::array<Real, kMemory> logNorm_{}; // of the natural norm, by step modulo kMemory
  PetscInt                  latest_ = -1;
  Real                      ratio_  = 1;
};

} // namespace sstepcg
