// The back end for any vector type. It does what VecBackend does, in two thirds of its passes over the vectors.
#pragma once

#include "backends/backend.hpp"

namespace sstepcg {

class LeanBackend final : public Backend {
public:
  using Backend::Backend;

  PetscErrorCode view(PetscViewer viewer) const override { return PetscViewerASCIIPrintf(viewer, "  back end: vec\n"); }
  PetscErrorCode measure(const Query &query, const Sums &sums) override;
  PetscErrorCode removeNullSpace(int width, const Scalar *components) override;
  PetscErrorCode refreshImage() override;
  PetscErrorCode copyResidual(Vec r) override;

private:
  // A product of two columns, and where it goes
  struct Dot {
    int     left, right;
    Scalar *result;
    bool    byRight = false; // it shares a pass with the others that have its right column, not its left

    int shared() const { return byRight ? right : left; }
  };

  PetscErrorCode chebyshevStep(const Recurrence &step, int image, int current, int previous, int next) override;
  PetscErrorCode formDots(std::vector<Dot> dots, const Sums &sums);
  PetscErrorCode formProducts(Shape shape, const Sums &sums) override;
  PetscErrorCode applyUpdate(const Update &given, const PendingUpdate &behind) override;
  PetscErrorCode applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature) override;
  PetscErrorCode moveSolution(const PendingUpdate &pendingX) override;
  Real           scaleOf(int k) const override { return scale_[k]; }

  PetscErrorCode updateSide(const Update &update, int block, int directions);
  PetscErrorCode updateImages(const Update &update);
  PetscErrorCode updateResidual(const Update &update);
  PetscErrorCode addColumns(int first, int count, const Scalar *factors, Vec sum) const;
  PetscErrorCode addImages(const PendingUpdate &pendingX, Real sign, Vec sum) const;
  PetscErrorCode unmix();

  // What is not done to the columns saves passes over them: the basis is its columns times signs, and each direction and
  // image its column times a scale. While they are `mixed`, the images are their columns times a whole triangle.
  Small<Real> sign_{{1}}, scale_{};
  Matrix      mix_{};
  bool        mixed_ = false;

  OwnedVec origin_;    // x before pending steps that are taken in parts
  int      whole_ = 0; // the number of those steps
};

} // namespace sstepcg
