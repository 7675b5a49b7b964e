// The back end that takes each formula as it is written, in Vec operations: the oracle for the others.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class VecBackend final : public Backend {
public:
  using Backend::Backend;

  PetscErrorCode view(PetscViewer viewer) const override { return PetscViewerASCIIPrintf(viewer, "  back end: vec, formula by formula\n"); }

private:
  PetscErrorCode formProducts(Shape shape, const Sums &sums) override;
  PetscErrorCode applyUpdate(const Update &update, const PendingUpdate &behind) override;

  PetscErrorCode addColumns(int first, int count, const Scalar *factors, int sum) const;
  PetscErrorCode formIntermediateNorms(const Update &update);
};

} // namespace sstepcg
