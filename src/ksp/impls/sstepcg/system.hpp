// The linear system of one solve, through PETSc's own operations.
#pragma once

#include "settings.hpp"
#include "support.hpp"
#include "traps.hpp"

#include <vector>

namespace sstepcg {

struct System {
  KSP     ksp            = nullptr;
  Mat     A              = nullptr;
  Counts *counts         = nullptr;
  bool    identityPC     = false; // M is the identity, so zp is z
  bool    opaque         = false; // A is a shell, which a callback can change unseen
  bool    hasNullSpace   = false;
  bool    deferNullSpace = false; // the block loop removes the null space, not precondition()

  std::vector<Vec>      nullVectors;        // orthonormal; none unless they are deferred
  std::vector<PetscInt> solvedRows;         // local Dirichlet rows, whose residual is zero
  bool                  rowsSolved = false; // on some rank
  HeldTraps             traps;

  Vec x() const { return ksp->vec_sol; }
  Vec b() const { return ksp->vec_rhs; }
  int nullCount() const { return static_cast<int>(nullVectors.size()); }

  // KSPCG reduces among the ranks of its vectors, which need not be the KSP's.
  MPI_Comm comm() const { return PetscObjectComm(object(x())); }

  PetscErrorCode multiply(Vec in, Vec out) const;
  PetscErrorCode precondition(Vec in, Vec out) const;

  // r = b - Ax
  PetscErrorCode residual(Vec solution, Vec r) const;

  // Sums over the ranks: the one call of MPI_Allreduce()
  PetscErrorCode reduce(Real *sums, int count) const;
};

// This rank's share of y[i]' x, for any vector type
PetscErrorCode localDots(Vec x, int count, const Vec y[], Scalar *result);

// Numbers of size 0.5 to 1.5 and of either sign, which depend on the seed and the row alone. VecSetRandom() would
// read the program's options, and reset the generator that its own random numbers come from.
PetscErrorCode fillWithNoise(Vec vector, unsigned seed);

// Zeros these local entries
PetscErrorCode zeroEntries(Vec vector, const std::vector<PetscInt> &rows);

} // namespace sstepcg
