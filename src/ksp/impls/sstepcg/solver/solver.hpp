// One solve. solver.cpp has the method; start.cpp its beginning and its end, and what starts it again; audit.cpp the checks of its residual and its result.
#pragma once

#include "control/gap.hpp"
#include "controller.hpp"

#include <optional>

namespace sstepcg {

class Solver {
public:
  // The settings are this solve's own.
  Solver(System &system, Settings &settings, Context &context, SolveMemory &memory)
      : system_(system), reducer_(system.reducer), settings_(settings), context_(context), memory_(memory), backend_(memory.backend),
        monitor_(system, settings, memory.backend, memory.record), control_(system, settings, state_, monitor_, memory)
  {
  }

  // A solve is these three in turn. In a batch, proceed() returns when the solve has to wait, and is called again after the wait.
  PetscErrorCode start();
  PetscErrorCode proceed();
  PetscErrorCode finish();

  // For a batch, whose solves share the selector. One starts it, once all have started. Whenever all wait for their turn, one lets it
  // choose for their actions together, and its next reduction carries the selector's votes.
  PetscErrorCode    beginSelection() { return backend_->beginSelection(settings_); }
  const NextAction &next() const { return *next_; }
  PetscErrorCode    chooseForAll(const NextAction &all);

private:
  // What comes after a call that may wait for the rest of a batch
  template <class Work>
  PetscErrorCode then(const Work &work)
  {
    return system_.agenda.then(work);
  }
  bool shared() const { return system_.agenda.shared; }

  // solver.cpp
  PetscErrorCode act();
  PetscErrorCode chooseOperators();
  PetscErrorCode takeBlock();
  PetscErrorCode useBlock(Shape shape);
  PetscErrorCode applyBlock(int width, bool closing);
  PetscErrorCode measure();
  PetscErrorCode useAnswers(const Query &query, bool withLoad);
  PetscErrorCode takePlainStep(bool closing);
  PetscErrorCode endPlainStep(Scalar beta, bool closing);
  PetscErrorCode acceptRho(Scalar rho);

  // reduce.cpp: the back end's products, and all that rides with them. If they are valid it calls `use`, and else the loop plans again.
  const Sums &layOutSums(int products, int width);
  template <class Use>
  PetscErrorCode reduce(Shape shape, bool hasZ, const Use &use)
  {
    PetscFunctionBegin;
    PetscCall(then([this] { return askReduction(); }));
    PetscCall(then([=]() -> PetscErrorCode {
      bool valid;

      PetscFunctionBegin;
      PetscCall(takeReduction(shape, hasZ, &valid));
      if (valid) PetscCall(use());
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscErrorCode askReduction();
  PetscErrorCode takeReduction(Shape shape, bool hasZ, bool *valid);

  // start.cpp
  PetscErrorCode settleMemory();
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

  // audit.cpp
  void           recordDescent();
  PetscErrorCode auditResidual(bool closing);
  PetscErrorCode auditNullPart();
  PetscErrorCode auditSuccess();
  PetscErrorCode judgeSuccess();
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

    struct {
      GapSquares squares;
      Scalar     load;
    } last{}; // the sums for a success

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
  SolveMemory              &memory_;
  std::unique_ptr<Backend> &backend_;

  CGState    state_;
  Monitor    monitor_;
  Controller control_;
  Block      block_;
  Audit      audit_;

  std::optional<Attempt> firstAttempt_;

  Agreed<NextAction>    next_;
  bool                  carriesVotes_ = false;
  Agreed<Votes>         votes_;
  Scalar                curvature_ = 0;
  std::vector<Scalar>   buffer_;
  Sums                  sums_{};
  std::optional<Scalar> load_;               // this rank's share of b'b
  Real                  firstSquare_ = 0;    // of the first residual's 2-norm, if that is not b
  std::optional<Scalar> testedLoad_;         // and of its square in the tested norm
  OwnedVec              preconditionedLoad_; // for that
  bool                  guessKept_ = false;

  // For the tuner: the previous block's size, end and times
  int            timedWidth_    = 0;
  PetscLogDouble lastReduction_ = 0, built_ = 0;
  Tuner::Times   times_{0, 0};
};

} // namespace sstepcg
