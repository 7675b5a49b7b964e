// A preconditioner as a tree of plain data. The readers in petsc/pc/ make it, and algorithms/build.cpp turns it into operators. A node
// keeps the handles of PETSc's objects, so that PETSc can run whatever part an executor cannot.
//
// Operators keep references into the tree. Assigning a tree of the same structure to it gives them new numbers, and moves no node.
#pragma once

#include "costs.hpp"
#include "factors.hpp"

#include <variant>

namespace sstepcg::describe {

// A diagonal or block diagonal inv(M). It is read from the applications of `pc` to unit vectors; or else it is `weight` over the divisors.
struct Diagonal {
  static constexpr int kLargestBlock = 16;

  PC          pc               = nullptr;
  int         blockSize        = 1;
  bool        identity         = false;
  const Real *divisors         = nullptr;
  bool        divisorsOnDevice = false;
  Real        weight           = 1;
};

// A forward and a backward sweep over this rank's rows: incomplete factors, or symmetric SOR
struct Sweeps {
  std::function<PetscErrorCode(OpenFactors &factors)> open;               // it may throw std::bad_alloc
  bool                                                factorises = false; // open() computes the factors, and does not only show PETSc's

  // For SOR alone: its matrix and factor, and PETSc's own sweep from a guess in x, without the ghosts' columns
  Mat                                         relaxed      = nullptr;
  Real                                        omega        = 1;
  std::function<PetscErrorCode(Vec b, Vec x)> sweepLocally = nullptr;
};

struct Part;
struct Level;

// Solves on parts of the unknowns, and adds up the results: block Jacobi, additive Schwarz, a field split, or a composite of
// preconditioners that each take all the unknowns.
struct Schwarz {
  enum Order {
    kAdditive,
    kMultiplicative, // each part solves for the residual that those before it leave
    kSymmetric       // the same, and then backwards
  };

  const char       *partName = "blocks";
  std::vector<Part> parts;
  Order             order = kAdditive;
  Matrix            matrix;             // of the residuals between parts
  bool              collective = false; // each part spans all ranks, and does not belong to one

  // Whether parts have rows of other ranks; and if so, whether they read those rows' input, and add to their result
  bool overlaps = false, readsGhosts = false, addsToGhosts = false;
};

struct Multigrid {
  const char        *name = "the multigrid cycle";
  std::vector<Level> levels;           // from the coarsest
  int                repeats  = 1;     // cycles in an application
  bool               additive = false; // an application sums the levels' own smoothing
  MPI_Comm           comm     = MPI_COMM_NULL;
};

struct Preconditioner {
  PC          pc       = nullptr;
  const char *obstacle = nullptr; // why it has no kind
  Costs       costs{};

  std::variant<std::monostate, Diagonal, Sweeps, Schwarz, Multigrid> kind;

  PC outer = nullptr; // which is to learn of its failure
};

struct Part {
  Preconditioner preconditioner;
  Matrix         matrix;

  // Its rows are a set, or else run from a local row. Where `kept` is not null, only those rows' results count.
  IS       rows = nullptr, kept = nullptr;
  PetscInt first = 0;
  bool     whole = false; // it has all the unknowns of all ranks

  // The KSP around the preconditioner, if there is one, and the PC that is to learn of its failure
  KSP  solver         = nullptr;
  PC   outer          = nullptr;
  bool solverStandsIn = false; // it runs wherever the preconditioner is not native
  bool projects       = false; // it removes a null space
};

// From x, a smoother goes to x + sum of c(k) (inv(M) A - centre)^k w, where w = inv(M) (b - Ax).
//
// Undamped steps, each of which adds w to x, leave nothing of the old x in a Dirichlet row. CG can depend on those exact zeros, which the
// rounding of a sum of powers would spoil. So such steps are taken one by one, as PETSc takes them.
struct Polynomial {
  Real        centre = 1;
  Small<Real> c{};
  int         terms    = 0;
  bool        undamped = false; // it stands for as many such steps as it has terms
  bool        inPlace  = false; // and each is a sweep of the preconditioner's own, which replaces x
};

// hypre's hybrid Gauss-Seidel or Jacobi. Each colour of rows has one exchange of ghosts, whose values stay frozen for its sweeps.
struct Relaxation {
  enum Kind {
    kForward,
    kBackward,
    kSymmetric,
    kJacobi
  };

  Kind        kind     = kSymmetric;
  int         sweeps   = 1;
  const Real *divisors = nullptr; // in the place of the diagonal, as the l1 variants have them
  Real        weight   = 1;       // of Jacobi
};

// In two colours, the way down relaxes the rows whose marker is 1 and then those with -1, and the way up the reverse. Any other row, and
// one with nothing to divide by, is left as it is.
struct Relaxations {
  Relaxation                    down, up;
  Index                         entries = 0; // in this rank's own columns
  int                           colours = 0; // none if the level is not smoothed so
  std::function<int(Index row)> marker;
  bool galerkin = false; // the matrix is a product of others, and so is symmetric only to the rounding of long sums
};

// A level's smoother may be described in several ways. The first that an executor can run is taken.
struct Level {
  static constexpr Index kMostProbed = 256; // rows of a coarsest solve that is to be known by its results

  Matrix A;
  Matrix interpolation, restriction; // from the next coarser level, and the matrix whose transpose restricts to it
  int    visits      = 1;            // to the coarser level, for one correction
  int    corrections = 1;            // each followed by the smoothing of the way up

  Relaxations relaxations;

  // Polynomials for the way down and the way up, over one preconditioner or one for each; there is none if they do not apply
  Polynomial                  polynomials[2];
  std::vector<Preconditioner> inverses;
  std::optional<Matrix>       original; // PETSc's matrix, where A is hypre's copy of that

  // For the coarsest level: a preconditioner, or a direct solve on host arrays
  std::optional<Preconditioner>                             coarse;
  std::function<PetscErrorCode(const Scalar *b, Scalar *x)> eliminate;
  bool isFixed = false; // on the coarsest level: any change of its solve shows in the signature

  // PCMG's own solvers, residual and vectors
  PC  outer                                      = nullptr;
  KSP solvers[2]                                 = {};
  PetscErrorCode (*residual)(Mat, Vec, Vec, Vec) = nullptr;
  Vec b = nullptr, x = nullptr, r = nullptr;
};

} // namespace sstepcg::describe
