// The back end made of Vec operations alone: it serves any vector type, and is the oracle for the others.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class VecBackend final : public Backend {
public:
  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums) override;
  PetscErrorCode measure(const Query &query, const Sums &sums) override;

private:
  PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next);
  PetscErrorCode localProducts(Shape shape, const Sums &sums);
  PetscErrorCode applyUpdate(const Update &update, const Path &behind) override;
  PetscErrorCode applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature) override;
  Real           scaleOf(int k) const override { return scale_[k]; }

  PetscErrorCode updateSide(const Update &update, int block, int directions);
  PetscErrorCode followTrail(const Update &update);

  Small<Real> scale_{}; // not to scale the columns themselves saves two passes over each
};

} // namespace sstepcg
