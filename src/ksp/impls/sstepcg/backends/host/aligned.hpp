// Uninitialised arrays for SIMD kernels, in memory that PETSc accounts for.
#pragma once

#include "../../compat.hpp"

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
    // Huge pages save most of the page faults of a first solve, and TLB misses in every one.
    constexpr std::size_t kHugePage = std::size_t{2} << 20;
    const std::size_t     bytes = count * sizeof(T), alignment = bytes >= kHugePage ? kHugePage : kCacheLine;

    PetscFunctionBegin;
    PetscCall(PetscFree(memory_));
    data_ = nullptr;
    PetscCall(PetscMalloc1(bytes + alignment, &memory_));
    data_ = reinterpret_cast<T *>(memory_ + (alignment - reinterpret_cast<std::uintptr_t>(memory_) % alignment));
#if defined(MADV_HUGEPAGE)
    if (alignment == kHugePage) (void)madvise(data_, bytes, MADV_HUGEPAGE);
#endif
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  T *data() const { return data_; }

private:
  char *memory_ = nullptr;
  T    *data_   = nullptr;
};

} // namespace sstepcg
