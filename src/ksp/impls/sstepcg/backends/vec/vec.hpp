// The back end made of Vec operations alone: it serves any vector type, and is the oracle for the others.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class VecBackend final : public Backend {
public:
  PetscErrorCode view(PetscViewer viewer) const override;

private:
  PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next) override;
  PetscErrorCode localProducts(Shape shape, Scalar *products) override;
  PetscErrorCode applyUpdate(const Update &update) override;

  PetscErrorCode updateSide(const Update &update, int block, int directions, Real sign, Vec target);
  Small<Vec>     group(int first, int count) const;
};

} // namespace sstepcg
