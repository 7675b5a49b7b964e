// Restriction and interpolation between a level and the next coarser one.
#pragma once

#include "sparse/distributed.hpp"
#include "sparse/tall.hpp"

#include <petsc/private/pcmgimpl.h>

namespace sstepcg {

// A level's vectors as PETSc's own objects take them
struct LevelVectors {
  OwnedVec b, x, r;

  PetscErrorCode create(const PC_MG_Levels &level);
};

class Transfer {
public:
  // Collective. Matrices that it cannot read are left to PETSc.
  PetscErrorCode setUp(const PC_MG_Levels &level, PetscInt fineSize, const Ordering &fine, const Ordering &coarse);

  bool        copied() const { return copied_; }
  bool        complete() const;
  std::size_t bytes() const { return interpolation_.bytes() + other_.bytes() + wide_.bytes(); }

  TallMatrix &interpolation() { return interpolation_; }

  // The restriction is the transpose of the first of these; or, if that is null, the second.
  TallMatrix        *tallRestriction() { return tall_; }
  DistributedMatrix &wideRestriction() { return wide_; }

private:
  TallMatrix        interpolation_, other_, *tall_ = nullptr;
  DistributedMatrix wide_;
  bool              copied_ = false;
};

} // namespace sstepcg
