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

  // Collective. To set the forms up it may reduce once, or four times for multigrid.
  PetscErrorCode prepare(const Outlook &outlook, const Sample &sample);

  // Each of the solver's reductions sums the ballot. Forms that were true in the solve before, and new pointwise ones, are used at once, on trial. If
  // that fails, what they gave since the last tally is not `valid`, and the next prepare() checks them in full.
  Ballot         ballot();
  PetscErrorCode tally(const Ballot &sum, bool *valid);

  bool       active() const { return state_ == State::kActive || state_ == State::kNew; }
  Pointwise *pointwise() const { return active() && formTrue_ ? form_->pointwise() : nullptr; }

  // Whether this rank can run them. If not, they are on trial, and it must still take part in a block's exchanges.
  bool runnable() const { return state_ != State::kNew || (findings_.incomplete == 0 && findings_.unloaded == 0); }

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
    kNew, // and on trial
    kActive,
    kRefused
  };

  PetscErrorCode check(const Outlook &outlook, const Sample &sample);
  PetscErrorCode checkOnTrial(const Sample &sample);
  PetscErrorCode checkMatrix(Findings &findings);
  PetscErrorCode build(const Outlook &outlook, const Sample &sample);
  PetscErrorCode concludeBuild();
  PetscErrorCode loadForm(const Sample &sample, Findings &findings);
  PetscErrorCode compareForm(const Sample &sample, Findings &findings);
  PetscErrorCode conclude(const Findings &findings, bool formTried);
  bool           reserve();
  bool           makeSpares();
  void           visit();
  void           drop();
  void           refuse(const char *reason);

  // What lasts from solve to solve
  Policy                            policy_;
  std::string                       kind_; // the types of A and M that all this is for
  std::unique_ptr<Site>             site_; // null until A is copied
  std::unique_ptr<Form>             form_; // null if the preconditioner's type has none
  bool                              formLoaded_ = false, formWanted_ = false;
  Fingerprint                       fingerprint_;
  int                               nullCount_ = 0; // that the spares were made for
  std::vector<AlignedArray<Scalar>> spare_;
  AlignedArray<Scalar>              reserve_[2]; // untouched until they become the site's

  // The state of a solve
  const System        *system_     = nullptr;
  const SparseKernels *kernels_    = nullptr;
  Index                cacheBytes_ = 0;
  Rows::Format         format_     = Rows::Format::kUnknown;
  State                state_      = State::kRefused;
  bool                 formTrue_   = false;
  bool                 onTrial_ = false, formUntried_ = false; // the latter until auditSymmetry() has had an application
  Ballot               survey_{};
  Findings             findings_; // that wait for a reduction
  const char          *reason_ = "nothing has been solved", *formReason_ = "";
};

} // namespace sstepcg
