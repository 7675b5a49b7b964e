// Decides, from reduced values alone, what a solve does next: how wide a block is, how much of it is taken, and when the
// interval is replaced. It touches no vector, and asks the models in control/.
#pragma once

#include "control/images.hpp"
#include "control/limit.hpp"
#include "monitor.hpp"

namespace sstepcg {

struct NextAction {
  enum Kind {
    kRestart,   // a callback has changed the operators
    kShow,      // the steps so far, which have no norm
    kFail,      // the step after them is not finite
    kMeasure,   // reduce the norm, and what a plain step needs, without building a block
    kDirichlet, // solve the rows that made the operators unsymmetric in the solve before
    kRefresh,   // multiply the latest direction by A
    kBlock,
    kPlainStep
  };

  Kind          kind;
  RemainingWork work{};               // with the block's width
  bool          precondition = true;  // a measure needs z
  bool          closing      = false; // the solve is about to end, so an error has no time to do harm

  std::uint64_t digest() const { return mix(work.digest(), kind << 2 | precondition << 1 | int{closing}); }
};

class Controller {
public:
  Controller(const System &system, const Settings &settings, const CGState &state, const Monitor &monitor, SolveMemory &memory)
      : system_(system), settings_(settings), state_(state), monitor_(monitor), findings_(memory.findings), history_(memory.history),
        tuner_(memory.tuner), record_(memory.record), planner_(history_, monitor.progress(), settings.adaptive)
  {
  }

  // Starts from the present step
  PetscErrorCode start();

  // The one place that sets a block's width
  NextAction next();

  // The block size in force; 0 for plain CG
  int widest() const { return state_.indefinite() ? 0 : std::min(limit_.width(), settings_.timesS() ? tuner_.s() : settings_.s); }

  // Whether a residual is mostly rounding, by the answers of a measure; or by its r'z
  bool residualIsRoundoff(const Scalar *answers) const;
  bool doubtsSign(Scalar rho) const;

  // Notes that the state has accepted r'z. After a restart, the norm that was last tested belongs to another residual.
  void measured() { planner_.measured(monitor_.steps(), state_.rho(), !restarted_ || monitor_.steps() > origin_); }

  // A block's course. Its diagnostics go to the safeguards. Their decision is then adopted, which may leave fewer columns, and those are updated.
  Diagnostics    diagnose(const Block &block, Shape shape, int finite, const Scalar *products, bool closing);
  Mode           mode() const { return mode_; }
  PetscErrorCode adopt(Decision &decision, const Block &block, Shape shape, int finite, const Scalar *products);
  const Update  &update(Block &block, int width, CGState::Directions *directions);

  // Whether the operators' asymmetry showed only after earlier blocks had left KSPCG's steps, so that their directions are of no use
  bool leftCGsSteps(const Diagnostics &diagnostics) const;

  // Whether the plain step that is due should drop the directions that blocks have left. It is then taken to do so.
  bool dropsDirections(bool closing);

  // A sum of the rounding errors that blocks have made since the latest start, as the model has them
  Real blockErrors() const { return images_.passedOn(); }

  // These note what the solver has done.
  PetscErrorCode recordPlainStep(const Step &step);
  void           refreshed();
  PetscErrorCode startedAfresh();
  void           foundNonFinite() { nonFinitePending_ = true; }

  // Whether it is worth looking for Dirichlet rows after that many steps; what that found; and that the operators stay unsymmetric
  bool           suspectsRows(PetscInt steps) const;
  void           triedRows(bool solved);
  PetscErrorCode acceptAsymmetry();

  // Leaves the rest of the solve to plain CG
  PetscErrorCode giveUpBlocks(const char *cause);

  // Notes that plain steps too left a gap that rounding does not explain
  void blameMatrix();

  // Leaves the next solve what this one has shown
  void finish();

private:
  PetscErrorCode recordSteps(const Step *steps, int count, BasisCondition condition, bool *replaced);
  PetscErrorCode noteShortening(const char *cause);
  int            safeWidth() const;
  bool           opensWithBlock(const Goal &goal) const;
  bool           mayBeRoundoff() const;
  bool           exceedsMatrixOrder() const;
  bool           overflowed(Shape shape, int finite, const Scalar *products) const;

  const System   &system_;
  const Settings &settings_;
  const CGState  &state_;
  const Monitor  &monitor_;
  Findings       &findings_;
  SolveHistory   &history_;
  const Tuner    &tuner_;
  SolveRecord    &record_;

  Planner           planner_;
  Mode              mode_ = Mode::kProjection;
  WidthLimit        limit_;
  ImageErrors       images_;
  std::vector<Real> ritz_;                     // the latest Ritz values
  PetscInt          origin_           = 0;     // the step of the latest start
  PetscInt          refreshedAt_      = 0;     // the step at which an image was last formed afresh
  int               shownLimit_       = 0;     // as -info last gave it
  int               freshStarts_      = 0;     // from a residual that was mostly rounding
  int               symmetricBlocks_  = 0;     // with old directions, in this solve
  bool              restarted_        = false; // from another residual than was last tested
  bool              widened_          = false; // some block had several steps
  bool              inherited_        = false; // the directions come from such a block
  bool              provedSymmetric_  = false; // by the columns of one block
  bool              rowsTried_        = false; // this one has looked for Dirichlet rows
  bool              nonFinitePending_ = false;
};

} // namespace sstepcg
