// The back end for ordinary vectors. It works through them in runs of rows that stay in cache, and holds each update
// back until the next pass, which then does both. With a pointwise preconditioner that pass is the whole block.
#pragma once

#include "backends/backend.hpp"
#include "kernels.hpp"
#include "lanes.hpp"
#include "operators/fast.hpp"
#include "storage.hpp"

namespace sstepcg {

class HostBackend final : public Backend {
public:
  HostBackend()                               = default;
  HostBackend(const HostBackend &)            = delete;
  HostBackend &operator=(const HostBackend &) = delete;
  ~HostBackend() override { storage_.abandon(columns_); }

  PetscErrorCode view(PetscViewer viewer) const override;
  PetscErrorCode prepare(const Outlook &outlook) override;
  Ballot         ballot() override { return fast_.ballot(); }
  PetscErrorCode tally(const Ballot &sum, bool *valid) override;
  PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums) override;
  PetscErrorCode measure(const Query &query, const Sums &sums) override;
  PetscErrorCode removeNullSpace(int width, const Scalar *components) override;
  PetscErrorCode clearBasis(int first) override;
  PetscErrorCode copyResidual(Vec r) override;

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
  PetscErrorCode release() override;
  PetscErrorCode engage();
  void           permute(const std::vector<std::int32_t> &source);
  PetscErrorCode multiply(int in, int out) override;
  PetscErrorCode precondition(int in, int out) override;
  PetscErrorCode computeResidual(Vec solution) override;
  PetscErrorCode applyOperators(int in, int out, const Product *then, const RowVisitor &after);
  PetscErrorCode moveSolution(const Path &path) override;
  PetscErrorCode touch();
  template <class Operation>
  PetscErrorCode lend(int first, int second, const Operation &operation);

  // passes.cpp
  PetscErrorCode applyUpdate(const Update &update, const Path &behind) override;
  PetscErrorCode applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature) override;
  PetscErrorCode applyStep(Real alpha) override;
  PetscErrorCode beginCatchingUp();
  void           catchUp(Index begin, Index end, bool precondition) const;
  PetscErrorCode endCatchingUp(bool precondition);
  PetscErrorCode pass(bool precondition, const RowVisitor &after);
  PetscErrorCode buildInWavefront(Shape shape, const Chebyshev &basis);
  PetscErrorCode buildInSteps(Shape shape, const Chebyshev &basis);
  void           addProducts(Index begin, Index end, Shape shape, bool old) const;
  void           addNullProducts(Index begin, Index end, int width) const;
  void           collect(int count, int nullColumns, const Sums &sums) const;
  PetscErrorCode takeSolution();
  PetscErrorCode returnSolution();

  Scalar              *array(int index) const { return storage_.array(index); }
  Columns              arrays() const;
  const Scalar *const *nullArrays() const { return nullArrays_[permuted_].data(); }

  Storage              storage_;
  KSPSStepCGSIMD       simd_    = KSP_SSTEPCG_SIMD_BASELINE;
  const Kernels       *kernels_ = &baselineKernels;
  const SparseKernels *sparse_  = &baselineSparseKernels;
  FastOperators        fast_;
  Lanes                sums_, nullSums_, trailLanes_;
  int                  depth_ = 0; // of the wavefront: the widest block that the solve allows

  bool                        permuted_ = false; // the columns, and copies of x and the null space, are in the fast forms' order
  std::vector<const Scalar *> nullArrays_[2];    // in either order
  std::vector<Scalar>         nullComponents_;   // still to be taken from Z
  Scalar                     *x_ = nullptr;      // during a pass

  // Of the sums that wait for tally(): whether z(0) is older than they are, and whether they are a block's by the fast forms
  bool zConfirmed_ = false, fusedBlock_ = false;

  Pending pending_ = Pending::kNothing;
  Update  update_;
  Path    behind_;
  Real    alpha_ = 0;
};

} // namespace sstepcg
