// The update of a block, for kernels.cpp.
#pragma once

#include "exec/host/pack.hpp"
#include "kernels.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

// The update acts alike on Z and Q, and on AZ and AQ. The former has a null space's share, and the latter r.
struct Side {
  const Scalar *block;
  Scalar       *directions, *residual;
  NullShare     share;
};

// How many rows ahead the update asks for its many streams
constexpr Index kUpdateAhead = 32;

// Updates one in place, for a block of N columns, P registers of rows at a time, which share the loads of the
// coefficients. If `Steady`, the block replaces as many directions as it has columns.
template <class T, int N, int P, bool Steady>
void updateRows(Index begin, Index end, const Side side, Index stride, const Update &__restrict update)
{
  const int history = Steady ? N : update.shape.history, keep = Steady ? 0 : update.keep, dropped = history - keep;

  for (Index row = begin; row < end; row += P * kLanes<T>) {
    const auto at = [&](auto *columns, int j, int k) { return columns + j * stride + row + Index{k} * kLanes<T>; };
    T          y[P][N], q[P];
    UNROLLED (int j = 0; j < N; ++j) {
      __builtin_prefetch(at(side.block, j, 0) + kUpdateAhead);
      __builtin_prefetch(at(side.directions, j, 0) + kUpdateAhead);
    }
    UNROLLED (int j = 0; j < N; ++j)
      UNROLLED (int k = 0; k < P; ++k) y[k][j] = load<T>(at(side.block, j, k));
    for (int i = 0; i < side.share.count; ++i)
      UNROLLED (int j = 0; j < N; ++j)
        UNROLLED (int k = 0; k < P; ++k)
          y[k][j] -= side.share.components[j * side.share.count + i] * load<T>(at(side.share.vectors[i], 0, k));
    for (int i = 0; i < history; ++i) {
      UNROLLED (int k = 0; k < P; ++k) q[k] = loadOnce<T>(at(side.directions, i, k));
      UNROLLED (int j = 0; j < N; ++j)
        UNROLLED (int k = 0; k < P; ++k) y[k][j] += update.beta(i, j) * q[k];
      if (i < dropped || !dropped) continue;
      UNROLLED (int k = 0; k < P; ++k) store(at(side.directions, i - dropped, k), q[k]);
    }
    UNROLLED (int j = 0; j < N; ++j) {
      UNROLLED (int k = 0; k < P; ++k) q[k] = update.conjugator(0, j) * y[k][0];
      UNROLLED (int i = 1; i <= j; ++i)
        UNROLLED (int k = 0; k < P; ++k) q[k] += update.conjugator(i, j) * y[k][i];
      UNROLLED (int k = 0; k < P; ++k) store(at(side.directions, keep + j, k), q[k]);
    }
    if (side.residual) {
      __builtin_prefetch(at(side.residual, 0, 0) + kUpdateAhead);
      UNROLLED (int j = 0; j < N; ++j)
        UNROLLED (int k = 0; k < P; ++k) q[k] = j ? q[k] + update.alpha[j] * y[k][j] : update.alpha[0] * y[k][0];
      UNROLLED (int k = 0; k < P; ++k) store(at(side.residual, 0, k), load<T>(at(side.residual, 0, k)) - q[k]);
    }
    __asm__ volatile("" ::: "memory"); // or the compiler broadcasts every coefficient before the loop, and spills them
  }
}

// The same sums in the same order, for a block too wide for the registers: Y goes through memory, and a few columns
// at a time are made for P registers of rows.
template <class T, int P>
class WideUpdate {
public:
  WideUpdate(const Side &side, Index stride, const Update &update) : side_(side), stride_(stride), update_(update) {}

