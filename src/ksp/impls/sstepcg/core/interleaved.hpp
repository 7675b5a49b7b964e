// Several vectors that go through an operator together are *interleaved*: each row has their entries side by side. Their number, rounded up
// to a power of two, is the *breadth*. Code that takes the type of a row as a parameter serves any breadth, and rounds alike in all.
#pragma once

#include "scalar.hpp"

#include <type_traits>

// A loop of a fixed length, unrolled early enough for the arrays that it indexes to live in registers
#define UNROLLED _Pragma("GCC unroll 16") for
#define INLINED inline __attribute__((always_inline))

namespace sstepcg {

// A row of that many doubles fills a cache line, and more gain nothing.
constexpr int kBreadthBits = 3, kMaxBreadth = 1 << kBreadthBits;

constexpr int bitsOf(int vectors)
{
  return vectors > 1 ? 1 + bitsOf((vectors + 1) / 2) : 0;
}

// N values, with arithmetic that acts on each. It may be laid over an array of scalars.
template <class T, int N>
struct __attribute__((may_alias)) Several {
  T part[N];

  INLINED T       &operator[](Index k) { return part[k]; }
  INLINED const T &operator[](Index k) const { return part[k]; }

  template <class Make>
  static INLINED Several made(const Make &make)
  {
    Several result;
    UNROLLED (int k = 0; k < N; ++k) result.part[k] = make(k);
    return result;
  }

  friend INLINED Several operator+(const Several &a, const Several &b)
  {
    return made([&](int k) __attribute__((always_inline)) { return a[k] + b[k]; });
  }
  friend INLINED Several operator-(const Several &a, const Several &b)
  {
    return made([&](int k) __attribute__((always_inline)) { return a[k] - b[k]; });
  }
  friend INLINED Several operator*(Scalar factor, const Several &a)
  {
    return made([&](int k) __attribute__((always_inline)) { return factor * a[k]; });
  }
  INLINED void operator+=(const Several &other) { *this = *this + other; }
  INLINED void operator-=(const Several &other) { *this = *this - other; }
};

// A register of that many scalars, which may lie anywhere
template <int Scalars>
struct Register {
#if defined(PETSC_USE_COMPLEX)
  Scalar value;
#else
  typedef Scalar Type __attribute__((vector_size(Scalars * sizeof(Scalar)), aligned(sizeof(Scalar))));
  Type           value;
#endif

  friend INLINED Register operator+(const Register &a, const Register &b) { return {a.value + b.value}; }
  friend INLINED Register operator-(const Register &a, const Register &b) { return {a.value - b.value}; }
  friend INLINED Register operator*(Scalar factor, const Register &a) { return {factor * a.value}; }
};

// A row of that breadth, in registers of up to that many bytes
template <int Breadth, int Bytes = 16>
struct RowOf {
  static constexpr int kRoom = PetscDefined(USE_COMPLEX) ? 1 : Bytes / sizeof(Scalar), kScalars = Breadth < kRoom ? Breadth : kRoom;
  using Type = std::conditional_t<Breadth == 1, Scalar, Several<Register<kScalars>, Breadth / kScalars>>;
};

template <class Row>
constexpr Index kBreadthOf = sizeof(Row) / sizeof(Scalar); // NOLINT(bugprone-sizeof-expression)

template <class Row>
INLINED Row *asRows(Scalar *vector)
{
  return reinterpret_cast<Row *>(vector);
}

template <class Row>
INLINED const Row *asRows(const Scalar *vector)
{
  return reinterpret_cast<const Row *>(vector);
}

template <class Row>
INLINED auto *asScalars(Row *rows)
{
  return reinterpret_cast<std::conditional_t<std::is_const_v<Row>, const Scalar, Scalar> *>(rows);
}

// Returns body(a zero row of that breadth)
template <int Most = kMaxBreadth, class Body>
auto withBreadth(int breadth, const Body &body)
{
  if constexpr (Most > 1)
    if (breadth < Most) return withBreadth<Most / 2>(breadth, body);
  return body(typename RowOf<Most>::Type{});
}

} // namespace sstepcg
