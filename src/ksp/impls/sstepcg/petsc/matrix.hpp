// Reads PETSc's matrices.
#pragma once

#include "describe/rows.hpp"

namespace sstepcg {

// By the type alone, so that all ranks answer alike. The rows of any AIJ matrix can be opened, whatever its format.
describe::Matrix describeMatrix(Mat A);

// Whether a matrix still has the product of its type, on this rank. Only that of AIJ on the host can be checked.
PetscErrorCode hasUsualProduct(const describe::Matrix &A, bool *answer);

// Hashes that change with the pattern of a matrix on a device, and with its product. The first changes on all ranks together. The
// second may change on some alone, as MatEliminateZeros() tells only the blocks.
std::uint64_t patternOf(Mat A);
std::uint64_t blockPatternsOf(Mat A);
std::uint64_t productOf(Mat A);

bool isFactored(Mat A);

} // namespace sstepcg
