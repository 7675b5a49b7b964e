// What the reduced values say of the rest of a solve.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

struct RemainingWork {
  Real steps;   // expected to remain
  bool trusted; // by a measured rate of convergence, or by the solve before
  int  width;   // of the next block; 0 for a plain step
  int  widest;  // that the solve allows at present

  std::uint64_t digest() const
  {
    return mix(steps > 0 && steps < 1e9 ? static_cast<std::uint64_t>(steps) : 0, (width << 8 | widest) * 2 + trusted);
  }
};

} // namespace sstepcg
