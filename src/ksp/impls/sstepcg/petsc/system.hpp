// The linear system of one solve, through PETSc's own operations.
#pragma once

#include "agenda.hpp"
#include "core/traps.hpp"
#include "private.hpp"

#include <vector>

namespace sstepcg {

struct System {
  System(KSP solver, Reducer &itsReducer, Counts &itsCounts, const HeldTraps *outer = nullptr)
      : ksp(solver), reducer(itsReducer), counts(itsCounts), traps(outer)
  {
  }

  KSP      ksp;
  Reducer &reducer;
  Counts  &counts;
  Mat      A              = nullptr;
  Vec      model          = nullptr; // of the vectors that the operators are given
  PetscInt order          = 0;       // the number of rows, on all ranks
  bool     identityPC     = false;   // M is the identity, so zp is z
  bool     opaque         = false;   // A is a shell, which a callback can change unseen
  bool     multilevel     = false;   // an application of inv(M) is a whole cycle
  Real     pace           = 0;       // that such a cycle usually has, as Costs gives it
  bool     hasNullSpace   = false;
  bool     deferNullSpace = false; // the block loop removes the null space, not precondition()

  std::vector<Vec>      nullVectors;        // orthonormal; none if only PETSc can remove the null space
  std::vector<PetscInt> solvedRows;         // local Dirichlet rows, whose residual is zero unless x has left them
  bool                  rowsSolved = false; // on some rank
  HeldTraps             traps;
  mutable Agenda        agenda;

  Vec x() const { return ksp->vec_sol; }
  Vec b() const { return ksp->vec_rhs; }
  int nullCount() const { return deferNullSpace ? static_cast<int>(nullVectors.size()) : 0; }

  // KSPCG reduces among the ranks of its vectors, which need not be the KSP's.
  MPI_Comm comm() const { return PetscObjectComm(object(x())); }

  Real rowsOfARank() const; // on average, so that all ranks know it

  PetscErrorCode multiply(Vec in, Vec out) const;
  PetscErrorCode precondition(Vec in, Vec out) const;

  // The same, and a reduction, in a way that may wait for the rest of a batch
  PetscErrorCode askProduct(Vec in, Vec out) const;
  PetscErrorCode askApplication(Vec in, Vec out) const;
  PetscErrorCode askSum(const Reducer::Terms &terms) const { return agenda.shared ? agenda.await(terms) : Reducer::reduce(&terms, 1); }
  PetscErrorCode askSum(Scalar *values, int count) const { return askSum(reducer.terms(values, count)); }

  // r = b - Ax
  PetscErrorCode residual(Vec solution, Vec r) const;
};

// Whether two vectors have one type and local size, and work in the same memory
bool sameKind(Vec one, Vec other);

// Whether a vector of a device's type works on the host. A duplicate of a vector that was bound to the
// CPU does so too, though VecBoundToCPU() denies it, and would never see what a kernel wrote.
bool worksOnHost(Vec vector);

// This rank's share of y[i]' x, for any vector type
PetscErrorCode localDots(Vec x, int count, const Vec y[], Scalar *result);

// Its share of the 1-norm, for a column of a dense matrix
PetscErrorCode localOneNorm(Vec x, Scalar *result);

// Numbers of size 0.5 to 1.5 and of either sign, which depend on the seed and the row alone. VecSetRandom() would
// read the program's options, and reset the generator that its own random numbers come from.
PetscErrorCode fillWithNoise(Vec vector, unsigned seed);

// Zeros these local entries
PetscErrorCode zeroEntries(Vec vector, const std::vector<PetscInt> &rows);

} // namespace sstepcg
