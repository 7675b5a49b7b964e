// The selector owns a KSP's native operators, on the host or on a device, and decides when to build, use and drop them. It decides on
// Agreed values alone. docs/architecture.md draws its states.
#pragma once

#include "algorithms/algorithms.hpp"
#include "control/policy.hpp"
#include "control/settings.hpp"
#include "petsc/inspection.hpp"
#include "verify.hpp"

#include <optional>
#include <string>

namespace sstepcg {

// What one rank has found, and after a reduction the sums over all ranks. Most are votes of 0 or 1.
struct Votes {
  // From an inspection: what differs from the operators that are held; and whether anything differs from the inspection before
  Real newPattern = 0, newValues = 0, newPreconditioner = 0, preconditionerValues = 0, changed = 0;
  Real ownProduct = 0, unknownPreconditioner = 0, communicates = 0, needsVerification = 0;
  Real opaqueMatrix = 0;                      // only PETSc can multiply by A, so that only the preconditioner can be native
  Real newPurpose   = 0;                      // the preconditioner wants the matrix in another order, or for another series
  Real reorders = 0, entries = 0, effort = 0; // the last two are divided by the number of ranks

  // From an inspection while no copy of the matrix is held. The last two count what exceeds a limit, and are negative within it.
  Real noRoom = 0, misfit = 0;
  Real padding = 0, excessGhostEntries = 0;

  // From a load, and from the comparison with PETSc's operators
  Real analysed = 0, incomplete = 0, unloaded = 0, excessBytes = 0, narrow = 0; // the last: there is no room for a batch
  Real wrongProduct = 0, wrongPreconditioner = 0;

  // The time to build the latest block; and for the tuner, that of the whole block before it, and of its reduction
  Real buildSeconds = 0, cycleSeconds = 0, reducingSeconds = 0;
};

// A preconditioner's description, and the operator that refers to it
struct DescribedOperator {
  // Collective
  static PetscErrorCode read(Executor &executor, Inspection &inspection, std::unique_ptr<DescribedOperator> &result);

  describe::Preconditioner  description;
  std::unique_ptr<Operator> root;
};

// The native operators for A and inv(M) on one executor. They report what they find and do what they are told, and decide nothing.
class NativeOperators {
public:
  NativeOperators()                                   = default;
  NativeOperators(const NativeOperators &)            = delete;
  NativeOperators &operator=(const NativeOperators &) = delete;
  virtual ~NativeOperators()                          = default;

  // Why none can serve this solve, judged by types alone; or null. And what they would cost, with the preconditioner's or without.
  virtual PetscErrorCode begin(const System &system, const Settings &settings, const char **obstacle) = 0;
  virtual Costs          costs(bool preconditioner) const                                             = 0;

  // Whether their blocks are to be timed against PETSc's operators. The bits of a solve may then differ from run to run.
  virtual bool keepsClock() const { return false; }

  // Whether an inspection reports new values. If it does not, nothing shows that those from an earlier solve equal new ones.
  virtual bool noticesNewValues() const { return true; }

  // These are collective. The last is called if every rank has loaded, or if it needs no other rank.
  virtual PetscErrorCode inspect(Votes &votes)                                                                       = 0;
  virtual PetscErrorCode load(const Agreed<Votes> &found, bool preconditioner, Votes &votes)                         = 0;
  virtual bool           verifiesAlone(const Agreed<Votes> &found, bool preconditioner) const                        = 0;
  virtual PetscErrorCode verify(const Agreed<Votes> &found, bool preconditioner, const Sample &sample, Votes &votes) = 0;

  virtual void verified() {} // no more comparisons follow

  // For a preconditioner that is held, as Operator::expect() is
  virtual PetscErrorCode expect(Real /* applications */) { return PETSC_SUCCESS; }

  // Why the latest inspection found no native operator of the preconditioner on this rank, or null
  virtual const char *unknownBecause() const = 0;

  // Why PETSc's product serves beside a native preconditioner, or null if the matrix is native
  virtual const char *matrixObstacle() const = 0;

  // Says whether this rank could make room for that many vectors at once, which the next load takes away again
  virtual bool makeRoom(int breadth) = 0;

  // Collective, for operators in use. Several requests, for which the executor has been seated: either all apply inv(M), or none does.
  virtual PetscErrorCode serve(const std::vector<Request> &requests) = 0;
  virtual Executor      &executor()                                  = 0;

  virtual void        drop(bool matrix) = 0;
  virtual std::size_t bytes() const     = 0;

  // Gives up the native matrix for that reason, if the preconditioner can serve without it; and says whether it did
  virtual bool dropMatrixAlone(const char * /* reason */) { return false; }

  Real spared = 0;     // bytes of the cap on memory that a batch has taken
  bool single = false; // from the next inspection on, the preconditioner's matrices are to be kept as floats
};

// Collective. Applies PETSc's preconditioner to the residual, as the solve is about to anyway, and shows both; or else shows nothing.
using Sampler = std::function<PetscErrorCode(Sample *sample)>;

class Selector {
public:
  // Gives the KSP's native operators, which it first makes if it has none. They are of one type for as long as the selector lives.
  template <class T>
  T &natives()
  {
    if (!natives_) natives_ = std::make_unique<T>();
    return static_cast<T &>(*natives_);
  }

  // For a solve whose back end can use them, or cannot. None is in use until choose() has found it current.
  PetscErrorCode begin(const System &system, const Settings &settings, bool usable);

  // Between solves. The next then takes the decisions of a new selector. Operators that were built from nothing, and have not been loaded
  // since, are shelved: where that solve would build them, it takes them from the shelf if the operators are still the same.
  void forget();

  // Collective. It reduces once to check operators that are held, and once or twice to load them.
  PetscErrorCode choose(const Agreed<RemainingWork> &work, const Sampler &sampler = {});

