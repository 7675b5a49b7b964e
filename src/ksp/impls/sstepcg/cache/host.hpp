// The native operators on the host: a copy of A, the preconditioner, and the order of the rows that both keep.
#pragma once

#include "exec/host/interleaver.hpp"
#include "exec/host/matrix.hpp"
#include "selector.hpp"
#include "verify.hpp"

#include <optional>

namespace sstepcg {

// The threads of PETSc's own MatMult() on this rank; 0 on all ranks if this PETSc has no threaded kernels
int petscKernelThreads();

class HostOperators final : public NativeOperators {
public:
  explicit HostOperators(int petscThreads = petscKernelThreads()) : petscThreads_(petscThreads) {}

  void useKernels(const SparseKernelSet &kernels) { executor_.kernelSet = &kernels; }

  PetscErrorCode begin(const System &system, const Settings &settings, const char **obstacle) override;
  Costs          costs(bool preconditioner) const override;
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &found, bool preconditioner) const override;
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, const Sample &sample, Votes &votes) override;
  PetscErrorCode expect(Real applications) override;
  const char    *unknownBecause() const override { return unknownBecause_; }
  const char    *matrixObstacle() const override { return opaque() ? "it is not of the type aij, baij, sbaij or sell" : nullptr; }
  void           drop(bool matrix) override;
  void           verified() override { arrays_ = {}; }
  bool           makeRoom(int breadth) override;
  PetscErrorCode serve(const std::vector<Request> &requests) override;
  Executor      &executor() override { return executor_; }

  // The rest is for native operators that are in use.
  const Ordering &ordering() const { return held_->ordering; }
  ParallelMatrix &matrix() const { return *held_->matrix; }
  Operator       &preconditioner() const { return *held_->preconditioner->root; }

  PetscErrorCode serve(const Request &request) const;

  // out = inv(M) in, by PETSc's own preconditioner, in that order
  PetscErrorCode applyPetsc(const System &system, const Scalar *in, Scalar *out) const;

  // If the rows are reordered: room for the null space's vectors
  Scalar *spare(int index) const { return held_->spares[index].data(); }

  std::size_t    bytes() const override;
  PetscErrorCode view(PetscViewer viewer, bool preconditioner) const;

private:
  struct Held {
    Ordering                           ordering;
    OwnedVec                           in, out;
    Space                              space;
    std::vector<AlignedArray<Scalar>>  spares;
    std::unique_ptr<ParallelMatrix>    matrix;
    std::unique_ptr<DescribedOperator> preconditioner; // null if it is PETSc's
    Signature                          matrixSignature, preconditionerSignature;
    std::uint64_t                      purpose = 0; // that the order and the schedule were made for
  };

  PetscErrorCode findThreads(const System &system);
  PetscErrorCode survey(Votes &votes) const;
  PetscErrorCode signMatrix(Inspection &inspection, Signature *signature) const;
  PetscErrorCode buildMatrix(bool preconditioner, bool *complete);
  std::uint64_t  purpose() const;
  Real           allowedBytes() const { return maxMemory_ < 0 ? 0x1p60 : std::min<Real>(0x1p60, maxMemory_ * (1 << 20) - spared); }

  // Whether only PETSc can multiply by A; and whether its copy is made through MatGetRow(), which presumes that the product is the usual one
  bool        opaque() const { return !A_.isPetscOnHost(); }
  bool        converted() const { return !opaque() && A_.format != Format::kAij; }
  HostMatrix &copy() const { return static_cast<HostMatrix &>(*held_->matrix); }

  const System                *system_ = nullptr;
  HostExecutor                 executor_;
  describe::Matrix             A_;
  std::unique_ptr<Held>        held_;
  std::unique_ptr<Interleaver> interleaver_;
  int                          capacity_  = 1;
  Real                         maxMemory_ = -1;
  bool                         forced_    = false;

  // As petscKernelThreads() gives them; and, once the ranks have agreed, whether any has several
  int                 petscThreads_;
  std::optional<bool> threaded_;

  // What the latest inspection found
  std::unique_ptr<DescribedOperator> found_;
  Signature                          matrixSignature_, preconditionerSignature_;
  const char                        *unknownBecause_ = nullptr;

  // Between a load and its verification
  VerificationSpace arrays_;
  bool              reloaded_ = false, rebuilt_ = false;
};

} // namespace sstepcg
