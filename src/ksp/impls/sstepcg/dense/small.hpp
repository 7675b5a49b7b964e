// Matrices of at most s entries a side, and the data that pass between the s-by-s
// mathematics and the n-by-s kernels.
#pragma once

#include "core/scalar.hpp"

namespace sstepcg {

struct Matrix {
  Scalar entry[kMaxS][kMaxS]; // [column][row]

  Scalar       &operator()(int i, int j) { return entry[j][i]; }
  const Scalar &operator()(int i, int j) const { return entry[j][i]; }
};

// The sizes of a block, and where its inner products stand in the buffer that is reduced. With
// V = [Q Z], the old directions and the new basis, they are the upper triangle of V'AV, then V'r,
// then the square of the norm that the convergence test wants.
struct Shape {
  int history = 0; // columns of Q
  int width   = 0; // columns of Z

  static constexpr int gram(int i, int j) { return j * (j + 1) / 2 + i; }

  constexpr int columns() const { return history + width; }
  constexpr int rhs(int i) const { return gram(0, columns()) + i; }
  constexpr int norm() const { return rhs(columns()); }
  constexpr int size() const { return norm() + 1; }
};

// One step of the basis recurrence: zp(j+1) = scale * A z(j) - shift * zp(j) - back * zp(j-1)
struct Recurrence {
  Real scale, shift, back;
};

// The polynomials of the basis: those of Chebyshev for an interval, which may be negative, unless the first have been fitted
struct Polynomials {
  Real              lower = 0, upper = 0;
  int               fitted = 0;
  Small<Recurrence> fit{};

  bool known() const { return lower != upper; }

  Recurrence step(int j) const
  {
    if (j < fitted) return fit[j];
    const Real alpha = 2 / (upper - lower), sigma = (upper + lower) / (upper - lower);
    return j == 0 ? Recurrence{alpha, sigma, 0} : Recurrence{2 * alpha, 2 * sigma, 1};
  }
};

// Steps along consecutive columns of Q: x moves by length(j) times column first + j, for j from `done` up to `steps`.
struct PendingUpdate {
  int           first = 0, done = 0, steps = 0;
  Small<Scalar> length{};

  bool empty() const { return done >= steps; }
};

// The vectors whose norms the convergence test wants after each step of a block but the last. With q(j) for the
// block's new directions and r for its new residual, that after step j - 1 is one of these.
struct IntermediateNorms {
  enum Kind {
    kNone,
    kPreconditioned, // z(j) = own(j) q(j) + before(j) q(j-1)
    kResidual        // r(j) = r + the sum of length(i) A q(i) over i >= j
  };

  Kind        kind = kNone;
  Small<Real> own{}, before{};
};

// What a block does to the vectors (lines 15 and 8 of the paper's Algorithm 1):
//   Y = Z + Q beta,  r -= AY alpha,  Q = [last `keep` columns of Q, Y conjugator]
// and the same for AY and AQ. Line 7, x += Y alpha, is pending: x takes it once its steps have been tested.
struct Update {
  Matrix            beta;
  Small<Scalar>     alpha;
  Matrix            conjugator; // upper triangular, with zeros below
  Shape             shape;
  int               keep = 0;
  PendingUpdate     pendingX;
  IntermediateNorms intermediate;

  int newHistory() const { return keep + shape.width; }
};

} // namespace sstepcg
