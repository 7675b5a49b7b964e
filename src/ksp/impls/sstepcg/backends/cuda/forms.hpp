// The fast forms on a device: a pointwise preconditioner, which joins the recurrence; the matrix in slices; and the multigrid cycle.
// Following new values costs one pass on the device, which is less than finding out whether they are new: so each inspection does it.
#pragma once

#include "cycle.hpp"
#include "operators/selector.hpp"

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
  bool           keepsClock() const override { return slicesWanted_; }
  bool           noticesNewValues() const override { return false; }
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &, bool preconditioner) const override { return !preconditioner || blockSize_; }
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  const char    *unknownBecause() const override { return unknownBecause_; }
  void           drop(bool matrix) override;

  // The rest is for forms that are in use.
  DeviceMatrix *matrix() const { return matrix_.get(); } // null if the product is PETSc's
  DeviceCycle  *cycle() const { return cycle_.get(); }
  const Native *inverse() const { return inverse_.data(); }
  int           blockSize() const { return blockSize_; }
  std::size_t   bytes() const { return inverse_.bytes() + (matrix_ ? matrix_->bytes() : 0) + (cycle_ ? cycle_->bytes() : 0); }

private:
  PetscErrorCode readPreconditioner(bool *fits);
  PetscErrorCode inspectCycle(Votes &votes);
  std::uint64_t  pattern() const;

  const System *system_ = nullptr;
  Vec           in_ = nullptr, out_ = nullptr;
  int           blockSize_    = 0;
  bool          slicesWanted_ = false, multigrid_ = false;
  const char   *unknownBecause_ = nullptr;

  // The matrix's pattern in the solve before, and the KSP's steps when that came
  std::uint64_t seen_   = 0;
  PetscInt      since_  = 0;
  Real          wait_   = 0;     // steps from then on, before it is sliced
  bool          sliced_ = false; // in the latest solve

  // As the latest inspection found them, and as the cycle has them
  Hierarchy     hierarchy_;
  std::uint64_t structure_ = 0, heldStructure_ = 0;

  std::unique_ptr<DeviceMatrix> matrix_;
  std::unique_ptr<DeviceCycle>  cycle_;
  DeviceArray<Native>           inverse_;
  std::uint64_t                 pattern_    = 0; // of what is held
  bool                          hasInverse_ = false, analysed_ = false;
};

} // namespace sstepcg
