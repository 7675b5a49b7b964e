// The copies between separate vectors and interleaved ones, for kernels.cpp. They take a register from each vector, and shuffle those.
#pragma once

#include "pack.hpp"

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

using LaneNumbers = std::make_integer_sequence<int, kLanes<Pack>>;

// Lane k of the result is entry First + k / 2 * Step + k % 2 * Apart of the two registers in a row.
template <int First, int Step, int Apart, int... Lane>
INLINED Pack shuffled(const Pack &low, const Pack &high, std::integer_sequence<int, Lane...>)
{
#if defined(PETSC_USE_COMPLEX)
  return First ? high : low;
#elif defined(__clang__)
  return __builtin_shufflevector(low, high, (First + Lane / 2 * Step + Lane % 2 * Apart)...);
#else
  using Numbers = std::int64_t __attribute__((vector_size(kRegisterBytes)));
  return __builtin_shuffle(low, high, Numbers{(First + Lane / 2 * Step + Lane % 2 * Apart)...});
#endif
}

// A perfect shuffle of the entries of N registers, or its inverse. As many of those as N has bits interleave N vectors, or separate them.
template <bool Inverse, int N>
INLINED void shuffle(Pack (&packs)[N])
{
  constexpr int kHalf = kLanes<Pack> / 2, kRounds = kHalf ? bitsOf(N) : 0;
  UNROLLED (int round = 0; round < kRounds; ++round) {
    Pack given[N];
    UNROLLED (int k = 0; k < N; ++k) given[k] = packs[k];
    UNROLLED (int k = 0; k < N / 2; ++k)
      if constexpr (Inverse) {
        packs[k]         = shuffled<0, 4, 2>(given[2 * k], given[2 * k + 1], LaneNumbers{});
        packs[k + N / 2] = shuffled<1, 4, 2>(given[2 * k], given[2 * k + 1], LaneNumbers{});
      } else {
        packs[2 * k]     = shuffled<0, 1, 2 * kHalf>(given[k], given[k + N / 2], LaneNumbers{});
        packs[2 * k + 1] = shuffled<kHalf, 1, 2 * kHalf>(given[k], given[k + N / 2], LaneNumbers{});
      }
  }
}

template <int Breadth>
void interleave(Index begin, Index end, const Scalar *const *vectors, Scalar *rows)
{
  for (Index row = begin; row < end; row += kLanes<Pack>) {
    Pack packs[Breadth];
    UNROLLED (int k = 0; k < Breadth; ++k) packs[k] = vectors[k] ? load<Pack>(vectors[k] + row) : Pack{};
    shuffle<false>(packs);
    UNROLLED (Index k = 0; k < Breadth; ++k) store(rows + row * Breadth + k * kLanes<Pack>, packs[k]);
  }
}

template <int Breadth>
void separate(Index begin, Index end, const Scalar *rows, Scalar *const *vectors)
{
  for (Index row = begin; row < end; row += kLanes<Pack>) {
    Pack packs[Breadth];
    UNROLLED (Index k = 0; k < Breadth; ++k) packs[k] = load<Pack>(rows + row * Breadth + k * kLanes<Pack>);
    shuffle<true>(packs);
    UNROLLED (int k = 0; k < Breadth; ++k)
      if (vectors[k]) store(vectors[k] + row, packs[k]);
  }
}

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
