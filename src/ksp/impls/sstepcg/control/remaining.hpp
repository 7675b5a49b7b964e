// What the reduced values say of the rest of a solve.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

struct RemainingWork {
  Real steps;           // expected to remain
  bool trusted;         // by a measured rate of convergence, or by the solve before
  int  width;           // of the next block; 0 for a plain step
  int  widest;          // that the solve allows at present
  bool thrifty = false; // an inspection is not worth a reduction of its own, as that would make more than KSPCG does

  std::uint64_t digest() const
  {
    return mix(steps > 0 && steps < 1e9 ? static_cast<std::uint64_t>(steps) : 0, (width << 8 | widest) * 4 + 2 * thrifty + trusted);
  }
};

} // namespace sstepcg
