// The products with a list of entries, for kernels.cpp.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

// Calls visit(the row of `vector`, column, value)
template <class R, class Visit>
INLINED void forEachListed(Index begin, Index end, const ListView list, R *vector, const Visit &visit)
{
  constexpr Index kLine = 8, kAhead = 256; // the entries that share a cache line of values, and how many ahead they are fetched

  withValues(list.values, [&](const auto *value) __attribute__((always_inline)) {
    while (begin < end && list.start) {
      const Index base = begin - begin % list.kRunRows, stop = end < base + list.kRunRows ? end : base + list.kRunRows;
      const Index last = list.start[stop / kSliceRows];
      R *const    own  = vector + base;
      Index       k    = list.start[begin / kSliceRows];
      for (; k + kLine <= last; k += kLine) {
        __builtin_prefetch(value + k + kAhead);
        __builtin_prefetch(list.column + k + kAhead);
        UNROLLED (Index j = k; j < k + kLine; ++j) visit(own[list.row[j]], list.column[j], value[j]);
      }
      for (; k < last; ++k) visit(own[list.row[k]], list.column[k], value[k]);
      begin = stop;
    }
  });
}

template <class R>
void addList(Index begin, Index end, const ListView &matrix, const Scalar *x, Scalar *y)
{
  forEachListed(begin, end, matrix, asRows<R>(y),
                [from = asRows<R>(x)](R &row, Index column, Scalar value) __attribute__((always_inline)) { row += value * from[column]; });
}

template <class R>
void addListTransposed(Index begin, Index end, const ListView &matrix, const Scalar *x, Scalar *sums)
{
  forEachListed(begin, end, matrix, asRows<R>(x),
                [to = asRows<R>(sums)](const R &row, Index column, Scalar value)
                    __attribute__((always_inline)) { to[column] += value * row; });
}

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
