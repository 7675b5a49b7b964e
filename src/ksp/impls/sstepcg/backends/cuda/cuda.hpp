// The back ends for VECCUDA.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

// With kernels of our own; and with the block's products and its update in cuBLAS, as in the paper
std::unique_ptr<Backend> createCudaBackend();
std::unique_ptr<Backend> createCublasBackend();

} // namespace sstepcg
