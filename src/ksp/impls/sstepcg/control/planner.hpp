// Sizes the blocks so that few of their steps lie beyond the end of the solve. A step's norm arrives with the next
// reduction, so the end wastes the rest of its block, and all of the next unless the norm is reduced alone.
#pragma once

#include "forecast.hpp"
#include "history.hpp"
#include "remaining.hpp"

namespace sstepcg {

// What is known of when the solve will stop
struct Goal {
  Real     tolerance = 0;     // the norm at which it is expected to, or 0
  Real     relative  = 0;     // the same over the first norm, before that is known
  bool     ownTest   = false; // the program's, which may stop it anywhere
  bool     testFirst = false; // step 0 is to be tested before anything is built
  PetscInt least = 0, most = 0;
  Real     pace = 0; // that the preconditioner usually has, as Costs gives it
};

// Where the solve stands
struct SolveStatus {
  PetscInt steps;
  bool     tested;  // the latest of them
  int      allowed; // the widest block that can be built now; 0 for plain CG
  int      widest;  // and once the blocks have grown
};

struct BlockPlan {
  bool test;  // reduce the norm alone first, as the solve may well have ended
  int  width; // of the block; 0 for a plain step
};

class Planner {
public:
  Planner(const SolveHistory &history, const Progress &progress, bool adaptive)
      : history_(history), progress_(progress), adaptive_(adaptive)
  {
  }

  BlockPlan     next(const Goal &goal, const SolveStatus &now);
  RemainingWork work(const Goal &goal, const SolveStatus &now, int width) const;

  // Whether the solve is expected to end soon
  bool closing(const Goal &goal, PetscInt steps) const;

  // The steps that it may take in all
  Real length(const Goal &goal, PetscInt steps) const;

  // Notes a step, numbered from 0; and r'z of the latest residual, which may be the one that was last `tested`
  void record(PetscInt index, const Step &step);
  void measured(PetscInt steps, Real rho, bool tested);

  // The tested norm of a residual with that r'z
  Real norm(Real rho) const { return forecast_.norm(rho); }

private:
  bool nearlyExact() const;
  Real remaining(const Goal &goal, PetscInt steps) const;
  Real distance(const Goal &goal, bool begun) const;
  Real briefRest(const Goal &goal, PetscInt steps) const;
  Real leastSteps(const Goal &goal, const SolveStatus &now) const;
  int  widthUnderOwnTest(PetscInt steps) const;

  const SolveHistory &history_;
  const Progress     &progress_;
  bool                adaptive_;
  Forecast            forecast_;
  Real                lowestRho_  = PETSC_MAX_REAL; // of the steps since the latest one that was measured
  PetscInt            measuredAt_ = 0;
  Step                first_{};
  Real                ritzPace_ = PETSC_MAX_REAL;
  int                 tests_    = 0;  // of the norm alone, after a block
  PetscInt            end_      = -1; // the step at which the latest block was meant to end the solve
};

} // namespace sstepcg
