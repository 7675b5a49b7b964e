// Arrays for SIMD kernels, in memory that PETSc accounts for.
#pragma once

#include "compat.hpp"

#include <algorithm>
#include <cstdint>
#include <new>
#include <utility>

#if defined(__linux__)
  #include <sys/mman.h>
#endif

namespace sstepcg {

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
  ~AlignedArray() { (void)PetscFree(memory_); }

  // The entries are not initialised. Without the memory this throws std::bad_alloc, and PETSc says nothing.
  void allocate(std::size_t count)
  {
    constexpr std::size_t    kLine = 64, kPage = 4096, kHugePage = std::size_t{2} << 20;
    thread_local std::size_t turn  = 0;
    const std::size_t        bytes = count * sizeof(T);
    // Large blocks all start alike within a page, and would compete for one set of the first-level cache.
    const std::size_t stagger = bytes > 16 * kPage ? ++turn * 5 * kLine % kPage : 0;

    if (memory_ && count == size_) return;
    *this = {};
    (void)PetscPushErrorHandler(PetscReturnErrorHandler, nullptr);
    const bool failed = PetscMalloc(bytes + stagger + kLine, &memory_) != PETSC_SUCCESS;
    (void)PetscPopErrorHandler();
    if (failed) {
      memory_ = nullptr;
      throw std::bad_alloc();
    }
    data_ = reinterpret_cast<T *>(aligned(kLine) + stagger);
    size_ = count;
#if defined(MADV_HUGEPAGE) // they save most of the page faults of a first solve, and TLB misses in every one
    if (bytes >= kHugePage) (void)madvise(aligned(kPage), bytes - kPage, MADV_HUGEPAGE);
#endif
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

} // namespace sstepcg
