// Uninitialised arrays for SIMD kernels, in memory that PETSc accounts for.
#pragma once

#include "compat.hpp"

#include <cstdint>

#if defined(__linux__)
  #include <sys/mman.h>
#endif

namespace sstepcg {

constexpr std::size_t kCacheLine = 64;

template <class T>
class AlignedArray {
public:
  AlignedArray()                                = default;
  AlignedArray(const AlignedArray &)            = delete;
  AlignedArray &operator=(const AlignedArray &) = delete;
  ~AlignedArray() { (void)PetscFree(memory_); }

  PetscErrorCode allocate(std::size_t count)
  {
    const std::size_t bytes = count * sizeof(T);

    PetscFunctionBegin;
    PetscCall(PetscFree(memory_));
    data_ = nullptr;
    PetscCall(PetscMalloc1(bytes + kCacheLine, &memory_));
    data_ = reinterpret_cast<T *>(aligned(kCacheLine));
#if defined(MADV_HUGEPAGE) // they save most of the page faults of a first solve, and TLB misses in every one
    constexpr std::size_t kHugePage = std::size_t{2} << 20;
    if (bytes >= 2 * kHugePage) (void)madvise(aligned(kHugePage), (bytes / kHugePage - 1) * kHugePage, MADV_HUGEPAGE);
#endif
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  T *data() const { return data_; }

private:
  char *aligned(std::size_t boundary) const { return memory_ + (boundary - reinterpret_cast<std::uintptr_t>(memory_) % boundary); }

  char *memory_ = nullptr;
  T    *data_   = nullptr;
};

} // namespace sstepcg
