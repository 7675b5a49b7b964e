// The back ends for vectors on an NVIDIA device.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

// With kernels of our own; and with the block's products and its update in cuBLAS, as in the paper
std::unique_ptr<Backend> createCudaBackend(Selector &selector);
std::unique_ptr<Backend> createCublasBackend(Selector &selector);

PetscErrorCode freeDeviceMemory(Index *bytes);

} // namespace sstepcg
