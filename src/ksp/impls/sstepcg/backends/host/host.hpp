// The back end for ordinary vectors. It works through them in runs of rows that stay in cache, and holds each update
// back until the next pass, which then does both. With a pointwise preconditioner that pass is the whole block.
#pragma once

#include "backends/backend.hpp"
#include "cache/host.hpp"
#include "kernels.hpp"
#include "lanes.hpp"

#include "storage.hpp"

namespace sstepcg {

class HostBackend final : public Backend {
public:
  explicit HostBackend(Selector &selector) : Backend(selector), natives_(selector.natives<HostOperators>()) {}
  HostBackend(const HostBackend &)            = delete;
  HostBackend &operator=(const HostBackend &) = delete;
  ~HostBackend() override { storage_.abandon(columns_); }

  PetscErrorCode view(PetscViewer viewer) const override;
  bool           lendsPreconditioner() const override { return selector_.preconditionerInUse() && !natives_.preconditioner().pointwise(); }
  PetscErrorCode applyPreconditioner(Vec in, Vec out) override;
  PetscErrorCode measure(const Query &query, const Sums &sums) override;
  PetscErrorCode removeNullSpace(int width, const Scalar *components) override;
  PetscErrorCode clearBasis(int first) override;
  PetscErrorCode refreshImage() override;
  PetscErrorCode copyResidual(Vec r) override;
  PetscErrorCode measureGap(GapSquares *squares) override;

private:
  // What is held back
  enum class Pending {
    kNothing,
    kUpdate,
    kStep
  };

  // host.cpp
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode start(const Settings &settings) override;
  bool           usesNativeOperators() const override { return true; }
  PetscErrorCode showSample(Sample *sample) override;
  PetscErrorCode release() override;
  PetscErrorCode permuteIn();
  void           permute(const std::vector<std::int32_t> &source);
  PetscErrorCode multiply(int in, int out) override;
  PetscErrorCode precondition(int in, int out) override;
  PetscErrorCode computeResidual(Vec solution) override;
  PetscErrorCode applyOperators(int in, int out, const FusedSpmv &product, const RowVisitor &after);
  PetscErrorCode ask(const Request &request) { return shared() ? system_->agenda.await(request) : natives_.serve(request); }
  PetscErrorCode projectOut(Scalar *z);
  PetscErrorCode moveSolution(const PendingUpdate &pendingX) override;
  PetscErrorCode touch();
  template <class Operation>
  PetscErrorCode lend(int first, int second, const Operation &operation);

  // passes.cpp
  PetscErrorCode applyUpdate(const Update &update, const PendingUpdate &behind) override;
  PetscErrorCode applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature) override;
  PetscErrorCode applyStep(Real alpha) override;
  PetscErrorCode beginCatchingUp();
  void           catchUp(Index begin, Index end, bool precondition) const;
  PetscErrorCode endCatchingUp(bool precondition);
  PetscErrorCode pass(bool precondition, const RowVisitor &after);
  bool           joinsPreconditioner() const override { return pointwise(); }
  PetscErrorCode prepareBlock(Shape shape) override;
  PetscErrorCode buildBasis(Shape shape, const Small<BasisStep> &steps) override;

  PetscErrorCode formProducts(Shape shape, const Sums &sums) override;
  FusedSpmv      productOf(const BasisStep &step) const;
  PetscErrorCode buildInWavefront(Shape shape, const Small<BasisStep> &steps);
  PetscErrorCode buildInSteps(Shape shape, const Small<BasisStep> &steps);
  void           addProducts(Index begin, Index end, Shape shape, bool old) const;
  PetscErrorCode answer(const Query &query, const Sums &sums, bool precondition);
  PetscErrorCode sumGap(GapSquares *squares);
  void           addNullProducts(Index begin, Index end, int width) const;
  void           collect(int count, int nullColumns, const Sums &sums) const;
  PetscErrorCode takeSolution();
  PetscErrorCode returnSolution();

  Scalar              *array(int index) const { return storage_.array(index); }
  Columns              arrays() const;
  const Diagonal      *pointwise() const; // inv(M), if it may act on a few rows at a time
  const Scalar *const *nullArrays() const { return nullArrays_[permuted_].data(); }

  Storage              storage_;
  KSPSStepCGSIMD       simd_    = KSP_SSTEPCG_SIMD_BASELINE;
  const Kernels       *kernels_ = &baselineKernels;
  const SparseKernels *sparse_  = baselineSparseKernels.data();
  HostOperators       &natives_;
  Lanes                sums_, nullSums_, intermediateLanes_;

  bool                        permuted_ = false; // the columns, and copies of x and the null space, are in the native operators' order
  std::vector<const Scalar *> nullArrays_[2];    // in either order
  std::vector<Scalar>         nullComponents_;   // still to be taken from Z
  std::vector<Scalar>         projection_;       // those of one vector, while they are summed
  Scalar                     *x_ = nullptr;      // during a pass

  Pending       pending_ = Pending::kNothing;
  Update        update_;
  PendingUpdate behind_;
  Real          alpha_ = 0;
};

} // namespace sstepcg
