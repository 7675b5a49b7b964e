// A register of consecutive rows, for the files that are compiled once for each instruction set, which SSTEPCG_SIMD
// names. The linker keeps one copy of an inline function, which might be the AVX-512 one: so each set has a namespace
// of its own, and the build always optimises those files, which inlines the accessors of other headers.
#pragma once

#include "kernels.hpp"

#include <utility>

#if defined(__AVX2__)
  #include <immintrin.h>
#endif

#define SSTEPCG_JOIN_(a, b) a##b
#define SSTEPCG_JOIN(a, b) SSTEPCG_JOIN_(a, b)

namespace sstepcg {
inline namespace SSTEPCG_SIMD {

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32, kRegisters = 16;
#else
constexpr int kRegisterBytes = 16, kRegisters = 16;
#endif

// A kernel runs on Pack, and on Scalar for the rows left over.
#if defined(PETSC_USE_REAL_DOUBLE) && !defined(PETSC_USE_COMPLEX)
using Pack = double __attribute__((vector_size(kRegisterBytes)));
typedef Pack UnalignedPack __attribute__((aligned(sizeof(double))));
#else
using Pack          = Scalar;
using UnalignedPack = Scalar;
#endif
template <class T>
constexpr int kLanes = sizeof(T) == sizeof(Scalar) ? 1 : kRegisterBytes / sizeof(Scalar);

template <int Breadth>
using Row = typename RowOf<Breadth, kRegisterBytes>::Type;

// The registers of a kernel on slices run along the rows of one vector, or across those of interleaved ones. Either way a *unit* is what
// one operation takes of the vectors, and its *factors* are the entries of a matrix or a diagonal for those rows.
template <class Unit>
struct UnitTraits {
  static constexpr Index kRows = kLanes<Unit>;
  using Row                    = Scalar;
  using Factors                = Unit;
};
template <class T, int N>
struct UnitTraits<Several<T, N>> {
  static constexpr Index kRows = 1;
  using Row                    = Several<T, N>;
  using Factors                = Scalar;
};

template <class R>
using UnitOf = std::conditional_t<std::is_same_v<R, Scalar>, Pack, R>;
template <class Unit>
constexpr Index kUnitRows = UnitTraits<Unit>::kRows;
template <class Unit>
constexpr int kSliceUnits = kSliceRows / kUnitRows<Unit>;

// GCC would convert half a register at a time.
template <class Doubles, class Floats>
INLINED Doubles widened(Floats floats)
{
#if defined(__AVX512F__)
  if constexpr (sizeof(Doubles) == 64) return _mm512_maskz_cvtps_pd(0xff, floats);
#endif
#if defined(__AVX2__)
  if constexpr (sizeof(Doubles) == 32) return _mm256_cvtps_pd(floats);
#endif
  return __builtin_convertvector(floats, Doubles);
}

template <class T>
INLINED T load(const Scalar *from)
{
  if constexpr (kLanes<T> == 1) return *from;
  else return *reinterpret_cast<const UnalignedPack *>(from);
}

template <class T>
INLINED T load(const float *from)
{
  if constexpr (kLanes<T> == 1) return *from;
  else {
    typedef float Floats __attribute__((vector_size(kRegisterBytes / 2), aligned(sizeof(float))));
    return widened<T>(*reinterpret_cast<const Floats *>(from));
  }
}

// Calls body(the entries), with a pointer of their type
template <class Body>
INLINED void withValues(const ValuesView &values, const Body &body)
{
  if constexpr (!PetscDefined(USE_COMPLEX))
    if (values.floats) return body(values.floats);
  body(values.scalars);
}

template <class T>
INLINED void store(Scalar *to, const T &value)
{
  if constexpr (kLanes<T> == 1) *to = value;
  else *reinterpret_cast<UnalignedPack *>(to) = value;
}

template <class Unit, class R>
INLINED Unit loadUnit(const R *from)
{
  if constexpr (std::is_same_v<Unit, R>) return *from;
  else return load<Unit>(from);
}

template <class Unit, class R>
INLINED void storeUnit(R *to, const Unit &value)
{
  if constexpr (std::is_same_v<Unit, R>) *to = value;
  else store(to, value);
}

template <class Unit, class Value>
INLINED auto loadFactors(const Value *from)
{
  return load<typename UnitTraits<Unit>::Factors>(from);
}

// A load for several uses. Left alone, the compiler repeats it in each, and the loads take longer than the arithmetic.
template <class T>
INLINED T loadOnce(const Scalar *from)
{
  T value = load<T>(from);
#if defined(__AVX2__)
  if constexpr (kLanes<T> > 1) __asm__("" : "+v"(value));
#endif
  return value;
}

// The end of the whole groups of `packs` packs among the rows
INLINED Index packedEnd(Index begin, Index end, Index packs = 1)
{
  return end - (end - begin) % (packs * kLanes<Pack>);
}

#if !defined(PETSC_USE_COMPLEX)
// Four entries of a row, whatever the width of a register
using Quad = double __attribute__((vector_size(4 * sizeof(double))));
typedef Quad UnalignedQuad __attribute__((aligned(sizeof(double))));

INLINED Quad loadQuad(const double *from)
{
  return *reinterpret_cast<const UnalignedQuad *>(from);
}

INLINED Quad loadQuad(const float *from)
{
  typedef float Floats __attribute__((vector_size(4 * sizeof(float)), aligned(sizeof(float))));
  return widened<Quad>(*reinterpret_cast<const Floats *>(from));
}

// Up to four rows of the vectors, and as many entries of a matrix to multiply them by. Those of one vector share a register.
template <class R, int N>
using Few = std::conditional_t<std::is_same_v<R, Scalar>, Quad, Several<R, N>>;

template <class Value>
struct FewFactors {
  const Value *values;

  template <class R, int N>
  INLINED Several<R, N> operator*(const Several<R, N> &rows) const
  {
    return Several<R, N>::made([&](int k) __attribute__((always_inline)) { return Scalar{values[k]} * rows[k]; });
  }
};

template <class R, class Value>
INLINED auto loadFewFactors(const Value *from)
{
  if constexpr (std::is_same_v<R, Scalar>) return loadQuad(from);
  else return FewFactors<Value>{from};
}

template <int N, class R>
INLINED Few<R, N> repeated(const R &row)
{
  if constexpr (std::is_same_v<R, Scalar>) return Quad{row, row, row, row};
  else return Several<R, N>::made([&](int) __attribute__((always_inline)) { return row; });
}
#endif

INLINED void prefetch(const void *address, Index bytesAhead = 0)
{
  __builtin_prefetch(static_cast<const char *>(address) + bytesAhead, 0, 2);
}

// Interleaved rows overflow the caches that hold the band of one vector, and a kernel meets them in no order that the processor foresees.
template <int Count, int Level = 2, class R>
INLINED void fetchRows(const R *rows)
{
  if constexpr (!std::is_same_v<R, Scalar>)
    UNROLLED (Index offset = 0; offset < Count * Index{sizeof(R)}; offset += 64)
      __builtin_prefetch(reinterpret_cast<const char *>(rows) + offset, 0, Level);
}

} // namespace SSTEPCG_SIMD
} // namespace sstepcg
