// The fast forms on a device: a pointwise preconditioner, which joins the recurrence, and the matrix in slices. Following new values
// costs one pass on the device, which is less than finding out whether they are new: so each inspection does it.
#pragma once

#include "matrix.hpp"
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
  bool           mayLose() const override { return slicesWanted_; }
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &, bool) const override { return true; }
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  const char    *unknownBecause() const override { return "on a device only pointwise ones have a fast form"; }
  void           drop(bool matrix) override;

  // The rest is for forms that are in use.
  DeviceMatrix *matrix() const { return matrix_.get(); } // null if the product is PETSc's
  const Native *inverse() const { return inverse_.data(); }
  int           blockSize() const { return blockSize_; }
  std::size_t   bytes() const { return inverse_.bytes() + (matrix_ ? matrix_->bytes() : 0); }

private:
  PetscErrorCode readPreconditioner(bool *fits);
  std::uint64_t  pattern() const;

  const System *system_ = nullptr;
  Vec           in_ = nullptr, out_ = nullptr;
  int           blockSize_    = 0;
  bool          slicesWanted_ = false;

  std::unique_ptr<DeviceMatrix> matrix_;
  DeviceArray<Native>           inverse_;
  std::uint64_t                 pattern_    = 0; // of what is held
  bool                          hasInverse_ = false, analysed_ = false;
};

} // namespace sstepcg
