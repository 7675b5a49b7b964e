// The Chebyshev interval that a solve starts with.
#pragma once

#include "meter.hpp"

namespace sstepcg {

// Collective. The interval may stay unknown, for the first steps to find.
PetscErrorCode estimateInterval(Context &context, const Settings &settings, const System &system, Meter &meter);

} // namespace sstepcg
