#include "problems.hpp"

#include "core/support.hpp"

#include <petscdmda.h>

#include <algorithm>
#include <array>

namespace harness {
namespace {

using sstepcg::Owned;

PetscErrorCode createMatrix(MPI_Comm comm, PetscInt size, PetscInt unknowns, DMDAStencilType stencil, Mat *A, DMDALocalInfo *info)
{
  Owned<DM, DMDestroy> grid;

  PetscFunctionBeginUser;
  PetscCall(DMDACreate3d(comm, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, stencil, size, size, size, PETSC_DECIDE, PETSC_DECIDE,
                         PETSC_DECIDE, unknowns, 1, nullptr, nullptr, nullptr, grid.put()));
  PetscCall(DMSetFromOptions(grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMSetMatrixPreallocateOnly(grid, PETSC_TRUE));
  PetscCall(DMCreateMatrix(grid, A));
  PetscCall(MatSetOption(*A, MAT_SORTED_FULL, PETSC_FALSE)); // left on by DMDA, and makes ADD_VALUES overwrite a row on one rank
  PetscCall(DMDAGetLocalInfo(grid, info));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The square root of the coefficient at a point, which may lie just outside the cube
double root(const MatStencil &point, PetscInt size, bool varying)
{
  return varying ? 1 + 9 * noise(((point.k + 1) * (size + 2ULL) + point.j + 1) * (size + 2) + point.i + 1) : 1;
}

MatStencil ownPoint(const DMDALocalInfo &info, PetscInt index)
{
  return {info.zs + index / (info.xm * info.ym), info.ys + index / info.xm % info.ym, info.xs + index % info.xm, 0};
}

bool within(const MatStencil &point, PetscInt first, PetscInt end)
{
  return std::min({point.i, point.j, point.k}) >= first && std::max({point.i, point.j, point.k}) < end;
}

using Stiffness = std::array<std::array<double, 24>, 24>;

// Of the unit cube, for Young's modulus 1 and Poisson's ratio 0.3. Bit d of a corner's number is its coordinate d.
Stiffness unitStiffness()
{
  constexpr double kLambda = 0.3 / (1.3 * 0.4), kMu = 1 / 2.6;
  // The integral of the derivatives of two corners' shape functions, along p and along q
  const auto integral = [](int a, int p, int b, int q) {
    double product = 1;
    for (int d = 0; d < 3; ++d) {
      const double slopeA = a >> d & 1 ? 1 : -1, slopeB = b >> d & 1 ? 1 : -1;
      product *= d == p && d == q ? slopeA * slopeB : d == p ? slopeA / 2 : d == q ? slopeB / 2 : slopeA == slopeB ? 1. / 3 : 1. / 6;
    }
    return product;
  };
  Stiffness K{};
  for (int i = 0; i < 24; ++i)
    for (int j = 0; j < 24; ++j) {
      const int a = i / 3, p = i % 3, b = j / 3, q = j % 3;
      K[i][j] = kLambda * integral(a, p, b, q) + kMu * integral(a, q, b, p);
      for (int d = 0; p == q && d < 3; ++d) K[i][j] += kMu * integral(a, d, b, d);
    }
  return K;
}

PetscErrorCode assembleFinally(Mat A)
{
  PetscFunctionBeginUser;
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode createPoisson(MPI_Comm comm, int points, PetscInt size, bool varying, Mat *A, Boundary boundary)
{
  DMDALocalInfo info;

  PetscFunctionBeginUser;
  PetscCall(createMatrix(comm, size, 1, points == 7 ? DMDA_STENCIL_STAR : DMDA_STENCIL_BOX, A, &info));
  for (PetscInt point = 0; point < info.xm * info.ym * info.zm; ++point) {
    const MatStencil row   = ownPoint(info, point);
    const bool       fixed = boundary == Boundary::kRows && !within(row, 1, size - 1);
    MatStencil       columns[27];
    PetscScalar      values[27], diagonal = 0;
    int              count = 0, centre = 0;
    for (int offset = 0; offset < 27; ++offset) {
      const int        dk = offset / 9 - 1, dj = offset / 3 % 3 - 1, di = offset % 3 - 1, distance = di * di + dj * dj + dk * dk;
      const MatStencil other{row.k + dk, row.j + dj, row.i + di, 0};
      if ((points == 7 && distance > 1) || (boundary == Boundary::kNeumann && !within(other, 0, size))) continue;
      const double weight = root(row, size, varying) * root(other, size, varying);
      if (distance) diagonal += weight;
      else centre = count;
      if (!within(other, 0, size) || (fixed && distance)) continue;
      columns[count]  = other;
      values[count++] = -weight;
    }
    values[centre] = diagonal;
    PetscCall(MatSetValuesStencil(*A, 1, &row, count, columns, values, INSERT_VALUES));
  }
  PetscCall(assembleFinally(*A));
  if (boundary != Boundary::kRows) PetscCall(MatSetOption(*A, MAT_SPD, PETSC_TRUE));
  if (boundary == Boundary::kNeumann) {
    Owned<MatNullSpace, MatNullSpaceDestroy> constants;
    PetscCall(MatNullSpaceCreate(comm, PETSC_TRUE, 0, nullptr, constants.put()));
    PetscCall(MatSetNullSpace(*A, constants));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Each node's rows are summed from its eight elements. The clamped nodes lie just outside the cube.
PetscErrorCode createBoxes(MPI_Comm comm, int points, PetscInt size, Mat *A)
{
  const PetscInt rows = size * size * size;
  const auto     root = [](PetscInt row) { return 1 + 9 * noise(row); };
  PetscMPIInt    rank, ranks;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  PetscCall(MatCreateAIJ(comm, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, points, nullptr, ranks > 1 ? points : 0, nullptr, A));
  for (PetscInt index = 0; index < rows; ++index) {
    const PetscInt row = rank * rows + index, place[] = {index % size, index / size % size, index / (size * size)};
    PetscInt       columns[27] = {row}, count = 1;
    PetscScalar    values[27] = {place[2] ? 0 : root(row) * root(row)};
    for (int way = 0; way < 27; ++way) {
      const int step[] = {way % 3 - 1, way / 3 % 3 - 1, way / 9 - 1}, length = std::abs(step[0]) + std::abs(step[1]) + std::abs(step[2]);
      PetscInt  column = 0, crossed = 0;
      if (!length || (points == 7 && length > 1)) continue;
      for (int d = 2; d >= 0; --d) {
        if (!crossed && (place[d] + step[d] < 0 || place[d] + step[d] >= size)) crossed = step[d];
        column = column * size + (place[d] + step[d] + size) % size;
      }
      columns[count] = (rank + crossed + ranks) % ranks * rows + column;
      values[count]  = -root(row) * root(columns[count]);
      values[0] -= values[count++];
    }
    PetscCall(MatSetValues(*A, 1, &row, count, columns, values, ADD_VALUES));
  }
  PetscCall(assembleFinally(*A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createElasticity(MPI_Comm comm, PetscInt size, bool varying, Mat *A)
{
  const Stiffness                          K = unitStiffness();
  DMDALocalInfo                            info;
  DM                                       grid;
  Vec                                      coordinates;
  Owned<MatNullSpace, MatNullSpaceDestroy> modes;

  PetscFunctionBeginUser;
  PetscCall(createMatrix(comm, size, 3, DMDA_STENCIL_BOX, A, &info));
  for (PetscInt point = 0; point < info.xm * info.ym * info.zm; ++point) {
    const MatStencil node = ownPoint(info, point);
    for (int a = 0; a < 8; ++a) {
      const MatStencil first{node.k - (a >> 2), node.j - (a >> 1 & 1), node.i - (a & 1), 0};
      if (std::min(first.j, first.k) < 0 || std::max({first.i, first.j, first.k}) + 1 >= size) continue;
      const double modulus = PetscSqr(root(first, size, varying));
      MatStencil   corners[8];
      PetscScalar  values[3 * 24];
      const int    count = first.i < 0 ? 4 : 8;
      for (int k = 0; k < count; ++k) {
        const int b = count == 8 ? k : 2 * k + 1;
        corners[k]  = {first.k + (b >> 2), first.j + (b >> 1 & 1), first.i + (b & 1), 0};
        for (int entry = 0; entry < 9; ++entry)
          values[entry / 3 * 3 * count + 3 * k + entry % 3] = modulus * K[3 * a + entry / 3][3 * b + entry % 3];
      }
      PetscCall(MatSetValuesBlockedStencil(*A, 1, &node, count, corners, values, ADD_VALUES));
    }
  }
  PetscCall(assembleFinally(*A));
  PetscCall(MatSetOption(*A, MAT_SPD, PETSC_TRUE));
  PetscCall(MatGetDM(*A, &grid));
  PetscCall(DMDASetUniformCoordinates(grid, 0, 1, 0, 1, 0, 1));
  PetscCall(DMGetCoordinates(grid, &coordinates));
  PetscCall(MatNullSpaceCreateRigidBody(coordinates, modes.put()));
  PetscCall(MatSetNearNullSpace(*A, modes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace harness
