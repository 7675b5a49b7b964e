// One timed run of the benchmark: a new KSP, its set-up, and its solves.
#pragma once

#include "solvers.hpp"

namespace harness {

struct Series {
  PetscInt  solves  = 1;
  PetscInt  columns = 0; // if positive, each solve is a KSPMatSolve() of that many: b, and then noise
  PetscReal digits  = 0; // if positive, each solve starts from the last x, after a change in b of up to that many digits over the tolerance
  PetscReal latency = 0, messageLatency = 0;
  PetscBool ownTest = PETSC_FALSE, newValues = PETSC_FALSE, view = PETSC_FALSE, matrixFree = PETSC_FALSE;
  bool      hidden = false; // the matrix and Jacobi are in shells
};

struct Run {
  double             setUp = 0, solve = 0, megabytes = 0;
  PetscInt           steps = 0, products = 0;
  long               reductions = 0;
  PetscReal          residual   = 0;
  KSPConvergedReason reason     = KSP_CONVERGED_ITERATING;

  double seconds() const { return setUp + solve; }
};

// `kept` is as for createSolver().
PetscErrorCode timeRun(const Series &series, const std::string &solver, const std::string &pc, Mat A, Vec b, OwnedPC *kept, Run &run);

} // namespace harness
