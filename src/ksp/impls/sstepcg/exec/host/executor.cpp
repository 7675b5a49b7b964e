#include "executor.hpp"

#include "matrix.hpp"
#include "tall.hpp"

namespace sstepcg {

void HostExecutor::allocateBytes(Buffer &buffer, std::size_t bytes)
{
  if (!buffer.memory || buffer.size != bytes) {
    const auto array = std::make_shared<AlignedArray<char>>();
    buffer           = {};
    array->allocate(bytes);
    buffer = {{array, array->data()}, bytes};
  }
  std::memset(buffer.memory.get(), 0, bytes);
}

PetscErrorCode HostExecutor::upload(const void *from, void *to, std::size_t bytes)
{
  return PetscMemcpy(to, from, bytes);
}

void HostExecutor::scatterAdd(Index count, const std::int32_t *places, const Scalar *from, Scalar *to)
{
  withBreadth(breadth(), [=](auto zero) {
    using Row = decltype(zero);
    for (Index k = 0; k < count; ++k)
      if (places[k] >= 0) asRows<Row>(to)[places[k]] += asRows<Row>(from)[k];
  });
}

void HostExecutor::reorder(const Rows &A, int blockSize, Ordering &ordering) const
{
  if (!SlicedMatrix::mostlyDiagonal(A.local)) ordering = bandOrdering(A, blockSize);
}

std::unique_ptr<Halo> HostExecutor::createHalo()
{
  return std::make_unique<HostHalo>(*this);
}

// Where a level has divisors, it also has a relaxation, which the host takes.
std::unique_ptr<Diagonal> HostExecutor::createDiagonal(const describe::Diagonal &diagonal)
{
  return diagonal.pc ? std::make_unique<HostDiagonal>(*this, diagonal) : nullptr;
}

std::unique_ptr<ParallelMatrix> HostExecutor::createMatrix(const describe::Matrix &A, const SeriesPlan &plan)
{
  return A.isPetscOnHost() ? std::make_unique<HostMatrix>(*this, A, plan) : nullptr;
}

std::unique_ptr<Transfer> HostExecutor::createTransfer(const describe::Level &level)
{
  for (const Format format : {level.interpolation.format, level.restriction.format})
    if (format != Format::kAij && format != Format::kHypre) return nullptr;
  return std::make_unique<HostTransfer>(*this, level);
}

} // namespace sstepcg