  void run(Index begin, Index end)
  {
    const int width = update_.shape.width, history = update_.shape.history, keep = update_.keep;
    for (; begin < end; begin += kStripRows) {
      const Index rows = end - begin < kStripRows ? end - begin : kStripRows;
      for (int j = 0; j < width; j += kColumns)
        specialise<kColumns>(width - j < kColumns ? width - j : kColumns, [&](auto n) { this->template project<n()>(begin, rows, j); });
      for (Index i = 0; keep < history && i < keep; ++i)
        for (Index row = begin; row < begin + rows; row += kLanes<T>)
          store(side_.directions + i * stride_ + row, load<T>(side_.directions + (history - keep + i) * stride_ + row));
      for (int j = 0; j < width; j += kColumns)
        specialise<kColumns>(width - j < kColumns ? width - j : kColumns, [&](auto n) { this->template conjugate<n()>(begin, rows, j); });
      for (Index row = 0; side_.residual && row < rows; row += kRows) {
        T sums[1][P] = {};
        for (int j = 0; j < width; ++j) add<0>(sums, y_[j] + row, [&](int) { return update_.alpha[j]; });
        Scalar *const r = side_.residual + begin + row;
        UNROLLED (Index k = 0; k < P; ++k) store(r + k * kLanes<T>, load<T>(r + k * kLanes<T>) - sums[0][k]);
      }
    }
  }

private:
  static constexpr int   kColumns = 3;
  static constexpr Index kRows = Index{P} * kLanes<T>, kStripRows = 32;

  // Adds factor(j) times some rows to the sums from `First` on
  template <int First, int N, class Factor>
  static INLINED void add(T (&sums)[N][P], const Scalar *rows, const Factor &factor)
  {
    Scalar factors[N];
    UNROLLED (int j = First; j < N; ++j) factors[j] = factor(j);
    UNROLLED (Index k = 0; k < P; ++k) {
      const T value = loadOnce<T>(rows + k * kLanes<T>);
      UNROLLED (int j = First; j < N; ++j) sums[j][k] += factors[j] * value;
    }
  }

  template <int N>
  INLINED void project(Index begin, Index rows, int first)
  {
    const NullShare     share  = side_.share;
    const Index         stride = stride_, history = update_.shape.history;
    const Scalar *const block = side_.block + first * stride + begin, *const old = side_.directions + begin,
                        *const beta = update_.beta.entry[first];
    for (Index row = 0; row < rows; row += kRows) {
      T sums[N][P];
      UNROLLED (Index j = 0; j < N; ++j) {
        UNROLLED (Index k = 0; k < kRows; k += kSliceRows) {
          __builtin_prefetch(block + j * stride + row + k + kStripRows);
          __builtin_prefetch(old + (first + j) * stride + row + k + kStripRows);
        }
        UNROLLED (Index k = 0; k < P; ++k) sums[j][k] = load<T>(block + j * stride + row + k * kLanes<T>);
      }
      for (int i = 0; i < share.count; ++i)
        add<0>(sums, share.vectors[i] + begin + row, [&](int j) { return -share.components[(first + j) * share.count + i]; });
      for (Index i = 0; i < history; ++i) add<0>(sums, old + i * stride + row, [&](Index j) { return beta[j * kMaxS + i]; });
      put(sums, y_[first] + row, kStripRows);
    }
  }

  template <int N>
  INLINED void conjugate(Index begin, Index rows, int first)
  {
    Scalar *const directions = side_.directions + (update_.keep + first) * stride_ + begin;
    for (Index row = 0; row < rows; row += kRows) {
      T sums[N][P];
      UNROLLED (int k = 0; k < N * P; ++k) sums[k / P][k % P] = T{};
      for (int i = 0; i <= first; ++i) add<0>(sums, y_[i] + row, [&](int j) { return update_.conjugator(i, first + j); });
      if constexpr (N > 1) add<1>(sums, y_[first + 1] + row, [&](int j) { return update_.conjugator(first + 1, first + j); });
      if constexpr (N > 2) add<2>(sums, y_[first + 2] + row, [&](int j) { return update_.conjugator(first + 2, first + j); });
      put(sums, directions + row, stride_);
    }
  }

  template <int N>
  static INLINED void put(const T (&sums)[N][P], Scalar *to, Index stride)
  {
    UNROLLED (Index j = 0; j < N; ++j)
      UNROLLED (Index k = 0; k < P; ++k) store(to + j * stride + k * kLanes<T>, sums[j][k]);
  }

  const Side    side_;
  const Index   stride_;
  const Update &update_;
  alignas(64) Scalar y_[kMaxS][kStripRows];
};

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
