// How much memory Linux would still give this process.
#pragma once

#include "scalar.hpp"

#include <limits>
#include <string>

namespace sstepcg {

// More bytes than any machine has, with room to multiply and add them
constexpr Index kUnlimited = std::numeric_limits<Index>::max() / 2048;

// The least of what the node has free and of what each control group around this process has left, in bytes. The cache of files counts as
// free, since the kernel drops it before it kills. `system` is the folder that holds proc and sys, if that is not the root.
Index freeMemory(const std::string &system = "");

} // namespace sstepcg
