// The data of a KSPSSTEPCG object, and the functions of its type.
#pragma once

#include "backends/backend.hpp"
#include "control/experience.hpp"
#include "control/interval.hpp"
#include "control/tuner.hpp"
#include "dense/lanczos.hpp"
#include "nullspace.hpp"

namespace sstepcg {

// The matrices and the preconditioner of a solve
struct OperatorKey {
  std::array<PetscObjectId, 3>    ids{};
  std::array<PetscObjectState, 2> states{};

  static PetscErrorCode of(PC pc, OperatorKey *key);
};

struct Context {
  // Whether rows that have only their diagonal entry are what makes the operators unsymmetric
  enum class Dirichlet {
    kUnknown,
    kSolved,
    kInnocent
  };

  Settings          settings;
  OwnedViewer       gramViewer;
  PetscViewerFormat gramFormat = PETSC_VIEWER_DEFAULT;

  // What the functions of KSPCG set
  bool complexSymmetric = false; // a solve refuses it
  Real radius = 0, objectiveTarget = 0;

  // What one solve leaves for the next
  std::unique_ptr<Backend> backend;
  NullSpace                nullSpace;
  Interval                 interval;
  OperatorKey              operatorKey;
  Experience               experience;
  Tuner                    tuner;
  bool                     spoilt      = false; // the work vectors may hold NaNs
  bool                     unsymmetric = false; // as the latest solve with this operator found it
  Dirichlet                dirichlet   = Dirichlet::kUnknown;
  std::vector<Scalar>      reduction;

  // The record of the latest solve
  Lanczos     lanczos;
  Counts      counts{};
  Real        objective        = 0; // or NaN, where it would have cost a reduction that nobody asked for
  const char *shortenedBecause = nullptr;
  bool        intervalMended   = false;
  bool        rowsSolved       = false; // Dirichlet rows, before the others
  bool        belied           = false; // b - Ax contradicted the test

  void startRecord(bool eigenvalues, PetscInt steps)
  {
    lanczos.start(eigenvalues, steps);
    counts           = {};
    shortenedBecause = nullptr;
    intervalMended = rowsSolved = belied = false;
  }

  void forgetOperator()
  {
    operatorKey = {};
    interval    = {};
    dirichlet   = Dirichlet::kUnknown;
    unsymmetric = false;
  }
};

inline Context &context(KSP ksp)
{
  return *static_cast<Context *>(ksp->data);
}

PetscErrorCode KSPCreate_SStepCG(KSP ksp);
PetscErrorCode KSPSolve_SStepCG(KSP ksp);
PetscErrorCode KSPSetFromOptions_SStepCG(KSP ksp, OptionItems PetscOptionsObject);
PetscErrorCode KSPView_SStepCG(KSP ksp, PetscViewer viewer);

// The name of the composed method through which the public functions reach the Context
constexpr const char *kContextMethod = "KSPSStepCGGetContext_C";

} // namespace sstepcg
