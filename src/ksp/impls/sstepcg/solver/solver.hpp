// One solve: the block loop of the paper's Algorithm 1, with one reduction a block.
#pragma once

#include "context.hpp"
#include "control/drift.hpp"
#include "control/forecast.hpp"
#include "control/health.hpp"
#include "control/tuner.hpp"

namespace sstepcg {

class Solver {
public:
  explicit Solver(KSP ksp) : ksp_(ksp), context_(context(ksp)), settings_(context_.settings), counts_(context_.counts) {}

  PetscErrorCode run();

private:
  // What the columns of Q hold
  enum class Directions {
    kConjugate, // CG's latest directions, of unit A-norm
    kRaw,       // a block as in the paper: only their span is CG's
    kPlain      // CG's latest direction, as plain CG scales it
  };

  // start.cpp
  PetscErrorCode start();
  PetscErrorCode startInterval();
  PetscErrorCode powerMethod();

  // solver.cpp
  PetscErrorCode reduce(int count);
  PetscErrorCode reduceWithNullSpace(Shape shape, int count, bool *valid);
  PetscErrorCode measureResidual(bool precondition);
  PetscErrorCode measureBlock(Shape shape, bool *valid);
  PetscErrorCode takeBlock(int width);
  PetscErrorCode noteShortening(const char *cause);
  PetscErrorCode advance(int width);
  PetscErrorCode takePlainStep();
  void           recordStep(PetscInt index, const Step &step);
  PetscErrorCode finishSteps(int steps);
  PetscErrorCode learnInterval(PetscInt steps, bool strained, bool *mended);

  // region.cpp
  PetscErrorCode startRegion();
  PetscErrorCode measureCurvature(Vec p, Vec Ap, Real *curvature);

  // stopping.cpp
  PetscErrorCode test(Scalar squaredNorm);
  PetscErrorCode failNonFinite();
  bool           overflowed(Shape shape, int finite) const;
  bool           exhausted(Real product) const;
  PetscErrorCode acceptRho(Scalar rho);
  PetscErrorCode acceptCurvature(Real curvature);
  Real           tolerance() const;
  Real           remaining() const;
  bool           expectConvergence() const;
  bool           closing() const;
  bool           mayRiskMiss() const;
  int            widest() const;
  int            nextWidth() const;
  int            stopInside(int width) const;
  Outlook        outlook(int width) const;

  // view.cpp
  PetscErrorCode monitorGram(int width);

  KSP            ksp_;
  Context       &context_;
  const Settings settings_; // a copy, since a callback may call the setters
  Counts        &counts_;
  Backend       *backend_ = nullptr;
  System         system_;

  Block    block_;
  Health   health_;
  Forecast forecast_;
  Drift    drift_;
  Tuner    tuner_;

  int        history_    = 0;    // columns of Q
  bool       complete_   = true; // they are all the directions since the last restart
  Directions directions_ = Directions::kConjugate;

  bool   tested_   = false;          // the convergence test has seen the current residual
  bool   measured_ = false;          // rho_ belongs to the current residual
  Real   rho_ = 0, previousRho_ = 0; // r'z
  Real   firstRho_   = 0;
  Real   matrixSign_ = 0; // of p'Ap; 0 until known
  Scalar coupling_   = 0; // (Aq)'z for the latest direction q
  Real   firstNorm_  = 0;
  Step   lastStep_{0, 0};
  int    limit_       = 0;     // of the block size, as -info last gave it
  int    misses_      = 0;     // times that convergence was expected in vain
  bool   ending_      = false; // the last block was cut short for convergence
  bool   wary_        = false; // the solve before this one found the operators unsymmetric
  bool   setUpFailed_ = false;

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
