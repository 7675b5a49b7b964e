// The native operators on a device: the matrix, and a preconditioner that is pointwise or has a multigrid cycle. Copying new values costs
// one pass there, which is less than finding out whether they are new: so each inspection copies them.
#pragma once

#include "device_verify.hpp"
#include "selector.hpp"

#include <memory>

namespace sstepcg {

class DeviceOperators final : public NativeOperators {
public:
  // Two work vectors that hold nothing between blocks
  void useVectors(Vec in, Vec out)
  {
    in_.share(in);
    out_.share(out);
  }

  PetscErrorCode begin(const System &system, const Settings &settings, const char **obstacle) override;
  Costs          costs(bool preconditioner) const override;
  bool           keepsClock() const override { return matrixWanted_; }
  bool           noticesNewValues() const override { return false; }
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &, bool) const override { return !matrixWanted_ && blockSize_; }
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, const Sample &, Votes &votes) override;
  const char    *unknownBecause() const override { return unknownBecause_; }
  const char    *matrixObstacle() const override { return matrix_ ? nullptr : noMatrixBecause(); }
  void           drop(bool matrix) override;
  std::size_t    bytes() const override;
  bool           dropMatrixAlone(const char *reason) override;
  bool           makeRoom(int breadth) override;
  PetscErrorCode serve(const std::vector<Request> &requests) override;
  Executor      &executor() override { return executor_; }

  // The rest is for operators that are in use. The first two are null if PETSc's serve.
  const DeviceMatrix *matrix() const { return matrix_.get(); }
  const Operator     *preconditioner() const { return held_ ? held_->root.get() : nullptr; }
  const char         *noMatrixBecause() const { return matrixFailure_ ? matrixFailure_ : kNotOnDevice; }

  // The size of a pointwise preconditioner's blocks, or 0; and its values, which are null for the identity
  int           blockSize() const { return blockSize_; }
  const Native *inverse() const { return hasInverse() ? native(static_cast<const Diagonal &>(*held_->root).values()) : nullptr; }

  // Whether A and Pmat still have the patterns that were analysed. A callback may change them within a solve, and PETSc's arrays with them.
  bool patternIsCurrent() const { return pattern_ == pattern(); }
  bool cycleIsCurrent() const;

  // The requests for out = A in, with the recurrence if it has a `next`, whose inv(M) must be diagonal; and for out = inv(M) in. Here a
  // request is never for both.
  static PetscErrorCode describeProduct(Vec in, Vec out, const device::Recurrence<Native> &step, Request *request);
  static PetscErrorCode describeApplication(Vec in, Vec out, Request *request);

  // Collective. The same at once.
  PetscErrorCode multiply(Vec in, Vec out);
  PetscErrorCode precondition(Vec in, Vec out);

private:
  static constexpr const char *kNotOnDevice = "the matrix is not of an AIJ type on the device";

  PetscErrorCode inspectPreconditioner(Votes &votes);
  PetscErrorCode loadPreconditioner(bool *fits);
  Space          space() const;
  std::uint64_t  purpose() const;
  std::uint64_t  pattern() const { return patternOf(system_->A); }
  bool           hasInverse() const { return held_ && std::holds_alternative<describe::Diagonal>(held_->description.kind); }
  bool           awaitsMatrix() const { return hasInverse() && matrixWanted_ && !matrix_; }

  const System *system_ = nullptr;
  OwnedVec      in_, out_;
  int           blockSize_    = 0;
  bool          matrixWanted_ = false, cycles_ = false;
  const char   *unknownBecause_ = nullptr;
  Real          mostBytes_      = 0;

  // Why a pointwise preconditioner goes without the native matrix; and the KSP's steps when that began, and until the next try
  const char   *matrixFailure_ = nullptr;
  PetscInt      since_         = 0;
  Real          wait_          = 0;
  std::uint64_t seen_          = 0; // the matrix's pattern and the limit on memory, in the solve before

  DeviceExecutor   executor_;
  describe::Matrix A_;
  Mat              P_ = nullptr;
  const Ordering   natural_;
  OwnedVec         ownVectors_[2]; // for a cycle, whose parts may use them within a block

  Buffer interleaved_[2]; // the inputs of several requests, and a cycle's results

  // The preconditioner and its structure, as the latest inspection found them and as they are held
  std::unique_ptr<DescribedOperator> found_, held_;
  std::uint64_t                      structure_ = 0, heldStructure_ = 0;

  std::unique_ptr<DeviceMatrix> matrix_;
  DeviceComparison              comparison_;
  std::uint64_t                 purpose_ = 0, pattern_ = 0, blockPatterns_ = 0, cyclePattern_ = 0; // of what is held
  bool                          analysed_ = false;
};

} // namespace sstepcg
