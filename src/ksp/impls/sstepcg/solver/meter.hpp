// The solver's reductions: the back end's products, and all that rides with them.
#pragma once

#include "control/tuner.hpp"
#include "part.hpp"

namespace sstepcg {

class Meter : Part {
public:
  // What one rank may know, and the next reduction tells all
  enum Flag {
    kSetUpFailed,
    kOperatorsChanged,
    kFlags
  };

  explicit Meter(const Part &part) : Part(part) {}

  void raise(Flag flag) { local_[flag] = true; }
  bool raised(Flag flag) const { return global_[flag]; }
  void lower(Flag flag) { local_[flag] = global_[flag] = false; }

  // Lines 11 to 13 and 5 of Algorithm 1: the basis, and all the block's inner products in one reduction. The sums are not
  // `valid` if a fast form fails its trial, or if the null space turns out not to be one that can wait; neither then happens again.
  PetscErrorCode block(Shape shape, const Outlook &outlook, Tuner &tuner, bool *valid);

  // The same for the residual alone. With an outlook, plain steps follow.
  PetscErrorCode residual(const Query &query, const Outlook *outlook, bool *valid);

  PetscErrorCode reduce(Scalar *values, int count);

  // The latest sums
  Scalar       *products() const { return sums_.products; }
  const Scalar *trail() const { return sums_.trail; }

private:
  void           layOut(int products, int width);
  PetscErrorCode finish(Shape shape, bool hasZ, bool *valid);

  Sums                     sums_{};
  Scalar                  *riders_ = nullptr; // the ballot, then the times
  std::array<bool, kFlags> local_{}, global_{};

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
