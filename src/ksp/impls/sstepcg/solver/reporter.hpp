// Monitors, the convergence test, and the reasons for which a solve stops.
#pragma once

#include "reducer.hpp"

namespace sstepcg {

class Reporter : Part {
public:
  Reporter(const Part &part, const Reducer &reducer) : Part(part), reducer_(reducer) {}

  PetscErrorCode test(Scalar squaredNorm);
  PetscErrorCode failNonFinite();
  Real           tolerance() const;

  void advance(int steps)
  {
    ksp_->its += steps;
    tested_ = false;
  }
  bool tested() const { return tested_; }

private:
  const Reducer &reducer_;
  bool           tested_    = false; // the convergence test has seen the current residual
  Real           firstNorm_ = 0;
};

} // namespace sstepcg
