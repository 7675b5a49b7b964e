#include "clock.hpp"

static test::FalseClock *current = nullptr;

double MPI_Wtime()
{
  return current ? current->read() : PMPI_Wtime();
}

namespace test {

FalseClock::FalseClock(Ticks ticks) : ticks_(std::move(ticks))
{
  current = this;
}

FalseClock::~FalseClock()
{
  current = nullptr;
}

// A block is counted just before the reading that begins it, and each solve counts from zero.
Ticks blockTimes(const Solver &solver, double ours, double theirs)
{
  return [&solver, ours, theirs, counted = PetscInt{0}, fused = false]() mutable {
    const PetscInt blocks = solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS);
    return std::exchange(fused, blocks != std::exchange(counted, blocks) && blocks) ? ours : theirs;
  };
}

} // namespace test
