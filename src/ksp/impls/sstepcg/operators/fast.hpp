// The fast forms of A and M that a solve on the host may use: when they are set up, and how they are kept true.
#pragma once

#include "audit.hpp"
#include "policy.hpp"

namespace sstepcg {

class FastOperators {
public:
  // Gives the present residual and PETSc's z(0), in the matrix's own order
  using Sample = std::function<PetscErrorCode(Vec *r, Vec *z)>;

  // Until prepare() has found them true in this solve, no form is active.
  PetscErrorCode begin(const System &system, const Settings &settings, const SparseKernels &kernels);

  // Collective. It may fill in the ballot, whose sum then goes to tally(). It reduces once in a solve to check the
  // forms, and to set them up once more, or four times for multigrid.
  PetscErrorCode prepare(const Outlook &outlook, Ballot &ballot, const Sample &sample);
  void           tally(const Ballot &ballot);

  bool       active() const { return state_ == State::kActive; }
  Pointwise *pointwise() const { return active() && formTrue_ ? form_->pointwise() : nullptr; }

  // The rest is for active forms.
  const Ordering    &ordering() const { return site_->ordering; }
  DistributedMatrix &matrix() const { return site_->matrix; }
  Index              cacheBytes() const { return site_->cacheBytes; }

  // Whether PETSc's own preconditioner can act on the work vectors as they are
  bool leavesPreconditioner() const { return !formTrue_ && ordering().natural(); }

  // As Form::apply()
  PetscErrorCode precondition(const Scalar *in, Scalar *out, const Product *then = nullptr, const RowVisitor &after = {});

  // If the rows are reordered: room for x, and then for the null space's vectors
  Scalar *spare(int index) const { return spare_[index].data(); }

  PetscErrorCode view(PetscViewer viewer) const;

private:
  enum class State {
    kUnasked,
    kVoting,
    kEligible,
    kActive,
    kRefused
  };

  PetscErrorCode check(const Outlook &outlook, const Sample &sample);
  PetscErrorCode checkMatrix(Findings &findings);
  PetscErrorCode build(const Sample &sample);
  PetscErrorCode loadForm(const Sample &sample, Findings &findings);
  PetscErrorCode compareForm(const Sample &sample, Findings &findings);
  PetscErrorCode conclude(const Findings &findings, bool formTried);
  bool           reserve();
  bool           makeSpares();
  void           drop();
  void           refuse(const char *reason);

  // What lasts from solve to solve
  Policy                            policy_;
  std::string                       kind_; // the types of A and M that all this is for
  std::unique_ptr<Site>             site_; // null until A is copied
  std::unique_ptr<Form>             form_; // null if the preconditioner's type has none
  bool                              formLoaded_ = false, formWanted_ = false;
  Fingerprint                       fingerprint_;
  std::vector<AlignedArray<Scalar>> spare_;
  AlignedArray<Scalar>              reserve_[2]; // untouched until they become the site's

  // The state of a solve
  const System        *system_     = nullptr;
  const SparseKernels *kernels_    = nullptr;
  Index                cacheBytes_ = 0;
  Rows::Format         format_     = Rows::Format::kUnknown;
  State                state_      = State::kRefused;
  bool                 formTrue_   = false;
  const char          *reason_ = "nothing has been solved", *formReason_ = "";
};

} // namespace sstepcg
