// Arrays for SIMD kernels, within a budget.
#pragma once

#include "compat.hpp"
#include "machine.hpp"

#include <algorithm>
#include <cstdint>
#include <limits>
#include <new>
#include <utility>

namespace sstepcg {

// While one lives, the aligned arrays may grow by no more than its limit, and by no more than the machine has free. Linux
// grants an allocation that it cannot back, and kills the program later; so a failure of `new` is no guide.
class MemoryBudget {
public:
  explicit MemoryBudget(Index limit = std::numeric_limits<Index>::max()) : limit_(limit), outer_(std::exchange(current(), this)) {}
  MemoryBudget(const MemoryBudget &)            = delete;
  MemoryBudget &operator=(const MemoryBudget &) = delete;
  ~MemoryBudget() { current() = outer_; }

  // Says whether there is room for that many more bytes, which are negative if they are given back
  static bool charge(Index bytes)
  {
    MemoryBudget *self = current();
    if (!self) return true;
    if (self->used_ + bytes > kTriflingBytes && !std::exchange(self->asked_, true))
      self->limit_ = std::min(self->limit_, self->used_ + memoryShare() / 4 * 3); // the rest is for lists, and for the program
    if (bytes > 0 && self->used_ + bytes > self->limit_) return false;
    self->used_ += bytes;
    return true;
  }

private:
  static MemoryBudget *&current()
  {
    thread_local MemoryBudget *budget = nullptr;
    return budget;
  }

  Index         limit_, used_ = 0;
  bool          asked_ = false;
  MemoryBudget *outer_;
};

template <class T>
class AlignedArray {
public:
  AlignedArray() = default;
  AlignedArray(AlignedArray &&other) noexcept { *this = std::move(other); }
  AlignedArray &operator=(AlignedArray &&other) noexcept
  {
    std::swap(memory_, other.memory_);
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  AlignedArray(const AlignedArray &)            = delete;
  AlignedArray &operator=(const AlignedArray &) = delete;
  ~AlignedArray()
  {
    ::operator delete(memory_);
    (void)MemoryBudget::charge(-static_cast<Index>(bytes()));
  }

  // The entries are not initialised, and a cache line after them may be read. Without the memory this throws std::bad_alloc,
  // where PetscMalloc() would call the program's error handler.
  void allocate(std::size_t count)
  {
    if (memory_ && count == size_) return;
    reserve(count);
    askForHugePages(aligned(kLine), bytes());
  }

  // The same for an array of which some may never be used. No part is taken from the system until it is written, or prepared.
  void reserve(std::size_t count)
  {
    constexpr std::size_t    kPage = 4096;
    thread_local std::size_t turn  = 0;
    const std::size_t        bytes = count * sizeof(T);
    // Large blocks all start alike within a page, and would compete for one set of the first-level cache.
    const std::size_t stagger = bytes > 16 * kPage ? ++turn * 5 * kLine % kPage : 0;

    if (memory_ && count == size_) return;
    *this = {};
    if (!MemoryBudget::charge(static_cast<Index>(bytes))) throw std::bad_alloc();
    memory_ = static_cast<char *>(::operator new(bytes + stagger + 2 * kLine));
    data_   = reinterpret_cast<T *>(aligned(kLine) + stagger);
    size_   = count;
  }

  // With the pages that the part shares with its neighbours
  void prepare(std::size_t first, std::size_t count) const
  {
    const std::size_t begin = first * sizeof(T), from = begin - std::min(begin, kHugePage - 1);
    askForHugePages(reinterpret_cast<char *>(data_) + from, std::min(bytes(), begin + count * sizeof(T) + kHugePage - 1) - from);
  }

  void allocateZeros(std::size_t count)
  {
    allocate(count);
    std::fill_n(data_, count, T{});
  }

  T          *data() const { return data_; }
  T          &operator[](std::ptrdiff_t i) const { return data_[i]; }
  std::size_t bytes() const { return size_ * sizeof(T); }

private:
  static constexpr std::size_t kLine = 64;

  char *aligned(std::size_t boundary) const { return memory_ + (boundary - reinterpret_cast<std::uintptr_t>(memory_) % boundary); }

  char       *memory_ = nullptr;
  T          *data_   = nullptr;
  std::size_t size_   = 0;
};

// Runs local work, and says whether it had its memory
template <class Body>
bool fitsInMemory(const Body &body)
{
  try {
    body();
    return true;
  } catch (const std::bad_alloc &) {
    return false;
  }
}

// The same for work that calls PETSc. It runs only if all before it `fits`.
template <class Body>
PetscErrorCode whileFitting(bool *fits, const Body &body)
{
  const int      depth = stackDepth();
  PetscErrorCode code  = PETSC_SUCCESS;

  *fits = *fits && fitsInMemory([&] { code = body(); });
  if (!*fits) unwindStack(depth);
  return code;
}

} // namespace sstepcg
