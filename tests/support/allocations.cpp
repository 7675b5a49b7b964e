#include "allocations.hpp"

#include <cstdlib>
#include <new>

void *operator new(std::size_t size)
{
  using test::Allocations;
  if (size >= Allocations::large) {
    const long index = Allocations::count++;
    Allocations::bytes += size;
    if (index == Allocations::failing || (Allocations::persistent && Allocations::failing >= 0 && index > Allocations::failing))
      throw std::bad_alloc();
  }
  if (void *memory = std::malloc(size ? size : 1)) return memory;
  throw std::bad_alloc();
}

void *operator new(std::size_t size, const std::nothrow_t &) noexcept
{
  return std::malloc(size ? size : 1);
}

void operator delete(void *memory) noexcept
{
  std::free(memory);
}

void operator delete(void *memory, std::size_t) noexcept
{
  std::free(memory);
}
