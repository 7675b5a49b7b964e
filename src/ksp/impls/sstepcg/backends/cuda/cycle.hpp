// The V- and W-cycles of PCMG and PCGAMG on a device, with polynomials over Jacobi. The coarse solve stays PETSc's.
// So do the restrictions, which no vector work could join, and whose transposes would cost more to make than a solve could win back.
#pragma once

#include "exec/device/matrix.hpp"
#include "petsc/pc/hierarchy.hpp"

#include <deque>

namespace sstepcg {

class DeviceCycle {
public:
  // Collective. Why no such cycle serves a hierarchy, or null. It signs the matrices' patterns.
  static PetscErrorCode refusal(const Hierarchy &hierarchy, Inspection &inspection, const char **obstacle);

  // Collective, once. `finest` is the copy of A, which a level shares if that is its matrix too. Nothing else is called unless all fit.
  PetscErrorCode analyse(PC pc, const Hierarchy &hierarchy, Mat A, DeviceMatrix *finest, Vec model, Allowance &allowance, bool *fits);

  // Follows the values of a hierarchy with the same signature, on the device.
  PetscErrorCode fill(const Hierarchy &hierarchy, Allowance &allowance);

  PetscErrorCode apply(Vec b, Vec x);
  std::size_t    bytes() const;

  const DeviceMatrix &finest() const { return *levels_.back().A; }

private:
  struct Level {
    LevelDescription description{};
    DeviceMatrix     own, *A = &own, interpolation;
    OwnedVec         inverse[2]; // of M's diagonal, on the way down and up
    OwnedVec         w, horner[2];
  };

  PetscErrorCode cycle(std::size_t l, Vec b, bool again, Vec x);
  PetscErrorCode smooth(Level &level, bool up, Vec b, bool again, Vec x);
  PetscErrorCode solveCoarsest(Vec b, Vec x);

  PC                pc_ = nullptr;
  std::deque<Level> levels_;
  int               repeats_     = 1;
  std::size_t       vectorBytes_ = 0;
  Launcher          launcher_;
};

} // namespace sstepcg
