// Queues the passes of a cycle. Small ones are bound by their launches, so a run of them shares one.
#pragma once

#include "memory.hpp"
#include "sparse.hpp"
#include "describe/csr.hpp"

namespace sstepcg {

class Launcher {
public:
  // One thread block gets through this many turns of its threads in about the time of a launch.
  static constexpr Index kSmall = 1 << 12;

  explicit Launcher(bool joins = true) : joins_(joins) {}

  // The pass may be held back until flush(), which must come before anything else touches its vectors. Its longest row takes that many turns.
  PetscErrorCode add(const device::Pass<Native> &pass, Index entries, Index turns)
  {
    const PetscLogDouble flops = 2.0 * static_cast<PetscLogDouble>(entries + (pass.out ? 2 * Index{pass.A.pattern.rows} : 0));

    PetscFunctionBegin;
    if (!pass.A.pattern.rows) PetscFunctionReturn(PETSC_SUCCESS);
    if (!joins_ || pass.A.pattern.threads() * turns > kSmall) {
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
  bool                     joins_;
};

} // namespace sstepcg
