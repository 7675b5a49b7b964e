// The numbers that all layers share.
#pragma once

#include <sstepcg.h>

#include <cstddef>
#include <cstdint>
#include <limits>

namespace sstepcg {

using Scalar = PetscScalar;
using Real   = PetscReal;
using Index  = std::ptrdiff_t;

constexpr int  kMaxS    = KSP_SSTEPCG_MAX_S;
constexpr Real kEpsilon = PETSC_MACHINE_EPSILON;
constexpr Real kTiny    = std::numeric_limits<Real>::min();

// A round of a hash. It is a bijection of either argument, so that a change of one word always shows.
constexpr std::uint64_t mix(std::uint64_t state, std::uint64_t word)
{
  state = (state ^ word) * 0x9e3779b97f4a7c15;
  return state << 29 | state >> 35;
}

// At most s items, in a plain array that SIMD and CUDA kernels can take as it is
template <class T>
struct Small {
  T entry[kMaxS];

  T       &operator[](int i) { return entry[i]; }
  const T &operator[](int i) const { return entry[i]; }
};

constexpr Index roundUp(Index count, Index multiple)
{
  return (count + multiple - 1) / multiple * multiple;
}

} // namespace sstepcg
