// Watches C++'s allocations, through which the solver takes its work vectors and its native operators.
#pragma once

#include <cstddef>

namespace test {

struct Allocations {
  static inline std::size_t large      = -1;    // bytes from which an allocation counts
  static inline long        count      = 0;     // of those
  static inline std::size_t bytes      = 0;     // of those
  static inline long        failing    = -1;    // the one of those, counted from 0, that throws std::bad_alloc
  static inline bool        persistent = false; // and all after it

  explicit Allocations(std::size_t from, long fail = -1, bool all = false)
  {
    count      = 0;
    bytes      = 0;
    failing    = fail;
    persistent = all;
    large      = from;
  }
  Allocations(const Allocations &)            = delete;
  Allocations &operator=(const Allocations &) = delete;
  ~Allocations() { large = -1; }
};

} // namespace test
