// Restriction and interpolation between a level and the next coarser one, whose rows are in their own order.
#pragma once

#include "sparse/distributed.hpp"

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
  PetscErrorCode setUp(const PC_MG_Levels &level, PetscInt fineSize, const Ordering &fine);

  bool        sliced() const { return sliced_; }
  bool        complete() const;
  std::size_t bytes() const { return interpolation_.bytes() + restriction_.bytes() + transpose_.bytes(); }

  PetscErrorCode toCoarse(const SparseKernels &kernels, const Scalar *fine, Scalar *coarse);

  DistributedMatrix &interpolation() { return interpolation_; }

private:
  DistributedMatrix interpolation_, restriction_;
  TransposedMatrix  transpose_;
  bool              sliced_ = false, transposed_ = false;
};

} // namespace sstepcg
