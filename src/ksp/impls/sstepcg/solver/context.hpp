// The data of a KSPSSTEPCG object, and the functions of its type.
#pragma once

#include "backends/backend.hpp"
#include "control/history.hpp"
#include "control/interval.hpp"
#include "control/tuner.hpp"
#include "dense/lanczos.hpp"
#include "nullspace.hpp"
#include "summary.hpp"

#include <deque>
#include <tuple>

namespace sstepcg {

// The matrices and the preconditioner of a solve. The states may differ between ranks.
struct OperatorKey {
  std::array<PetscObjectId, 3>    ids{};
  std::array<PetscObjectState, 2> states{};

  static PetscErrorCode of(PC pc, OperatorKey *key);
};

// What the solves so far have shown of the operators
struct Findings {
  // Whether rows that have only their diagonal entry are what makes them unsymmetric
  enum class Dirichlet {
    kUnknown,
    kSolved,
    kNotTheCause
  };

  OperatorKey                                 key;
  std::tuple<KSPSStepCGEstimator, Real, Real> source{}; // the settings that the interval came from
  Interval                                    interval;
  bool                                        unsymmetric = false; // until blocks show otherwise
  int       inexactWait = 0;     // the latest wait in solves, if the products leave a gap that rounding does not explain
  int       plainSolves = 0;     // to pass before either of those is put to the test again
  bool      watched     = false; // by a callback, after which PETSc's usual test takes the norm of b itself
  Dirichlet dirichlet   = Dirichlet::kUnknown;
};

// What the latest solve reports
struct SolveRecord {
  Lanczos     lanczos;
  Counts      counts{};
  Real        objective           = 0; // or NaN, where it would have cost a reduction that nobody asked for
  const char *shortenedBecause    = nullptr;
  bool        intervalReplaced    = false;
  int         chosenS             = 0;     // or 0, if it was not the solver's to choose
  bool        lean                = false; // every step was a plain one, by choice
  bool        multilevel          = false;
  bool        rowsSolved          = false; // Dirichlet rows, before the others
  bool        residualCheckFailed = false; // b - Ax contradicted the test
  bool        nonFinite           = false; // the work vectors may hold NaNs

  void start(bool eigenvalues, PetscInt steps)
  {
    lanczos.start(eigenvalues, steps);
    counts           = {};
    shortenedBecause = nullptr;
    intervalReplaced = rowsSolved = residualCheckFailed = nonFinite = false;
  }
};

// What one solve leaves for the next in its place. A KSP has one, and one more for each further solve of a batch.
struct SolveMemory {
  std::unique_ptr<Backend> backend;             // with the work vectors
  int                      affordableS = kMaxS; // that all ranks have the memory for
  NullSpace                nullSpace;
  Findings                 findings;
  SolveHistory             history;
  Tuner                    tuner;
  SolveRecord              record;

  void learnFrom(const SolveMemory &other)
  {
    affordableS = other.affordableS;
    findings    = other.findings;
    history     = other.history;
    nullSpace.learnFrom(other.nullSpace);
  }
};

// What one call of KSPMatSolve() leaves for the next
struct ColumnMemory {
  std::vector<OwnedVec> copies;                            // of the b and the x of each solve of a batch
  std::uintptr_t        next    = 0;                       // the address in X where the next part would begin, if one may follow
  KSPConvergedReason    failure = KSP_CONVERGED_ITERATING; // the first among the columns so far
};

struct Context : SolveMemory {
  Context()                           = default;
  Context(const Context &)            = delete;
  Context &operator=(const Context &) = delete;
  ~Context() { dropVectors(); }

  // The setters write nothing else, and a solve works from a copy: so a callback may call them.
  Settings          settings;
  OwnedViewer       gramViewer;
  PetscViewerFormat gramFormat = PETSC_VIEWER_DEFAULT;

  // What else one solve leaves for the next
  OwnedVec                model;     // of the work vectors, unless any x will do
  Selector                selector;  // with the native operators
  Real                    nodes = 0; // that the ranks run on, once they have been counted
  std::deque<SolveMemory> others;
  ColumnMemory            columns;

  Summary summary;

  // With the native operators, to which the back ends refer
  void dropVectors()
  {
    others.clear();
    backend.reset();
    selector = {};
  }

  // After this, the next solve takes the decisions of a new KSP's first. Whatever a solve learns must be cleared here.
  void forget()
  {
    affordableS = kMaxS;
    nullSpace   = {};
    findings    = {};
    history     = {};
    tuner       = {};
    selector.forget();
  }
};

inline Context &context(KSP ksp)
{
  return *static_cast<Context *>(ksp->data);
}

PetscErrorCode registerReplacement();
PetscErrorCode KSPCreate_SStepCG(KSP ksp);
PetscErrorCode KSPSolve_SStepCG(KSP ksp);
PetscErrorCode KSPMatSolve_SStepCG(KSP ksp, Mat B, Mat X);
PetscErrorCode KSPSetFromOptions_SStepCG(KSP ksp, OptionItems PetscOptionsObject);
PetscErrorCode KSPView_SStepCG(KSP ksp, PetscViewer viewer);

// The name of the composed method through which the public functions reach the Context
constexpr const char *kContextMethod = "KSPSStepCGGetContext_C";

} // namespace sstepcg
