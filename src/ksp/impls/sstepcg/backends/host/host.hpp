// The back end for ordinary vectors: one SIMD pass each for the recurrence, the products and the update.
#pragma once

#include "backends/backend.hpp"
#include "kernels.hpp"
#include "sparse/aligned.hpp"

namespace sstepcg {

class HostBackend : public Backend {
public:
  ~HostBackend() override { columns_.clear(); } // before the memory that they view

  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode begin(const System &system, const Settings &settings) override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, Scalar *products) override;

protected:
  PetscErrorCode allocate(Vec model) override;

  Scalar *array(int index) const { return storage_.data() + index * stride_; }
  Columns arrays() const;

  // Tells PETSc that columns were written behind its back, so that it drops their cached norms
  PetscErrorCode touch(int first, int count);

  // The products of a block: clear the sums, add ranges of rows to them, and collect the result
  void clearProducts(Shape shape);
  void addProducts(Index begin, Index end, Shape shape, int first, int last);
  void collectProducts(Shape shape, Scalar *products) const;

  const Kernels *kernels_ = &baselineKernels;

private:
  PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next) override;
  PetscErrorCode localProducts(Shape shape, Scalar *products) override;
  PetscErrorCode applyUpdate(const Update &update) override;

  AlignedArray<Scalar> storage_, sums_;
  Index                stride_  = 0;
  int                  cleared_ = 1; // columns of Z and AZ
};

} // namespace sstepcg
