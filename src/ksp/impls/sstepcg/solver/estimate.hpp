// The Chebyshev interval that a solve starts with.
#pragma once

#include "context.hpp"

namespace sstepcg {

// Collective. The interval may stay unknown, for the first steps to find.
PetscErrorCode estimateInterval(const System &system, const Settings &settings, Findings &findings);

} // namespace sstepcg
