// The data of a KSPSSTEPCG object, and the functions of its type.
#pragma once

#include "backends/backend.hpp"
#include "control/interval.hpp"
#include "dense/lanczos.hpp"
#include "nullspace.hpp"

namespace sstepcg {

// The matrices and the preconditioner of a solve
struct OperatorKey {
  std::array<PetscObjectId, 3>    ids{};
  std::array<PetscObjectState, 2> states{};
};

struct Context {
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
  PetscInt                 previousSteps = -1;    // of the latest solve with this operator
  bool                     unsymmetric   = false; // as that solve found it
  std::vector<Scalar>      reduction;

  // The record of the latest solve
  Lanczos     lanczos;
  Counts      counts{};
  Real        objective        = 0; // or NaN, where it would have cost a reduction that nobody asked for
  const char *shortenedBecause = nullptr;
  bool        intervalMended   = false;

  void forgetOperator()
  {
    operatorKey   = {};
    interval      = {};
    previousSteps = -1;
    unsymmetric   = false;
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
