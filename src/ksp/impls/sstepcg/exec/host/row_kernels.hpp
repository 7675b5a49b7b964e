// The products and sweeps with rows in groups, for kernels.cpp.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

#if defined(PETSC_USE_COMPLEX)
constexpr RowKernels kRowKernels{};
#else
static_assert(sizeof(Quad) == kGroupEntries * sizeof(Scalar));

INLINED Scalar totalOf(const Quad &sums)
{
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// A view whose arrays have known types. A group is named by its first entry.
template <class Column, class Value>
struct Groups {
  static constexpr Index kAhead = 512; // entries

  const std::uint32_t *start;
  const Column        *column;
  const Value         *values;

  // Calls visit(group) for those of a range of rows, in that direction
  template <class Visit>
  INLINED void forEach(Index firstRow, Index endRow, int direction, const Visit &visit) const
  {
    const Index first = Index{start[firstRow]} * kGroupEntries, end = Index{start[endRow]} * kGroupEntries;
    __builtin_prefetch(column + first + direction * kAhead);
    if (direction > 0)
      for (Index k = first; k < end; k += kGroupEntries) visit(k);
    else
      for (Index k = end - kGroupEntries; k >= first; k -= kGroupEntries) visit(k);
  }

  INLINED Quad entries(Index k, int direction) const
  {
    __builtin_prefetch(values + k + direction * kAhead);
    return loadQuad(values + k);
  }

  INLINED Quad gather(Index k, const Scalar *x) const { return Quad{x[column[k]], x[column[k + 1]], x[column[k + 2]], x[column[k + 3]]}; }

  // A group's columns differ, but for its padding, which adds nothing.
  INLINED void scatter(Index k, const Quad &terms, Scalar *y) const
  {
    const Quad sums = gather(k, y) + terms;
    UNROLLED (int lane = 0; lane < kGroupEntries; ++lane) y[column[k + lane]] = sums[lane];
  }

  INLINED Scalar dot(Index row, int direction, const Scalar *x) const
  {
    Quad sums = {};
    forEach(row, row + 1, direction, [&](Index k) __attribute__((always_inline)) { sums += entries(k, direction) * gather(k, x); });
    return totalOf(sums);
  }
};

template <class Body>
INLINED void withGroups(const GroupedView &matrix, const Body &body)
{
  withValues(matrix.values, [&](const auto *values) __attribute__((always_inline)) {
    using Value = std::decay_t<decltype(*values)>;
    if (matrix.far) body(Groups<std::uint32_t, Value>{matrix.start, matrix.far, values});
    else body(Groups<std::uint16_t, Value>{matrix.start, matrix.near, values});
  });
}

inline Scalar dotRow(const GroupedView &matrix, Index row, int direction, const Scalar *x)
{
  Scalar sum = 0;
  withGroups(matrix, [&](const auto groups) __attribute__((always_inline)) { sum = groups.dot(row, direction, x); });
  return sum;
}

inline void addRow(const GroupedView &matrix, Index row, Scalar factor, Scalar *sums)
{
  withGroups(matrix, [=](const auto groups) __attribute__((always_inline)) {
    groups.forEach(row, row + 1, 1,
                   [&](Index k) __attribute__((always_inline)) { groups.scatter(k, groups.entries(k, 1) * factor, sums); });
  });
}

// One loop takes the groups of all rows, so that no branch hangs on a row's length.
inline void scatterUpper(const UpperView &triangle, Real scale, const Scalar *x, Scalar *y)
{
  withGroups(triangle, [=, last = triangle.last, rows = triangle.rows](const auto groups) __attribute__((always_inline)) {
    Index i = 0;
    groups.forEach(0, rows, 1, [&](Index k) __attribute__((always_inline)) {
      groups.scatter(k, groups.entries(k, 1) * (scale * x[i]), y + i);
      i += last[static_cast<std::size_t>(k) / kGroupEntries];
    });
  });
}

inline void gatherUpper(const UpperView &triangle, Real scale, const Scalar *scaling, const Scalar *t, const Scalar *x, Scalar *y)
{
  withGroups(triangle, [=, rows = triangle.rows](const auto groups) __attribute__((always_inline)) {
    for (Index i = rows - 1; i >= 0; --i) y[i] = (scaling ? scaling[i] * t[i] : t[i]) + scale * groups.dot(i, -1, x + i);
  });
}

inline void multiplySymmetric(Index begin, Index end, const UpperView &matrix, const Scalar *diagonal, const Scalar *x, Scalar *mirrored,
                              Scalar *image)
{
  withGroups(matrix, [=](const auto groups) __attribute__((always_inline)) {
    for (Index i = begin; i < end; ++i) {
      const Scalar own = x[i], lower = mirrored[i];
      Quad         sums = {};
      groups.forEach(i, i + 1, 1, [&](Index k) __attribute__((always_inline)) {
        const Quad entries = groups.entries(k, 1);
        sums += entries * groups.gather(k, x + i);
        groups.scatter(k, entries * own, mirrored + i);
      });
      image[i]    = (lower + diagonal[i] * own) + totalOf(sums);
      mirrored[i] = 0;
    }
  });
}

inline void sweepAndMultiply(const UpperView &factor, const Scalar *scaling, const Scalar *values, const Scalar *diagonal, Scalar *y,
                             Scalar *image)
{
  withGroups(factor, [=, rows = factor.rows](const auto groups) __attribute__((always_inline)) {
    for (Index i = rows - 1; i >= 0; --i) {
      Quad swept = {}, sums = {};
      groups.forEach(i, i + 1, -1, [&](Index k) __attribute__((always_inline)) {
        const Quad later = groups.gather(k, y + i);
        __builtin_prefetch(values + k - groups.kAhead);
        swept += groups.entries(k, -1) * later;
        sums += loadQuad(values + k) * later;
      });
      const Scalar own = y[i] = scaling[i] * y[i] + totalOf(swept);
      image[i]                = diagonal[i] * own + totalOf(sums);
      groups.forEach(i, i + 1, 1, [&](Index k) __attribute__((always_inline)) {
        UNROLLED (Index j = 0; j < kGroupEntries; ++j) image[i + groups.column[k + j]] += values[k + j] * own;
      });
    }
  });
}

constexpr RowKernels kRowKernels{dotRow, addRow, scatterUpper, gatherUpper, multiplySymmetric, sweepAndMultiply};
#endif

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
