// The matrices of the benchmarks and the tests.
#pragma once

#include "grids.hpp"

#include <vector>

namespace harness {

struct Entry {
  PetscInt    row, column;
  PetscScalar value;
};

// The sum of the entries, of which every rank lists its own rows at least. `rows` is this rank's share, or PETSC_DECIDE.
PetscErrorCode assemble(MPI_Comm comm, PetscInt rows, PetscInt size, const std::vector<Entry> &entries, Mat *A, PetscInt blockSize = 1);

// A coordinate Matrix Market file, gzipped or not, or a PETSc binary file. Gives null for a complex
// matrix in a real build.
PetscErrorCode loadMatrix(MPI_Comm comm, const char *path, Mat *A);

// A PETSc binary file with the matrix of three displacements a node, and then the coordinates, which give it its rigid body modes
PetscErrorCode loadElasticity(MPI_Comm comm, const char *path, Mat *A);

// A PETSc binary file with the matrix of quadratic elements, and then the interpolation from linear ones, which is composed with the matrix
// under this name
constexpr const char *kInterpolation = "interpolation";
PetscErrorCode        loadQuadratic(MPI_Comm comm, const char *path, Mat *A);

// Diffusion on an unstructured graph of size^3 points, scattered in a cube, each with about 14 neighbours. Slanted planes cut it into a part
// for each rank, which is numbered in a banded order or at random. Several unknowns a point are coupled in dense blocks.
PetscErrorCode createMesh(MPI_Comm comm, PetscInt size, PetscInt unknowns, bool banded, Mat *A);

// Renumbers rows and columns alike, at random
PetscErrorCode shuffle(Mat *A);

// Replaces an AIJ matrix by the same in another format
PetscErrorCode convert(MatType type, Mat *A);

// A number in [0, 1) that depends on the key alone
double noise(unsigned long long key);

// Noise in [-0.5, 0.5) that does not depend on the number of ranks
PetscErrorCode fillWithNoise(Vec v, unsigned seed);

// A dense matrix of zeros, whose columns are vectors like the model
PetscErrorCode createColumns(Vec model, PetscInt count, Mat *block);

// |b - Ax| / |b|
PetscErrorCode relativeResidual(Mat A, Vec b, Vec x, PetscReal *residual);

} // namespace harness
