// What the solver's tests share. Tests assert on reduced values only, so that ranks stay together.
#pragma once

#include "petsc/private.hpp"
#include "problems.hpp"
#include "reductions.hpp"

#include <sstepcg.h>

#include <gmock/gmock.h>

#include <functional>
#include <string>

// A PETSc error that a test does not expect ends the run on all ranks.
#define OK(call) PetscCallAbort(PETSC_COMM_WORLD, call)

namespace test {

using harness::Entry;
using sstepcg::object;
using sstepcg::Owned;
using sstepcg::OwnedMat;
using sstepcg::OwnedVec;
using testing::AnyOf;
using testing::HasSubstr;

inline const char *const kNorms[] = {"preconditioned", "unpreconditioned", "natural"};
// PETSc's ICC of a complex Hermitian matrix is not Hermitian.
inline const char *const kIncomplete = PetscDefined(USE_COMPLEX) ? "bjacobi" : "bjacobi -sub_pc_type icc";

int rank();
int ranks();

// While it lives, these are the only options.
class Options {
public:
  explicit Options(const std::string &text);
  Options(const Options &)            = delete;
  Options &operator=(const Options &) = delete;
  ~Options();

private:
  Owned<PetscOptions, PetscOptionsDestroy> options_;
};

OwnedMat matrix(PetscInt size, const std::vector<Entry> &entries, PetscInt rows = PETSC_DECIDE, PetscInt blockSize = 1);
OwnedMat diagonal(const std::vector<PetscReal> &values, PetscInt rows = PETSC_DECIDE);
OwnedMat poisson(int points, PetscInt size, bool varying = true);
OwnedMat converted(Mat A, MatType type);
void     copyValues(Mat from, Mat to); // of the same pattern

// The five-point Laplacian on a square, with varying coefficients. With Dirichlet boundaries it is
// complex Hermitian in a complex build; with Neumann ones it annihilates the constants.
std::vector<Entry> laplaceEntries(PetscInt side, bool neumann = false);
OwnedMat           laplace(PetscInt side, bool neumann = false);

// A Laplacian's eigenvalues up to 1, and a few more up to `top`: rounding brings those back again and again, as in a structure.
OwnedMat withTail(PetscInt size, PetscInt count, PetscReal top);

// Fourth differences, with a stiffness that varies by that contrast, on a foundation of that stiffness
OwnedMat beam(PetscInt size, PetscReal contrast, PetscReal foundation);

// Each entry becomes a block, with 1 on its diagonal and `coupling` over its size elsewhere.
OwnedMat withBlocks(PetscInt nodes, const std::vector<Entry> &entries, PetscInt size, PetscReal coupling = 0.5);

OwnedVec  noise(Mat A, unsigned seed = 1);
OwnedVec  constant(Mat A, PetscScalar value);
OwnedVec  image(Mat A, Vec x);
PetscReal residual(Mat A, Vec b, Vec x);  // relative to b
PetscReal distance(Vec x, Vec reference); // relative to the reference

struct Result {
  KSPConvergedReason reason;
  PetscInt           steps;
  PetscReal          residual;   // of b - Ax, relative
  long               reductions; // through PMPI, of all that KSPSolve() does once the PC is set up
  OwnedVec           x;
};

// A KSP with rtol 1e-8 and Jacobi, unless the options say otherwise
class Solver {
public:
  Solver(const std::string &type, Mat A, const std::string &options = "", Mat P = nullptr);

     operator KSP() const { return ksp_; }
  PC pc() const;

  Result      solve(Vec b, Vec guess = nullptr) const;
  PetscInt    count(KSPSStepCGCount which) const;
  std::string view() const;

private:
  std::string            options_;
  Owned<KSP, KSPDestroy> ksp_;
};

inline Result solve(const std::string &type, Mat A, Vec b, const std::string &options = "")
{
  return Solver(type, A, options).solve(b);
}

// Both converged, in about cg's steps and to about its true residual
void expectLike(const Result &result, const Result &cg);
void expectLikeCG(Mat A, Vec b, const std::string &options = "");

// Makes the solver's PC a shell
using Apply = std::function<void(Vec in, Vec out)>;
void     useShellPC(const Solver &solver, Apply &apply);
OwnedMat shellMatrix(Mat like, Apply &apply);

// The message of the PETSc error that a call raises on this rank, or ""
std::string errorOf(const std::function<PetscErrorCode()> &call);

// What a call writes to a viewer, on every rank
std::string captured(const std::function<void(PetscViewer)> &write, MPI_Comm comm = PETSC_COMM_WORLD);

// The reductions that PETSc itself makes in that many applications of the preconditioner
long reductionsInPC(const Solver &solver, Vec b, PetscInt applications);

} // namespace test
