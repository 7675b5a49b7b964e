// Queues the passes of a cycle. Small ones are bound by their launches, so a run of them shares one.
#pragma once

#include "memory.hpp"
#include "sparse/kernels.hpp"

namespace sstepcg {

class Launcher {
public:
  // One thread block gets through this many entries and rows in about the time of a launch.
  static constexpr Index kSmall = 1 << 14;

  // The pass may be held back until flush(), which must come before anything else touches its vectors.
  PetscErrorCode add(const device::Pass<Native> &pass, Index entries)
  {
    const PetscLogDouble flops = 2.0 * static_cast<PetscLogDouble>(entries + 2 * pass.count * device::kSliceRows);

    PetscFunctionBegin;
    if (!pass.count) PetscFunctionReturn(PETSC_SUCCESS);
    if (entries + pass.count * device::kSliceRows > kSmall) {
      PetscCall(flush());
      PetscFunctionReturn(onDevice(flops, [&](const device::Queue &queue) { return device::run(queue, pass); }));
    }
    if (held_.count == held_.kRoom) PetscCall(flush());
    held_.passes[held_.count++] = pass;
    flops_ += flops;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode flush()
  {
    PetscFunctionBegin;
    if (held_.count) PetscCall(onDevice(flops_, [&](const device::Queue &queue) { return device::run(queue, held_); }));
    clear();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  void clear()
  {
    held_.count = 0;
    flops_      = 0;
  }

private:
  device::PassList<Native> held_;
  PetscLogDouble           flops_ = 0;
};

} // namespace sstepcg
