// A model of the rounding errors in AQ, the images of the directions. A block forms its images from the old ones, not by products, and so
// hands their errors on. The model says when an image should be formed afresh, and when the gap is worth measuring on the way.
// Errors are taken as independent. Their sizes are in the natural norm, in units of epsilon times the largest eigenvalue.
#pragma once

#include "dense/block.hpp"

#include <array>

namespace sstepcg {

class ImageErrors {
public:
  // Notes one of CG's steps; and after all of a block's steps, its update. `rho` is r'z at the block's start.
  void recordStep(const Step &step);
  void recordBlock(const Block &block, const Update &update, Real rho);

  // The directions are dropped, or multiplied by A afresh.
  void forget()
  {
    covariance_ = {};
    excess_     = 0;
  }

  // The error in the latest image, over that of a product
  Real excess() const { return excess_; }

  // What the errors of all blocks so far have added to the residual
  Real passedOn() const { return passedOn_; }

private:
  Matrix covariance_{};
  Real   excess_ = 0, passedOn_ = 0;
  Real   direction_ = 0, rho_ = 0; // of the latest step: p'Mp over r'z, and r'z

  std::array<Real, std::size_t{2} * kMaxS> squares_{}; // q'Mq of the latest directions as they are stored, the latest first
};

} // namespace sstepcg
