// How much cache a rank can count on.
#pragma once

#include "kernels.hpp"

namespace sstepcg {

// This rank's share of the last-level cache, in bytes. Not collective.
Index cacheShare();

} // namespace sstepcg
