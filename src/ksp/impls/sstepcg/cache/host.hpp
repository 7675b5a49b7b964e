// The fast forms on the host: a copy of A, the operator of the preconditioner, and the order of the rows that both keep.
#pragma once

#include "exec/host/matrix.hpp"
#include "selector.hpp"
#include "verify.hpp"

#include <optional>

namespace sstepcg {

// The threads of PETSc's own MatMult() on this rank; 0 on all ranks if this PETSc has no threaded kernels
int petscKernelThreads();

class HostForms final : public Forms {
public:
  explicit HostForms(int petscThreads = petscKernelThreads()) : petscThreads_(petscThreads) {}

  void useKernels(const SparseKernels &kernels) { work_.kernels = &kernels; }

  PetscErrorCode begin(const System &system, const Settings &settings, const char **obstacle) override;
  Costs          costs(bool preconditioner) const override;
  PetscErrorCode inspect(Votes &votes) override;
  PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  bool           verifiesAlone(const Agreed<Votes> &found, bool preconditioner) const override;
  PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, Votes &votes) override;
  const char    *unknownBecause() const override { return unknownBecause_; }
  void           drop(bool matrix) override;

  // The rest is for forms that are in use.
  const Ordering    &ordering() const { return held_->ordering; }
  DistributedMatrix &matrix() const { return held_->matrix->copy(); }
  Operator          &preconditioner() const { return *held_->preconditioner; }

  // out = inv(M) in, by PETSc's own preconditioner, in that order
  PetscErrorCode applyPetsc(const Scalar *in, Scalar *out) const;

  // If the rows are reordered: room for x, and then for the null space's vectors
  Scalar *spare(int index) const { return held_->spares[index].data(); }

  std::size_t    bytes() const;
  PetscErrorCode view(PetscViewer viewer, bool preconditioner) const;

private:
  struct Held {
    Ordering                          ordering;
    OwnedVec                          in, out;
    Space                             space;
    std::vector<AlignedArray<Scalar>> spares;
    std::unique_ptr<MatrixOperator>   matrix;
    std::unique_ptr<Operator>         preconditioner; // null if it is PETSc's
    Signature                         matrixSignature, preconditionerSignature;
    std::uint64_t                     purpose = 0; // that the order and the schedule were made for
  };

  PetscErrorCode findThreads(const System &system);
  PetscErrorCode survey(Votes &votes) const;
  PetscErrorCode signMatrix(Inspection &inspection, Signature *signature) const;
  PetscErrorCode buildMatrix(bool preconditioner, bool *complete);
  std::uint64_t  purpose() const;

  Workspace             work_;
  std::unique_ptr<Held> held_;
  Rows::Format          format_    = Rows::Format::kUnknown;
  int                   capacity_  = 1;
  Real                  maxMemory_ = -1;
  bool                  forced_    = false;

  // As petscKernelThreads() gives them; and, once the ranks have agreed, whether any has several
  int                 petscThreads_;
  std::optional<bool> threaded_;

  // What the latest inspection found
  std::unique_ptr<Operator> found_;
  Signature                 matrixSignature_, preconditionerSignature_;
  const char               *unknownBecause_ = nullptr;

  // Between a load and its verification
  VerificationSpace arrays_;
  bool              reloaded_ = false, rebuilt_ = false;
};

} // namespace sstepcg
