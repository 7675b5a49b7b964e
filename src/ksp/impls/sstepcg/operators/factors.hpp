// The triangular factors of ILU(0) and of symmetric SOR.
#pragma once

#include "sparse/triangular.hpp"

#include <optional>

namespace sstepcg {

// Those of SOR if it has an omega, with the rows in that order. Fails if a row lacks its diagonal entry, or its columns do not ascend.
bool factor(const Csr &matrix, const Ordering &ordering, std::optional<Real> omega, TriangularPair &pair);

} // namespace sstepcg
