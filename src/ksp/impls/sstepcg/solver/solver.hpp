// One solve: the block loop of the paper's Algorithm 1, with one reduction a block.
#pragma once

#include "control/drift.hpp"
#include "control/health.hpp"
#include "control/tuner.hpp"
#include "planner.hpp"

namespace sstepcg {

class Solver : Part {
public:
  explicit Solver(const Part &part) : Part(part), reducer_(part), reporter_(part, reducer_), planner_(part, reporter_) {}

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

  bool           overflowed(Shape shape, int finite) const;
  bool           exhausted(Real product) const;
  PetscErrorCode acceptRho(Scalar rho);
  PetscErrorCode acceptCurvature(Real curvature);
  int            widest() const;

  // view.cpp
  PetscErrorCode monitorGram(int width);

  Reducer  reducer_;
  Reporter reporter_;
  Planner  planner_;

  Block  block_;
  Health health_;
  Drift  drift_;
  Tuner  tuner_;

  int        history_    = 0;    // columns of Q
  bool       complete_   = true; // they are all the directions since the last restart
  Directions directions_ = Directions::kConjugate;

  bool   measured_ = false;          // rho_ belongs to the current residual
  Real   rho_ = 0, previousRho_ = 0; // r'z
  Real   firstRho_   = 0;
  Real   matrixSign_ = 0; // of p'Ap; 0 until known
  Scalar coupling_   = 0; // (Aq)'z for the latest direction q
  Step   lastStep_{0, 0};
  int    limit_ = 0;     // of the block size, as -info last gave it
  bool   wary_  = false; // the solve before this one found the operators unsymmetric

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
