// Polynomials for a spectrum that fills its interval unevenly.
//
// On average over the steps, a residual lies equally along each Ritz vector. So the polynomials that are orthogonal on the Ritz values
// give the least cancellation on average. They pass over the gaps in a spectrum, and are Chebyshev's on an evenly filled interval.
#pragma once

#include "small.hpp"

#include <vector>

namespace sstepcg {

// By Stieltjes's procedure, in the norm of A, up to the degree of half their number
void fitPolynomials(const std::vector<Real> &ritzValues, Polynomials &basis);

} // namespace sstepcg
