// Vectors and matrices of at most s entries a side, and the data that pass between the s-by-s
// mathematics and the n-by-s kernels.
#pragma once

#include <sstepcg.h>

#include <limits>

namespace sstepcg {

using Scalar = PetscScalar;
using Real   = PetscReal;

constexpr int  kMaxS    = KSP_SSTEPCG_MAX_S;
constexpr Real kEpsilon = PETSC_MACHINE_EPSILON;
constexpr Real kTiny    = std::numeric_limits<Real>::min();

// These hold plain arrays, so that SIMD and CUDA kernels can take them as they are.
template <class T>
struct Small {
  T entry[kMaxS];

  T       &operator[](int i) { return entry[i]; }
  const T &operator[](int i) const { return entry[i]; }
};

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
constexpr int kMaxProducts = Shape{kMaxS, kMaxS}.size();

// One step of the basis recurrence: zp(j+1) = scale * A z(j) - shift * zp(j) - back * zp(j-1)
struct Recurrence {
  Real scale, shift, back;
};

// The Chebyshev polynomials of an interval, which may lie on the negative axis
struct Chebyshev {
  Real lower = 0, upper = 0;

  bool known() const { return lower != upper; }

  Recurrence step(int j) const
  {
    const Real alpha = 2 / (upper - lower), sigma = (upper + lower) / (upper - lower);
    return j == 0 ? Recurrence{alpha, sigma, 0} : Recurrence{2 * alpha, 2 * sigma, 1};
  }
};

// What a block does to the vectors (lines 15, 7 and 8 of the paper's Algorithm 1):
//   Y = Z + Q beta,  x += Y alpha,  r -= AY alpha,  Q = [last `keep` columns of Q, Y conjugator]
// and the same for AY and AQ.
struct Update {
  Matrix        beta;
  Small<Scalar> alpha;
  Matrix        conjugator; // upper triangular, with zeros below
  Shape         shape;
  int           keep = 0;

  int newHistory() const { return keep + shape.width; }
};

} // namespace sstepcg
