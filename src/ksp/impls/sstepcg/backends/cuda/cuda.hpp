// The back end for VECCUDA.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

// With `blas`, blocks of every size go through cuBLAS; otherwise only those too wide for the fused kernels.
std::unique_ptr<Backend> createCudaBackend(bool blas);

} // namespace sstepcg
