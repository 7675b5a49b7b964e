// The linear system of one solve, as the back ends see it.
#pragma once

#include "settings.hpp"
#include "support.hpp"

namespace sstepcg {

struct System {
  KSP     ksp            = nullptr;
  Mat     A              = nullptr;
  Counts *counts         = nullptr;
  bool    identityPC     = false; // M is the identity, so zp is z
  bool    hasNullSpace   = false;
  bool    deferNullSpace = false; // the block loop removes the null space, not precondition()

  Vec x() const { return ksp->vec_sol; }
  Vec b() const { return ksp->vec_rhs; }

  PetscErrorCode multiply(Vec in, Vec out) const
  {
    ++(*counts)[KSP_SSTEPCG_COUNT_MATMULTS];
    return KSP_MatMult(ksp, A, in, out);
  }

  PetscErrorCode precondition(Vec in, Vec out) const
  {
    if (!identityPC) ++(*counts)[KSP_SSTEPCG_COUNT_PCAPPLIES];
    if (!deferNullSpace) return KSP_PCApply(ksp, in, out);
    return ksp->transpose_solve ? PCApplyTranspose(ksp->pc, in, out) : PCApply(ksp->pc, in, out);
  }
};

// This rank's share of y[i]' x, for any vector type
PetscErrorCode localDots(Vec x, int count, const Vec y[], Scalar *result);

} // namespace sstepcg
