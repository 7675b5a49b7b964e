// The matrices of the benchmarks and the tests.
#pragma once

#include "grids.hpp"

#include <vector>

namespace harness {

struct Entry {
  PetscInt    row, column;
  PetscScalar value;
};

// The sum of the entries, which every rank lists in full. `rows` is this rank's share, or PETSC_DECIDE.
PetscErrorCode assemble(MPI_Comm comm, PetscInt rows, PetscInt size, const std::vector<Entry> &entries, Mat *A, PetscInt blockSize = 1);

// A coordinate Matrix Market file, gzipped or not, or a PETSc binary file. Gives null for a complex
// matrix in a real build.
PetscErrorCode loadMatrix(MPI_Comm comm, const char *path, Mat *A);

// Renumbers rows and columns alike, at random
PetscErrorCode shuffle(Mat *A);

// Replaces an AIJ matrix by the same in another format
PetscErrorCode convert(MatType type, Mat *A);

// A number in [0, 1) that depends on the key alone
double noise(unsigned long long key);

// Noise in [-0.5, 0.5) that does not depend on the number of ranks
PetscErrorCode fillWithNoise(Vec v, unsigned seed);

// |b - Ax| / |b|
PetscErrorCode relativeResidual(Mat A, Vec b, Vec x, PetscReal *residual);

} // namespace harness
