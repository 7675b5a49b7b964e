// The back end made of Vec operations alone: it serves any vector type, and is the oracle for the others.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class VecBackend final : public Backend {
public:
  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums) override;

private:
  PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next);
  PetscErrorCode localProducts(Shape shape, const Sums &sums);
  PetscErrorCode applyUpdate(const Update &update, const Path &behind) override;

  PetscErrorCode updateSide(const Update &update, int block, int directions);
  PetscErrorCode followTrail(const Update &update);
};

} // namespace sstepcg
