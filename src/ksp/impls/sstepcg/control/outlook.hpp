// What the reduced values say of the rest of a solve.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

struct Outlook {
  Real steps;   // expected to remain
  bool trusted; // by a measured rate of convergence, or by the solve before
  int  width;   // of the next block; 0 for a plain step
  int  widest;  // that the solve allows at present
};

} // namespace sstepcg
