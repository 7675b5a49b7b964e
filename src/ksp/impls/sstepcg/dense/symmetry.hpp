// Whether the operators act as symmetric ones, judged from a block's products before the block is taken.
//
// KSPCG often converges on matrices that are not symmetric, such as those whose Dirichlet rows were
// replaced and whose columns were not. A block, which knows only one triangle of its Gram matrix, does not.
#pragma once

#include "block.hpp"

namespace sstepcg {

// The relative error in identities that symmetry implies among the first `width` columns, or 0 if there
// are too few to tell. `previous` is the step along the last old direction. In a `young` solve, rounding has had no time to
// spoil the conjugacy to the directions before that. Lost conjugacy breaks the identities with old directions too, so they count by a `weight`.
Real asymmetry(Shape shape, int width, const Scalar *products, const Polynomials &basis, const Step &previous, bool young, Real weight);

} // namespace sstepcg
