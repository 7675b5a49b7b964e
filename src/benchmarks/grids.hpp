// Problems on a cube of size^3 points, on a 3D process grid. Varying coefficients are rough, from 1 to 100.
#pragma once

#include <petscmat.h>

namespace harness {

enum class Boundary {
  kEliminated, // Dirichlet values outside the cube
  kNeumann,    // with the null space attached
  kRows        // the outer points have rows of the identity, times the usual diagonal, and their columns are left in
};

// Poisson's equation with a stencil of 7 or 27 points. Constant coefficients give the paper's matrix.
PetscErrorCode createPoisson(MPI_Comm comm, int points, PetscInt size, bool varying, Mat *A, Boundary boundary = Boundary::kEliminated);

// The same equation on one cube for each rank, which meets its neighbours in the ring of ranks on all six faces, as the boxes of a large
// run do. Whatever crosses a face enters the other cube at the opposite one. The first plane of each is held in place.
PetscErrorCode createBoxes(MPI_Comm comm, int points, PetscInt size, Mat *A);

// Linear elasticity on trilinear hexahedra, clamped on one face, with the rigid body modes as its near null space
PetscErrorCode createElasticity(MPI_Comm comm, PetscInt size, bool varying, Mat *A);

} // namespace harness
