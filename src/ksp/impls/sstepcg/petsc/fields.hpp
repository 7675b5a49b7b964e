// What KSPSolve() keeps in a KSP and does around a solve, for solves that do not come through it.
#pragma once

#include "private.hpp"

#include <functional>

namespace sstepcg {

// The fields of a KSP that belong to one solve
struct SolveFields {
  Vec                b = nullptr, x = nullptr;
  PetscBool          guessZero = PETSC_TRUE;
  PetscInt           its       = 0;
  PetscReal          rnorm = 0, rnorm0 = 0, ttol = 0;
  KSPConvergedReason reason = KSP_CONVERGED_ITERATING;

  static SolveFields of(KSP ksp)
  {
    return {ksp->vec_rhs, ksp->vec_sol, ksp->guess_zero, ksp->its, ksp->rnorm, ksp->rnorm0, ksp->ttol, ksp->reason};
  }

  // While one lives, the KSP has these fields in the place of its own.
  class Lent {
  public:
    Lent(SolveFields &fields, KSP ksp) : fields_(fields), ksp_(ksp) { fields_.swapWith(ksp_); }
    Lent(const Lent &)            = delete;
    Lent &operator=(const Lent &) = delete;
    ~Lent() { fields_.swapWith(ksp_); }

  private:
    SolveFields &fields_;
    KSP          ksp_;
  };

private:
  void swapWith(KSP ksp);
};

// Whether KSPMatSolve() heeds KSPSetErrorIfNotConverged() for a type that has a solve of its own
constexpr bool kMatSolveRaisesErrors = PETSC_VERSION_GE(3, 20, 0);

// Makes the KSP ready to take the columns of KSPMatSolve() as solves of their own. Says whether, on this rank, they need anything of
// KSPSolve() but a guess and the removal of a null space from b.
PetscErrorCode prepareColumns(KSP ksp, bool *needsKSPSolve);

// Lends a column of each of two dense matrices, and takes them back even after an error
PetscErrorCode withColumn(Mat B, Mat X, PetscInt index, const std::function<PetscErrorCode(Vec b, Vec x)> &use);

// KSPSolve() or KSPSolveTranspose() on each column, whichever the call of the type's own solve stands for. `after` follows each.
PetscErrorCode solveColumns(KSP ksp, Mat B, Mat X, PetscInt first, PetscInt end, const std::function<void(PetscInt)> &after);

// Gives the KSP the b and the x that it shows after a solve
PetscErrorCode leaveVectors(KSP ksp, Vec b, Vec x);

// The null space that KSPSolve() removes from b, or null
PetscErrorCode getLoadNullSpace(KSP ksp, MatNullSpace *space);

} // namespace sstepcg
