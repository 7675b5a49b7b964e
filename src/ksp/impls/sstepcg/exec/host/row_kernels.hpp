// The products and sweeps with rows in groups, for kernels.cpp.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

#if defined(PETSC_USE_COMPLEX)
template <class R>
constexpr RowKernels kRowKernels{};
#else
static_assert(sizeof(Quad) == kGroupEntries * sizeof(Scalar));

template <class R>
using Four = Few<R, kGroupEntries>;

template <class Sums>
INLINED auto totalOf(const Sums &sums)
{
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// A view whose arrays have known types. A group is named by its first entry.
template <class R, class Column, class Value>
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

  INLINED auto entries(Index k, int direction) const
  {
    __builtin_prefetch(values + k + direction * kAhead);
    return loadFewFactors<R>(values + k);
  }

  INLINED Four<R> gather(Index k, const R *x) const { return Four<R>{x[column[k]], x[column[k + 1]], x[column[k + 2]], x[column[k + 3]]}; }

  // A group's columns differ, but for its padding, which adds nothing.
  INLINED void scatter(Index k, const Four<R> &terms, R *y) const
  {
    const Four<R> sums = gather(k, y) + terms;
    UNROLLED (int lane = 0; lane < kGroupEntries; ++lane) y[column[k + lane]] = sums[lane];
  }

  INLINED R dot(Index row, int direction, const R *x) const
  {
    Four<R> sums = {};
    forEach(row, row + 1, direction, [&](Index k) __attribute__((always_inline)) { sums += entries(k, direction) * gather(k, x); });
    return totalOf(sums);
  }
};

template <class R, class Body>
INLINED void withGroups(const GroupedView &matrix, const Body &body)
{
  withValues(matrix.values, [&](const auto *values) __attribute__((always_inline)) {
    using Value = std::decay_t<decltype(*values)>;
    if (matrix.far) body(Groups<R, std::uint32_t, Value>{matrix.start, matrix.far, values});
    else body(Groups<R, std::uint16_t, Value>{matrix.start, matrix.near, values});
  });
}

template <class R>
void dotRow(const GroupedView &matrix, Index row, int direction, const Scalar *x, Scalar *product)
{
  withGroups<R>(matrix,
                [=](const auto groups) __attribute__((always_inline)) { *asRows<R>(product) = groups.dot(row, direction, asRows<R>(x)); });
}

template <class R>
void addRow(const GroupedView &matrix, Index row, const Scalar *factor, Scalar *sums)
{
  withGroups<R>(matrix, [=, own = repeated<kGroupEntries>(*asRows<R>(factor))](const auto groups) __attribute__((always_inline)) {
    groups.forEach(row, row + 1, 1,
                   [&](Index k) __attribute__((always_inline)) { groups.scatter(k, groups.entries(k, 1) * own, asRows<R>(sums)); });
  });
}

// One loop takes the groups of all rows, so that no branch hangs on a row's length.
template <class R>
void scatterUpper(const UpperView &triangle, Real scale, const Scalar *in, Scalar *out)
{
  const R *const x = asRows<R>(in);
  R *const       y = asRows<R>(out);
  withGroups<R>(triangle, [=, last = triangle.last, rows = triangle.rows](const auto groups) __attribute__((always_inline)) {
    Index i = 0;
    groups.forEach(0, rows, 1, [&](Index k) __attribute__((always_inline)) {
      groups.scatter(k, groups.entries(k, 1) * repeated<kGroupEntries>(scale * x[i]), y + i);
      i += last[static_cast<std::size_t>(k) / kGroupEntries];
    });
  });
}

template <class R>
void gatherUpper(const UpperView &triangle, Real scale, const Scalar *scaling, const Scalar *start, const Scalar *in, Scalar *out)
{
  const R *const t = asRows<R>(start), *const x = asRows<R>(in);
  R *const y = asRows<R>(out);
  withGroups<R>(triangle, [=, rows = triangle.rows](const auto groups) __attribute__((always_inline)) {
    for (Index i = rows - 1; i >= 0; --i) y[i] = (scaling ? scaling[i] * t[i] : t[i]) + scale * groups.dot(i, -1, x + i);
  });
}

template <class R>
void multiplySymmetric(Index begin, Index end, const UpperView &matrix, const Scalar *diagonal, const Scalar *in, Scalar *work, Scalar *out)
{
  const R *const x  = asRows<R>(in);
  R *const mirrored = asRows<R>(work), *const image = asRows<R>(out);
  withGroups<R>(matrix, [=](const auto groups) __attribute__((always_inline)) {
    for (Index i = begin; i < end; ++i) {
      const R own = x[i], lower = mirrored[i];
      Four<R> sums = {};
      groups.forEach(i, i + 1, 1, [&](Index k) __attribute__((always_inline)) {
        const auto entries = groups.entries(k, 1);
        sums += entries * groups.gather(k, x + i);
        groups.scatter(k, entries * repeated<kGroupEntries>(own), mirrored + i);
      });
      image[i]    = (lower + diagonal[i] * own) + totalOf(sums);
      mirrored[i] = R{};
    }
  });
}

template <class R>
void sweepAndMultiply(const UpperView &factor, const Scalar *scaling, const Scalar *values, const Scalar *diagonal, Scalar *inOut,
                      Scalar *out)
{
  R *const y = asRows<R>(inOut), *const image = asRows<R>(out);
  withGroups<R>(factor, [=, rows = factor.rows](const auto groups) __attribute__((always_inline)) {
    for (Index i = rows - 1; i >= 0; --i) {
      Four<R> swept = {}, sums = {};
      groups.forEach(i, i + 1, -1, [&](Index k) __attribute__((always_inline)) {
        const Four<R> later = groups.gather(k, y + i);
        __builtin_prefetch(values + k - groups.kAhead);
        swept += groups.entries(k, -1) * later;
        sums += loadFewFactors<R>(values + k) * later;
      });
      const R own = y[i] = scaling[i] * y[i] + totalOf(swept);
      image[i]           = diagonal[i] * own + totalOf(sums);
      groups.forEach(i, i + 1, 1, [&](Index k) __attribute__((always_inline)) {
        UNROLLED (Index j = 0; j < kGroupEntries; ++j) image[i + groups.column[k + j]] += values[k + j] * own;
      });
    }
  });
}

template <class R>
constexpr RowKernels kRowKernels{dotRow<R>, addRow<R>, scatterUpper<R>, gatherUpper<R>, multiplySymmetric<R>, sweepAndMultiply<R>};
#endif

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
