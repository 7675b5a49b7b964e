// The comparison of a native operator with PETSc's own operator. No scaling of the rows and columns, of A or of Pmat, changes its verdict.
#pragma once

#include "exec/operator.hpp"
#include "petsc/system.hpp"

namespace sstepcg {

// A product differs by the order of its sums alone. Triangular solves and coarse solves magnify rounding.
constexpr Real kProductTolerance = 1e3 * kEpsilon, kPreconditionerTolerance = 1e6 * kEpsilon;
// Floats leave a stiff part of a result no longer rigid. That is hard to see in the result, but A magnifies it, and a step adds it to the
// residual. So their results are compared by their images under A, where a change of this share costs CG nothing.
constexpr Real kRoundedTolerance = 1e-4;
// Enough rows that noise leaves none of their runs small
constexpr Index kRunRows = 32;
// The input of a native operator's first application to noise, over that of the second
constexpr Real kFirstInput = -2;

enum class Compared {
  kProduct,        // with MatMult()
  kPreconditioner, // with PCApply(), apart from a null space
  kRounded         // the same, for one that is kept in floats
};

constexpr Real toleranceOf(Compared what)
{
  return what == Compared::kProduct ? kProductTolerance : what == Compared::kRounded ? kRoundedTolerance : kPreconditionerTolerance;
}

// The arrays of a comparison, which are made before the ranks agree that they have the memory
struct VerificationSpace {
  AlignedArray<Real>   weight;
  AlignedArray<Scalar> in, out;

  void allocate(Index rows);
};

// A vector, and what PETSc's preconditioner has made of it; or none, for a comparison on noise
struct Sample {
  Vec in = nullptr, out = nullptr;
};

using Application = std::function<PetscErrorCode(const Scalar *in, Scalar *out)>;

// Collective, on the host. Says whether this rank's rows agree. A rank that could not load an operator that does not communicate gives no
// application, and then they do not.
PetscErrorCode verify(Compared what, const System &system, const Application &ours, const Space &space, const VerificationSpace &arrays,
                      const Sample &sample, bool *agrees);

// Multiplies both vectors by A
PetscErrorCode takeImages(const System &system, Vec one, Vec other);

// Sets a vector to the diagonal of the matrix that an operator is made from
PetscErrorCode getSourceDiagonal(Compared what, const System &system, Vec diagonal);

} // namespace sstepcg