  // Collective. A block has overflowed, and may have left NaNs in the preconditioner's work vectors, which the zeros that pad its rows
  // would hand on. PETSc's serves from the next choice on, and the next solve builds afresh; but a batch's other solves keep it.
  void overflowed()
  {
    if (shared_) clearWork();
    else if (compoundInUse()) dropAtNextSolve_ = spoiled_ = true;
  }

  // For a batch. The first is told of its solves, and of the bytes that those after the first take. The next two are collective: they let the
  // operators that are in use serve all at once, and serve some, of which either all apply inv(M) or none does. The last leaves nothing of them.
  void expectBatch(int solves, Real bytes)
  {
    wantedBreadth_ = 1 << bitsOf(solves);
    spared_        = bytes;
  }
  PetscErrorCode broaden();
  PetscErrorCode serve(const std::vector<Request> &requests);
  void           clearWork()
  {
    if (inUse()) natives_->executor().clearWork();
  }

  // Notes this rank's time for a block that made all its own applications
  void timed(int width, Real seconds);

  // A reduction of a block or a measure sums these, if there are any. All ranks answer alike.
  bool           hasVotes() const { return state_ == State::kInspected || keepsClock(); }
  const Votes   &votes() const { return votes_; }
  PetscErrorCode tally(const Agreed<Votes> &total);

  bool hasLooked() const { return state_ != State::kIdle && state_ != State::kRefused; } // and relies on what it saw
  bool inUse() const { return state_ == State::kInUse; }
  bool preconditionerInUse() const { return inUse() && preconditioner_; }
  bool compoundInUse() const { return preconditionerInUse() && !pointwise_; } // it may have work vectors, and call parts of PETSc's

  // Whether all ranks together may load parts that an inspection has already found. Any new set-up of PETSc's may destroy those. A rank
  // that loads alone leaves out what it knows to have changed.
  bool mayLoadTogether() const { return state_ == State::kStale && found_->communicates > 0 && found_->unknownPreconditioner == 0; }

  // For the user: why the native operators are in use or not, and why the preconditioner's is not; and their size
  const char *reason() const { return reason_; }
  const char *preconditionerReason() const { return preconditionerReason_; }
  bool        served() const { return inUse() || state_ == State::kCompared; }
  bool        preconditionerServed() const { return served() && preconditioner_; }
  const char *storage() const; // of a preconditioner that is served, if floats were asked for; or null
  std::size_t bytes() const { return natives_ ? natives_->bytes() : 0; }

  // Why the latest solve ended with PETSc's matrix, and with PETSc's preconditioner; null for one that was native
  const char *whyNoMatrix() const { return served() ? natives_->matrixObstacle() : reason_; }
  const char *whyNoPreconditioner() const
  {
    if (preconditionerServed()) return nullptr;
    return state_ == State::kRefused || !*preconditionerReason_ ? reason_ : preconditionerReason_;
  }

private:
  enum class State {
    kIdle,      // nothing is known of this solve's operators
    kInspected, // the votes wait for a reduction
    kStale,     // what is held is out of date, and loading does not pay yet
    kInUse,
    kCompared, // this block runs without them, for the stopwatch
    kRefused
  };

  // How the native operators were built from nothing
  struct Origin {
    Agreed<Votes>  found, outcome;
    bool           preconditioner;
    KSPSStepCGSIMD simd;
  };

  bool           keepsClock() const { return usable_ && !policy_.forced() && !reproducible_ && !shared_ && natives_->keepsClock(); }
  bool           matchesOrigin(const Votes &found) const;
  PetscErrorCode prepare(const Agreed<RemainingWork> &work, const Sampler &sampler);
  const char    *reasonToUse() const;
  PetscErrorCode checkShelf();
  PetscErrorCode look(const Agreed<RemainingWork> &work);
  PetscErrorCode review(const Agreed<Votes> &found);
  PetscErrorCode loadIfWorthwhile(const Agreed<RemainingWork> &work, const Sampler &sampler);
  PetscErrorCode load(const Sample &sample);
  PetscErrorCode conclude(const Agreed<Votes> &outcome);
  PetscErrorCode enter(State state, const char *reason);
  void           drop();

  // What lasts from solve to solve
  std::unique_ptr<NativeOperators> natives_;
  Policy                           policy_;
  Stopwatch                        stopwatch_;
  bool                             held_ = false, preconditionerHeld_ = false, dropAtNextSolve_ = false;
  bool                             floatsFailed_ = false;                                 // they changed the preconditioner too much
  const char                      *failure_ = nullptr, *preconditionerFailure_ = nullptr; // of the latest attempt

  int  breadth_ = 1, soughtBreadth_ = 1, wantedBreadth_ = 1; // that all ranks have room for, that was last tried, and of the batch
  Real spared_       = 0;
  Real applications_ = 0; // of the preconditioner since its load, about

  std::optional<Origin> origin_;          // while the native operators are as they were built, and no inspection has seen a change
  bool                  shelved_ = false; // they exist, and do not count as held

  // The state of a solve
  const System  *system_       = nullptr;
  KSPSStepCGSIMD simd_         = KSP_SSTEPCG_SIMD_AUTO;
  bool           reproducible_ = false, usable_ = false, insists_ = false, wantsFloats_ = false, shared_ = false;
  bool           pointwise_ = false, spoiled_ = false; // of the preconditioner
  State          state_ = State::kRefused;
  Votes          votes_;
  Agreed<Votes>  found_;
  bool           preconditioner_ = false; // its native operator is wanted, and then in use
  int            timedWidth_     = 0;
  const char    *reason_ = "nothing has been solved", *preconditionerReason_ = "";
};

} // namespace sstepcg
