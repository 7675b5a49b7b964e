// Polynomials for a spectrum that fills its interval unevenly. Those that are orthogonal on a residual's spectral measure give the least
// cancellation, and are Chebyshev's on an evenly filled interval. These are two estimates of that measure.
#pragma once

#include "lanczos.hpp"

namespace sstepcg {

// On average over the steps, a residual lies equally along each Ritz vector. This is in the norm of A, so that the polynomials stay small
// on the large eigenvalues; and up to the degree of half the values' number.
void fitPolynomials(const std::vector<Real> &ritzValues, Polynomials &basis);

// But CG removes an eigenvalue far from the others, and rounding brings it back only now and then. The next residual's own measure is that
// of its row in the Lanczos matrix, whose earlier rows are known, and whose later ones are taken to be typical.
void fitPolynomials(const Lanczos &lanczos, Polynomials &basis);

} // namespace sstepcg
