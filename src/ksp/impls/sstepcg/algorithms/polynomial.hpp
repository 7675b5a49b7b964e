// Chebyshev and Richardson over any preconditioner. With B = inv(M) A, one of two terms makes these two series of products, each of
// which is one wavefront if M is pointwise:
//   down:  w = inv(M) b;   x = c0 w + c1 (B - 1) w;   r = b - Ax;   the restriction
//   up:    x += P e;       u = w - B x;               x += c0 u + c1 (B - 1) u;   the caller's product
#pragma once

#include "cycle.hpp"

namespace sstepcg {

struct Smoothing {
  std::unique_ptr<Operator> inverse; // of M; on the way up, null for that of the way down
  Polynomial                polynomial;
};

std::unique_ptr<Smoother> createPolynomialSmoother(Mat A, Smoothing down, Smoothing up);

} // namespace sstepcg
