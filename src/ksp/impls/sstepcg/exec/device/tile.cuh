// Many inner products at once. They would not fit one thread's registers. So a thread block stages a tile of rows in
// shared memory, and each thread sums a few of the products over a share of the tile.
#pragma once

#include "scalar.cuh"

#include <algorithm>

namespace sstepcg::device {

template <class T, int Threads, int TileRows, int MostProducts>
class TileSums {
public:
  using Column = T[TileRows + 1]; // the odd length puts the columns in different banks

  // columnsOf(product, left, right) names each product's columns.
  template <class ColumnsOf>
  __device__ TileSums(int count, const ColumnsOf &columnsOf) : count_(count), shares_(count < Threads ? Threads / count : 1)
  {
    const int thread = static_cast<int>(threadIdx.x);
    share_           = thread / count;
#pragma unroll
    for (int k = 0; k < kEach; ++k) {
      sums_[k]  = T{};
      left_[k]  = -1;
      right_[k] = 0;
      if (const int product = thread - share_ * count + k * Threads; share_ < shares_ && product < count)
        columnsOf(product, left_[k], right_[k]);
    }
  }

  // Between two barriers
  __device__ void add(const Column *tile)
  {
#pragma unroll
    for (int k = 0; k < kEach; ++k) {
      if (left_[k] < 0) continue;
      T part{};
      for (int row = share_; row < TileRows; row += shares_) part = multiplyAdd(conjugate(tile[left_[k]][row]), tile[right_[k]][row], part);
      sums_[k] = sums_[k] + part;
    }
  }

  // After a barrier. `work` is shared memory, with an entry for each thread.
  __device__ void store(T *work, T *parts) const
  {
    const int thread = static_cast<int>(threadIdx.x);
    work[thread]     = sums_[0];
    __syncthreads();
    if (share_) return;
    T first = sums_[0];
    for (int share = 1; share < shares_; ++share) first = first + work[thread + share * count_];
#pragma unroll
    for (int k = 0; k < kEach; ++k)
      if (left_[k] >= 0) parts[static_cast<std::size_t>(thread + k * Threads) * gridDim.x + blockIdx.x] = k ? sums_[k] : first;
  }

private:
  static constexpr int kEach = (MostProducts + Threads - 1) / Threads;

  int count_, shares_, share_;
  int left_[kEach], right_[kEach];
  T   sums_[kEach];
};

// Launches as many thread blocks as the device holds at once, or fewer if there are few tiles, and gives their number
template <class Kernel, class... Arguments>
Error launchOneWave(const Queue &queue, Kernel kernel, int threads, unsigned tiles, int *blocks, const Arguments &...arguments)
{
  int         each  = 0;
  const Error error = countResidentBlocks(reinterpret_cast<const void *>(kernel), threads, &each);
  *blocks           = static_cast<int>(std::min<unsigned>(tiles, queue.processors * std::clamp(each, 1, Queue::kMostBlocksEach)));
  if (error == kSuccess) kernel<<<*blocks, threads, 0, queue.stream>>>(arguments...);
  return lastError();
}

} // namespace sstepcg::device
