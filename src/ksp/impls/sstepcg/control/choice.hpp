// The block size of a solver that stands in for KSPCG, and was given none.
#pragma once

#include "core/scalar.hpp"

namespace sstepcg {

// 1, 4 or 8, for ranks on that many nodes with that many rows each. No clock decides, so a run repeats.
int chooseS(Real nodes, Real rows, bool multilevel);

} // namespace sstepcg
