// hypre's own PCG as a KSP type, on the hierarchy that PCHYPRE has built. It tests the natural norm.
#pragma once

#include <petscksp.h>

namespace harness {

// Under the name hyprepcg. Without hypre's headers it does nothing.
PetscErrorCode registerHyprePCG();

} // namespace harness
