// Sums that the kernels keep in lanes.
#pragma once

#include "core/memory.hpp"
#include "exec/host/kernels.hpp"

#include <numeric>

namespace sstepcg {

class Lanes {
public:
  // Starts that many sums at zero
  void clear(int count)
  {
    if (count > room_) lanes_.allocate(Index{kSliceRows} * (room_ = count));
    std::fill_n(lanes_.data(), Index{kSliceRows} * count, Scalar(0));
  }

  Scalar *of(int sum = 0) const { return lanes_.data() + Index{kSliceRows} * sum; }

  void collect(int count, Scalar *sums) const
  {
    for (int i = 0; i < count; ++i) sums[i] = std::accumulate(of(i), of(i + 1), Scalar(0));
  }

private:
  AlignedArray<Scalar> lanes_;
  int                  room_ = 0;
};

} // namespace sstepcg
