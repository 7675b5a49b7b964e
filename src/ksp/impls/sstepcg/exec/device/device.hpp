// The work on the device, for double and std::complex<double>. It knows nothing of PETSc, and only
// queues work on the stream that it is given: it never waits, allocates or copies to the host.
#pragma once

#include "runtime.hpp"

#include <complex>
#include <cstddef>
#include <cstdint>

namespace sstepcg::device {

using Rows = std::ptrdiff_t;

constexpr int kMaxWidth = 16;
// Up to this width an update's coefficients travel with its launch.
constexpr int kNarrowWidth = 8;
// The vectors of a null space that an update can remove: enough for rigid body modes
constexpr int kMaxNull = 6;

// Where kernels run. Those that sum take as many thread blocks as the device holds at once, so that the order
// of their sums depends on the device and the sizes alone.
struct Queue {
  StreamHandle stream;
  int          processors;

  static constexpr int kMostBlocksEach = 8;
  int                  mostBlocks() const { return processors * kMostBlocksEach; }
};

// Sums that a kernel has left in parts: entry i * blocks + b is thread block b's share of sum i
template <class T>
struct Parts {
  T  *entries = nullptr; // room for Queue::mostBlocks() of each
  int count = 0, blocks = 0;
};

// vectors.cu

// next = scale * inv(M) image - shift * current - back * previous, whose last two terms are left out if their vectors are null
template <class T>
struct Recurrence {
  T       *next    = nullptr;
  const T *current = nullptr, *previous = nullptr;
  double   scale = 1, shift = 0, back = 0;
  const T *inverse   = nullptr; // null for the identity; else column c of every block of inv(M) starts at c * rows
  int      blockSize = 1;
  int      bits      = 0; // each row of the vectors has 2^bits entries
};

template <class T>
Error chebyshevStep(const Queue &queue, Rows rows, const T *image, const Recurrence<T> &step);

// x += length(j) * column j, one after another
template <class T>
struct PendingUpdate {
  const T *columns[kMaxWidth];
  T        length[kMaxWidth];
  int      steps;
};

template <class T>
Error advance(const Queue &queue, Rows rows, const PendingUpdate<T> &pendingX, T *x);

// to[i] = from[places[i]]; or with `scatters`, to[places[i]] += from[i] for each place that is not negative
template <class T>
Error moveEntries(const Queue &queue, Rows count, const std::int32_t *places, bool scatters, const T *from, T *to, int bits = 0);

// Separate vectors, of which any may be null, for rows of 2^bits entries
template <class T>
struct Separate {
  static constexpr int kMost = 8;

  T  *vectors[kMost] = {};
  int bits           = 0;
};

// Copies the listed rows, or all if the list is null, from the separate vectors to the interleaved ones, or `back`
template <class T>
Error interleave(const Queue &queue, Rows count, const std::int32_t *list, const Separate<T> &separate, T *rows, bool back);

// The weight over each divisor, or 0 where that is 0. The result may be the divisors.
Error invert(const Queue &queue, Rows rows, double weight, const double *divisors, double *result);

// products.cu

// Inner products, each of two of the columns
template <class T>
struct ProductList {
  static constexpr int kColumns = 64, kProducts = 512;

  const T     *columns[kColumns];
  std::uint8_t left[kProducts], right[kProducts];
  int          columnCount = 0, count = 0;
};

template <class T>
Error products(const Queue &queue, Rows rows, const ProductList<T> &list, Parts<T> &parts);

// The sums of `first`, then those of `second`
template <class T>
Error sum(const Queue &queue, const Parts<T> &first, const Parts<T> &second, T *result);

// update.cu

template <class T, int Room>
struct UpdateCoefficients {
  T      beta[Room][Room], conjugator[Room][Room]; // [column][row]
  T      alpha[Room], length[Room];
  T      behind[Room];               // x's steps along the old directions
  T      components[kMaxNull][Room]; // of the null space in Z
  double own[Room], before[Room];    // as in IntermediateNorms
};

// Side 0 is Z and Q, and side 1 is AZ and AQ. The new directions take the place of Z and AZ.
template <class T, int Room>
struct UpdateVectors {
  enum IntermediateNorms {
    kNone,
    kPreconditioned,
    kResidual
  };

  T       *block[2][Room];
  const T *directions[2][Room], *nullSpace[kMaxNull];
  T       *x, *r;
  T       *z;       // null; or scaling * r goes here, and this may be an old direction
  const T *scaling; // null for the identity
  int      history, width, keep, nullCount, intermediate;
};

// With n directions after it, an update leaves the upper triangle of Q'AQ by columns, Q'r, and the squared intermediate norms.
constexpr int kMostUpdateSums = kMaxWidth * (kMaxWidth + 5) / 2;

// A block that is wider than kNarrowWidth, or follows one, needs a copy of the coefficients on the device.
template <class T>
Error update(const Queue &queue, Rows rows, const UpdateVectors<T, kMaxWidth> &vectors,
             const UpdateCoefficients<T, kMaxWidth> &coefficients, const UpdateCoefficients<T, kMaxWidth> *onDevice, Parts<T> &parts);

} // namespace sstepcg::device
