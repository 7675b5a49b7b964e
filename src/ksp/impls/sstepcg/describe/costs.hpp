// What a native operator's set-up costs.
#pragma once

#include "core/scalar.hpp"

namespace sstepcg {

// The numbers of steps that repay parts of a set-up
struct Costs {
  Real check; // making sure that nothing has changed
  Real load;  // following new values
  Real build; // all of it, with the rows in their own order

  // The logarithm of the factor by which a step usually lowers the residual; 0 if that hangs on the matrix
  Real pace = 0;
};

} // namespace sstepcg
