// A model of how far the recurred residual has drifted from b - Ax, and of how far CG's would have.
// Rounding errors are taken as independent, and all sizes are in the natural norm, in units of the
// machine epsilon times the largest eigenvalue.
#pragma once

#include "dense/block.hpp"

namespace sstepcg {

class Drift {
public:
  // Follows one of CG's steps
  void follow(const Step &step);

  // Follows a block's update. `rho` is r'z at its start.
  void follow(const Block &block, const Update &update, Real rho);

  // The directions are dropped, or multiplied by A afresh.
  void forgetDirections()
  {
    errors_ = {};
    excess_ = 0;
  }

  // Whether the errors that AQ hands on from block to block have grown so far that they should be ended, in blocks of that width
  bool needsFreshImage(int width, bool closing) const;

  enum class Remedy {
    kNone,
    kReplace,          // the residual, by b - Ax
    kReplaceAndRestart // it would change too much for the directions to be kept
  };

  // What to do about a residual of natural norm `residual`, in a solve that is to end at `target`
  Remedy remedy(Real residual, Real target, Real largestEigenvalue);

  // The largest drift that the solve may have had, CG's own included
  Real bound(Real largestEigenvalue) const;

  void replaced() { gap_ = 0; }

private:
  Matrix errors_{};                              // the covariance of the errors in AQ
  Real   gap_       = 0;                         // the expected size of the drift
  bool   sensitive_ = false;                     // the drift is not far below the tolerance
  Real   excess_    = 0;                         // the error in the last column of AQ, over that of a product
  Real   solution_  = 0;                         // the size of x - x0, whose rounding sets CG's drift
  Real   direction_ = 0, overlap_ = 0, rho_ = 0; // CG's recurrences for it: |p|^2 / rho, x'p / (|x| sqrt(rho)), r'z
};

} // namespace sstepcg
