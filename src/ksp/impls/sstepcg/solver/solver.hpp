// One solve. solver.cpp has the method; start.cpp its beginning and its end, and what starts it again.
#pragma once

#include "controller.hpp"

namespace sstepcg {

class Solver {
public:
  // The settings are this solve's own.
  Solver(System &system, Settings &settings, Context &context)
      : system_(system), reducer_(system.reducer), settings_(settings), context_(context), backend_(context.backend),
        monitor_(system, settings, context.backend, context.record), control_(system, settings, state_, monitor_, context)
  {
  }

  PetscErrorCode run();

private:
  // solver.cpp
  PetscErrorCode takeBlock(const Agreed<NextAction> &next);
  PetscErrorCode applyBlock(int width);
  PetscErrorCode measure(const Agreed<NextAction> &next);
  PetscErrorCode takePlainStep();
  PetscErrorCode acceptRho(Scalar rho);
  PetscErrorCode reviewResidual();

  // reduce.cpp: the back end's products, and all that rides with them. If they are not `valid`, the loop plans again.
  const Sums    &layOutSums(int products, int width);
  PetscErrorCode reduce(Shape shape, bool hasZ, bool *valid);

  // start.cpp
  PetscErrorCode start();
  PetscErrorCode startVectors(bool zeroSolution);
  PetscErrorCode restart(bool zeroSolution);
  PetscErrorCode followNewOperators();
  PetscErrorCode shrink();
  PetscErrorCode replaceResidual();
  PetscErrorCode startAfresh();
  PetscErrorCode tryDirichletRows();
  PetscErrorCode meetAsymmetry(Screening screening);
  PetscErrorCode contradictsTest(bool *contradicts);
  PetscErrorCode finish();

  System                   &system_;
  Reducer                  &reducer_;
  Settings                 &settings_;
  Context                  &context_;
  std::unique_ptr<Backend> &backend_;

  CGState    state_;
  Monitor    monitor_;
  Controller control_;
  Block      block_;

  std::vector<Scalar> buffer_;
  Sums                sums_{};
  Real                firstSquare_ = 0; // of the first residual's 2-norm, if that is not b

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
