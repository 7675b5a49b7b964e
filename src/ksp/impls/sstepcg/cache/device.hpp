// The fast forms on a device: a pointwise preconditioner, which joins the recurrence; the matrix; and the multigrid cycle.
// Following new values costs one pass on the device, which is less than finding out whether they are new: so each inspection does it.
#pragma once

#include "device_verify.hpp"
#include "backends/cuda/cycle.hpp"
#include "selector.hpp"

#include <memory>

namespace sstepcg {

class DeviceForms final : public Forms {
public:
  // Two work vectors that hold nothing between blocks
  void useVectors(Vec in, Vec out)
  {
    in_  = in;
    out_ = out;
  }

  PetscErrorCode begin(const System &system, const Settings &settings, const char **obstacle) override;
  Costs          costs(bool preconditioner) const override;
  bool           keepsClock() const override { return matrixWanted_; }
  bool           noticesNewValues() const override { return false; }
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &, bool) const override { return !matrixWanted_ && blockSize_; }
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  const char    *unknownBecause() const override { return unknownBecause_; }
  void           drop(bool matrix) override;

  // Collective, and the first thing that verify() does. A smoother's first application may communicate, so a cycle that load() has made
  // gets its values only when all ranks are known to hold it.
  PetscErrorCode completeCycle();
  bool           dropMatrixAlone(const char *reason) override;

  // The rest is for forms that are in use.
  DeviceMatrix *matrix() const { return matrix_.get(); } // null if the product is PETSc's
  const char   *noMatrixBecause() const { return matrixFailure_ ? matrixFailure_ : kNotCusparse; }
  DeviceCycle  *cycle() const { return cycle_.get(); }
  const Native *inverse() const { return inverse_.data(); }
  int           blockSize() const { return blockSize_; }
  std::size_t   bytes() const { return inverse_.bytes() + (matrix_ ? matrix_->bytes() : 0) + (cycle_ ? cycle_->bytes() : 0); }

private:
  static constexpr const char *kNotCusparse = "the matrix is not of the type aijcusparse, on the device";

  Allowance      allowance() const { return Allowance(mostBytes_ - static_cast<Real>(bytes())); }
  PetscErrorCode readPreconditioner();
  PetscErrorCode inspectCycle(Votes &votes);
  std::uint64_t  purpose() const;
  std::uint64_t  pattern() const;
  bool           awaitsMatrix() const { return hasInverse_ && matrixWanted_ && !matrix_; }

  const System *system_ = nullptr;
  Vec           in_ = nullptr, out_ = nullptr;
  int           blockSize_    = 0;
  bool          matrixWanted_ = false, multigrid_ = false;
  const char   *unknownBecause_ = nullptr;
  Real          mostBytes_      = 0;

  // Why a pointwise preconditioner goes without the matrix's form; and the KSP's steps when that began, and until the next try
  const char   *matrixFailure_ = nullptr;
  PetscInt      since_         = 0;
  Real          wait_          = 0;
  std::uint64_t seen_          = 0; // the matrix's pattern and the limit on memory, in the solve before

  // As the latest inspection found them, and as the cycle has them
  Hierarchy     hierarchy_;
  std::uint64_t structure_ = 0, heldStructure_ = 0;

  std::unique_ptr<DeviceMatrix> matrix_;
  std::unique_ptr<DeviceCycle>  cycle_;
  DeviceArray<Native>           inverse_;
  DeviceComparison              comparison_;
  std::uint64_t                 purpose_ = 0, pattern_ = 0, blockPatterns_ = 0; // of what is held
  bool                          hasInverse_ = false, analysed_ = false;
};

} // namespace sstepcg
