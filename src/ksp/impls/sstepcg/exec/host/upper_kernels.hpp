// The products and sweeps with an upper triangle by rows, for kernels.cpp.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

#if defined(PETSC_USE_COMPLEX)
constexpr UpperKernels kUpperKernels{};
#else
typedef double Group __attribute__((vector_size(kGroupEntries * sizeof(double)), aligned(sizeof(double))));

INLINED Group loadGroup(const double *values)
{
  return *reinterpret_cast<const Group *>(values);
}

INLINED Scalar totalOf(const Group &sums)
{
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// One row of a triangle. The vectors that it is given start at its own entry.
template <class Distance>
struct UpperRow {
  static constexpr Index kAhead = 256; // entries

  const Distance *distance;
  Index           first, end;

  template <class Visit>
  INLINED void forGroups(int direction, const Visit &visit) const
  {
    if (direction > 0)
      for (Index k = first; k < end; k += kGroupEntries) visit(k);
    else
      for (Index k = end - kGroupEntries; k >= first; k -= kGroupEntries) visit(k);
  }

  INLINED Group gather(Index k, const Scalar *x) const { return Group{x[distance[k]], x[distance[k + 1]], x[distance[k + 2]], x[distance[k + 3]]}; }

  template <class Value>
  INLINED Group fetch(int direction, const Value *values, Index k) const
  {
    __builtin_prefetch(values + k + direction * kAhead);
    return loadGroup(values + k);
  }

  // A group's columns differ, but for its padding, which adds nothing.
  INLINED void scatter(Index k, const Group &terms, Scalar *y) const
  {
    const Group sums = gather(k, y) + terms;
    UNROLLED (int lane = 0; lane < kGroupEntries; ++lane) y[distance[k + lane]] = sums[lane];
  }
};

// Calls body(its number, the row) for a range of rows, in that direction
template <int Direction, class Body>
INLINED void forUpperRows(Index begin, Index end, const UpperView &triangle, const Body &body)
{
  const std::uint32_t *const start = triangle.start;
  const auto                 run   = [&](const auto *distances) __attribute__((always_inline)) {
    using Row = UpperRow<std::decay_t<decltype(*distances)>>;
    for (Index row = Direction > 0 ? begin : end - 1; begin <= row && row < end; row += Direction) {
      const Row entries{distances, Index{start[row]} * kGroupEntries, Index{start[row + 1]} * kGroupEntries};
      __builtin_prefetch(distances + entries.first + 2 * Direction * Row::kAhead);
      body(row, entries);
    }
  };
  if (triangle.far) run(triangle.far);
  else run(triangle.near);
}

// One loop takes the groups of all rows, so that no branch hangs on a row's length.
inline void scatterUpper(const UpperView &triangle, Real scale, const Scalar *x, Scalar *y)
{
  const auto *const         values = triangle.values;
  const std::uint8_t *const last   = triangle.last;
  const auto                run    = [&](const auto *distances) __attribute__((always_inline)) {
    const UpperRow<std::decay_t<decltype(*distances)>> all{distances, 0, Index{triangle.start[triangle.rows]} * kGroupEntries};
    Index                                              i = 0;
    all.forGroups(1, [&](Index k) __attribute__((always_inline)) {
      all.scatter(k, all.fetch(1, values, k) * (scale * x[i]), y + i);
      i += last[static_cast<std::size_t>(k) / kGroupEntries];
    });
  };
  if (triangle.far) run(triangle.far);
  else run(triangle.near);
}

inline void gatherUpper(const UpperView &triangle, Real scale, const Scalar *scaling, const Scalar *t, const Scalar *x, Scalar *y)
{
  const auto *const values = triangle.values;
  forUpperRows<-1>(0, triangle.rows, triangle, [=](Index i, const auto &row) __attribute__((always_inline)) {
    Group sums = {};
    row.forGroups(-1, [&](Index k) __attribute__((always_inline)) { sums += row.fetch(-1, values, k) * row.gather(k, x + i); });
    y[i] = (scaling ? scaling[i] * t[i] : t[i]) + scale * totalOf(sums);
  });
}

inline void multiplySymmetric(Index begin, Index end, const UpperView &matrix, const Scalar *diagonal, const Scalar *x, Scalar *mirrored,
                              Scalar *image)
{
  const Scalar *const values = matrix.values;
  forUpperRows<1>(begin, end, matrix, [=](Index i, const auto &row) __attribute__((always_inline)) {
    const Scalar own = x[i], lower = mirrored[i];
    Group        sums = {};
    row.forGroups(1, [&](Index k) __attribute__((always_inline)) {
      const Group entries = row.fetch(1, values, k);
      sums += entries * row.gather(k, x + i);
      row.scatter(k, entries * own, mirrored + i);
    });
    image[i]    = (lower + diagonal[i] * own) + totalOf(sums);
    mirrored[i] = 0;
  });
}

inline void sweepAndMultiply(const UpperView &factor, const Scalar *scaling, const Scalar *values, const Scalar *diagonal, Scalar *y,
                             Scalar *image)
{
  const auto *const factors = factor.values;
  forUpperRows<-1>(0, factor.rows, factor, [=](Index i, const auto &row) __attribute__((always_inline)) {
    Group swept = {}, sums = {};
    row.forGroups(-1, [&](Index k) __attribute__((always_inline)) {
      const Group later = row.gather(k, y + i);
      swept += row.fetch(-1, factors, k) * later;
      sums += row.fetch(-1, values, k) * later;
    });
    const Scalar own = y[i] = scaling[i] * y[i] + totalOf(swept);
    image[i]                = diagonal[i] * own + totalOf(sums);
    row.forGroups(1, [&](Index k) __attribute__((always_inline)) {
      UNROLLED (Index j = 0; j < kGroupEntries; ++j) image[i + row.distance[k + j]] += values[k + j] * own;
    });
  });
}

constexpr UpperKernels kUpperKernels{scatterUpper, gatherUpper, multiplySymmetric, sweepAndMultiply};
#endif

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
