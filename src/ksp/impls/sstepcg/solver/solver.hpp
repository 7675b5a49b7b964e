// One solve. solver.cpp has the method; start.cpp its beginning and its end, and what starts it again; audit.cpp the checks of its residual and its result.
#pragma once

#include "control/gap.hpp"
#include "controller.hpp"

#include <optional>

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
  PetscErrorCode applyBlock(int width, bool closing);
  PetscErrorCode measure(const Agreed<NextAction> &next);
  PetscErrorCode takePlainStep(bool closing);
  PetscErrorCode acceptRho(Scalar rho);

  // reduce.cpp: the back end's products, and all that rides with them. If they are not `valid`, the loop plans again.
  const Sums    &layOutSums(int products, int width);
  PetscErrorCode reduce(Shape shape, bool hasZ, bool *valid);

  // start.cpp
  PetscErrorCode start();
  PetscErrorCode measureLoad();
  PetscErrorCode measureTestedLoad(Scalar *square);
  PetscErrorCode startVectors(bool zeroSolution);
  PetscErrorCode restart(bool zeroSolution);
  PetscErrorCode keepGuess();
  PetscErrorCode repeatAsKSPCG();
  PetscErrorCode takeNewOperators();
  PetscErrorCode shrink();
  PetscErrorCode replaceResidual();
  PetscErrorCode startAfresh();
  PetscErrorCode tryDirichletRows();
  PetscErrorCode meetAsymmetry(bool dropDirections);
  PetscErrorCode finish();

  // audit.cpp
  void           recordDescent();
  PetscErrorCode auditResidual(bool closing);
  PetscErrorCode auditNullPart();
  PetscErrorCode auditSuccess();
  PetscErrorCode auditFailure();
  PetscErrorCode auditSecondAttempt();
  bool           brokeDown() const;
  bool           stalls(const Step &step) const;
  bool           mayRepeat() const;
  bool           repeatsFailures() const { return settings_.adaptive && settings_.replace && !settings_.hasRegion(); }
  PetscErrorCode cleanResidual();
  PetscErrorCode removeNullPart(std::vector<Scalar> &components);
  PetscErrorCode measureNullPart(bool actual, std::vector<Scalar> &components, Gap *part);
  PetscErrorCode measureRounding(const Gap &gap, PetscInt steps);
  PetscErrorCode checkTestedNorm(const Gap &gap, bool *understated);
  PetscErrorCode resumeFromTrueResidual(const Gap &gap);
  PetscErrorCode contradictsInNaturalNorm(bool *contradicts);

  struct Audit {
    // Of a measurement on the way
    enum Stage {
      kIdle,
      kRiding, // the squares are this rank's shares, and wait for a reduction
      kArrived
    };

    bool        needed = false; // the solve has done something that KSPCG does not
    Stage       stage  = kIdle;
    GapSquares  squares{};
    Real        headroom = 0; // of the residual that they belong to
    Real        rounding = 0; // what rounding x leaves in b - Ax, as it was last measured
    int         restarts = 0; // after a success that was withdrawn
    GapSchedule schedule;
    Descent     course;                        // of the whole solve
    Descent     unclean;                       // since the null space was last taken from r
    Real        shortestStep = PETSC_MAX_REAL; // the least alpha seen before a breakdown would count as late

    std::vector<Scalar> nullProducts; // N'DN, once the back end has found D
  };

  // How an attempt ended that has been repeated under a test of the program's own
  struct Attempt {
    OwnedVec           x;
    KSPConvergedReason reason;
    Real               norm, objective;
  };

  System                   &system_;
  Reducer                  &reducer_;
  Settings                 &settings_;
  Context                  &context_;
  std::unique_ptr<Backend> &backend_;

  CGState    state_;
  Monitor    monitor_;
  Controller control_;
  Block      block_;
  Audit      audit_;

  std::optional<Attempt> firstAttempt_;

  std::vector<Scalar>   buffer_;
  Sums                  sums_{};
  std::optional<Scalar> load_;            // this rank's share of b'b
  Real                  firstSquare_ = 0; // of the first residual's 2-norm, if that is not b
  std::optional<Scalar> testedLoad_;      // and of its square in the tested norm
  bool                  guessKept_ = false;

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
