// Decides, from reduced values alone, what a solve does next: how wide a block is, how much of it is taken, and when the
// interval or the residual is replaced. It touches no vector, and asks the models in control/.
#pragma once

#include "control/drift.hpp"
#include "control/limiter.hpp"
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

// What a block's products show before it is analysed
enum class Screening {
  kSound,
  kNonFinite,
  kUnsymmetric,
  kStrayed // the same, but earlier blocks have left KSPCG's steps, and their directions are of no use
};

class Controller {
public:
  Controller(const System &system, const Settings &settings, const CGState &state, const Monitor &monitor, Context &context)
      : system_(system), settings_(settings), state_(state), monitor_(monitor), findings_(context.findings), history_(context.history),
        tuner_(context.tuner), record_(context.record), planner_(history_, monitor.progress(), settings.adaptive)
  {
  }

  // Starts from the present step
  PetscErrorCode start();

  // The one place that sets a block's width
  NextAction next();

  // The block size in force; 0 for plain CG
  int widest() const { return state_.indefinite() ? 0 : std::min(limiter_.limit(), settings_.timesS() ? tuner_.s() : settings_.s); }

  // Whether a residual is mostly rounding, by the products of a block or of a measure; or by its r'z
  bool misaligned(Shape shape, const Scalar *products) const;
  bool misaligned(const Scalar *answers) const;
  bool doubtsSign(Scalar rho) const;

  // Notes that the state has accepted r'z
  void measured() { planner_.measured(monitor_.steps(), state_.rho(), !system_.rowsSolved || monitor_.steps() > origin_); }

  // A block's course: the screening of its `finite` columns, whether CG's recurrences are to give its steps, the number
  // of its columns that are `usable`, and their update
  Screening      screen(Shape shape, int finite, const Scalar *products);
  PetscErrorCode inspect(const Block &block, bool *recurs);
  PetscErrorCode review(const Block &block, Shape shape, int finite, const Scalar *products, bool closing, int *usable);
  const Update  &update(Block &block, int width, CGState::Directions *directions);

  // Whether a block of this solve has lost conjugacy
  bool strayed() const { return limiter_.strayed(); }

  PetscErrorCode followPlainStep(const Step &step);
  void           refreshed();

  // After steps: what their drift calls for. The solver does it, and says so.
  Drift::Remedy  remedy();
  void           replaced();
  PetscErrorCode startedAfresh();

  // Whether it is worth looking for Dirichlet rows after that many steps; what that found; and that the operators stay unsymmetric
  bool           suspectsRows(PetscInt steps) const;
  void           triedRows(bool solved);
  PetscErrorCode acceptAsymmetry();

  // Whether a success should be checked against b - Ax
  bool doubtsSuccess() const;

private:
  PetscErrorCode follow(const Step *steps, int count, BasisCondition condition, bool *replaced);
  PetscErrorCode noteShortening(const char *cause);
  bool           mayMisalign() const;
  bool           delayed() const;
  bool           overflowed(Shape shape, int finite, const Scalar *products) const;
  Real           largestEigenvalue() const { return std::max(findings_.interval.basis().upper, -findings_.interval.basis().lower); }

  const System   &system_;
  const Settings &settings_;
  const CGState  &state_;
  const Monitor  &monitor_;
  Findings       &findings_;
  SolveHistory   &history_;
  const Tuner    &tuner_;
  SolveRecord    &record_;

  Planner           planner_;
  BlockSizeLimiter  limiter_;
  Drift             drift_;
  std::vector<Real> ritz_;                     // the latest Ritz values
  PetscInt          origin_           = 0;     // the step of the latest start
  PetscInt          refreshedAt_      = 0;     // the step at which an image was last formed afresh
  int               shownLimit_       = 0;     // as -info last gave it
  int               freshStarts_      = 0;     // from a residual that was mostly rounding
  bool              widened_          = false; // some block had several steps
  bool              provedSymmetric_  = false; // by the columns of one block
  bool              rowsTried_        = false; // this one has looked for Dirichlet rows
  bool              nonFinitePending_ = false;
};

} // namespace sstepcg
