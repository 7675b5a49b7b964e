#include "problems.hpp"

#include "core/support.hpp"

#if defined(SSTEPCG_HAVE_ZLIB)
  #include <zlib.h>
#endif

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <memory>
#include <numeric>
#include <random>
#include <sstream>
#include <vector>

namespace harness {
namespace {

using sstepcg::object;
using sstepcg::Owned;
using sstepcg::OwnedMat;
using sstepcg::OwnedVec;
using sstepcg::OwnedViewer;

// The lines of a text file, which may be compressed if there is zlib
class Lines {
public:
#if defined(SSTEPCG_HAVE_ZLIB)
  explicit Lines(const char *path) : file_(gzopen(path, "rb"), gzclose) {}
  bool next(char *line, int room) const { return file_ && gzgets(file_.get(), line, room); }

private:
  std::unique_ptr<gzFile_s, int (*)(gzFile)> file_;
#else
  explicit Lines(const char *path) : file_(std::fopen(path, "r"), std::fclose) {}
  bool next(char *line, int room) const
  {
    return file_ && !std::feof(file_.get()) && !std::ferror(file_.get()) && std::fgets(line, room, file_.get());
  }

private:
  std::unique_ptr<std::FILE, int (*)(std::FILE *)> file_;
#endif
};

// Every rank reads the whole file, which suits small matrices only.
PetscErrorCode loadMatrixMarket(MPI_Comm comm, const char *path, Mat *A)
{
  const Lines        file(path);
  char               line[1024] = "";
  std::vector<Entry> entries;
  PetscInt           size = 0, columns = 0, count = 0;

  PetscFunctionBeginUser;
  PetscCheck(file.next(line, sizeof line) && std::strstr(line, "coordinate"), comm, PETSC_ERR_FILE_READ,
             "%s is not a coordinate Matrix Market file, or is compressed and this build has no zlib", path);
  const bool complex = std::strstr(line, "complex"), mirrored = !std::strstr(line, "general");
  if (complex && !PetscDefined(USE_COMPLEX)) PetscFunctionReturn(PETSC_SUCCESS);
  while (file.next(line, sizeof line) && line[0] == '%') {
  }
  std::istringstream(line) >> size >> columns >> count;
  for (PetscInt k = 0; k < count; ++k) {
    PetscInt  row = 0, column = 0;
    PetscReal real = 0, imaginary = 0;
    if (file.next(line, sizeof line)) std::istringstream(line) >> row >> column >> real >> imaginary;
    PetscCheck(std::min(row, column) > 0 && std::max(row, column) <= size, comm, PETSC_ERR_FILE_READ, "%s has a bad or missing entry",
               path);
    const PetscScalar value = real + imaginary * PetscSqrtScalar(PetscScalar(complex ? -1 : 0));
    entries.push_back({row - 1, column - 1, value});
    if (mirrored && row != column) entries.push_back({column - 1, row - 1, PetscConj(value)});
  }
  PetscCall(assemble(comm, PETSC_DECIDE, size, entries, A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode assemble(MPI_Comm comm, PetscInt rows, PetscInt size, const std::vector<Entry> &entries, Mat *A, PetscInt blockSize)
{
  PetscInt end;

  PetscFunctionBeginUser;
  PetscCall(PetscSplitOwnership(comm, &rows, &size));
  PetscCallMPI(MPI_Scan(&rows, &end, 1, MPIU_INT, MPI_SUM, comm));
  const PetscInt        begin = end - rows;
  const auto            mine  = [&](PetscInt index) { return begin <= index && index < end; };
  std::vector<PetscInt> inside(rows + 1), outside(rows + 1);
  for (const Entry &entry : entries)
    if (mine(entry.row)) ++(mine(entry.column) ? inside : outside)[entry.row - begin];
  for (PetscInt row = 0; row < rows; ++row) { // entries may repeat
    inside[row]  = std::min(inside[row], rows);
    outside[row] = std::min(outside[row], size - rows);
  }
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetSizes(*A, rows, rows, size, size));
  PetscCall(MatSetFromOptions(*A));
  PetscCall(MatSetBlockSize(*A, blockSize));
  PetscCall(MatSeqAIJSetPreallocation(*A, 0, inside.data()));
  PetscCall(MatMPIAIJSetPreallocation(*A, 0, inside.data(), 0, outside.data()));
  PetscCall(MatSetUp(*A)); // for another type
  for (const Entry &entry : entries)
    if (mine(entry.row)) PetscCall(MatSetValue(*A, entry.row, entry.column, entry.value, ADD_VALUES));
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

double noise(unsigned long long key)
{
  for (int round = 0; round < 3; ++round) key = ((key ^ key >> 31) + 1) * 0x9e3779b97f4a7c15;
  return std::ldexp(static_cast<double>(key >> 11), -53);
}

PetscErrorCode loadMatrix(MPI_Comm comm, const char *path, Mat *A)
{
  OwnedViewer viewer;

  PetscFunctionBeginUser;
  *A = nullptr;
  if (std::strstr(path, ".mtx")) PetscCall(loadMatrixMarket(comm, path, A));
  else {
    PetscCall(PetscViewerBinaryOpen(comm, path, FILE_MODE_READ, viewer.put()));
    PetscCall(MatCreate(comm, A));
    PetscCall(MatSetFromOptions(*A));
    PetscCall(MatLoad(*A, viewer));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode loadElasticity(MPI_Comm comm, const char *path, Mat *A)
{
  OwnedViewer                              viewer;
  OwnedVec                                 coordinates;
  Owned<MatNullSpace, MatNullSpaceDestroy> modes;

  PetscFunctionBeginUser;
  PetscCall(PetscViewerBinaryOpen(comm, path, FILE_MODE_READ, viewer.put()));
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetBlockSize(*A, 3));
  PetscCall(MatLoad(*A, viewer));
  PetscCall(MatCreateVecs(*A, coordinates.put(), nullptr));
  PetscCall(VecLoad(coordinates, viewer));
  PetscCall(MatNullSpaceCreateRigidBody(coordinates, modes.put()));
  PetscCall(MatSetNearNullSpace(*A, modes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode loadQuadratic(MPI_Comm comm, const char *path, Mat *A)
{
  OwnedViewer viewer;
  OwnedMat    interpolation;

  PetscFunctionBeginUser;
  PetscCall(PetscViewerBinaryOpen(comm, path, FILE_MODE_READ, viewer.put()));
  for (Mat *matrix : {A, interpolation.put()}) {
    PetscCall(MatCreate(comm, matrix));
    PetscCall(MatLoad(*matrix, viewer));
  }
  PetscCall(PetscObjectCompose(object(*A), kInterpolation, object(static_cast<Mat>(interpolation))));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The points are those of a grid, each moved at random within its cell; those within a distance of each other are neighbours.
PetscErrorCode createMesh(MPI_Comm comm, PetscInt size, PetscInt unknowns, bool banded, Mat *A)
{
  const PetscInt points = size * size * size, stride[] = {1, size, size * size};
  const auto     place = [&](PetscInt point, int d) { return static_cast<double>(point / stride[d] % size) + noise(3 * point + d); };
  PetscMPIInt    rank, ranks;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  std::vector<std::pair<double, PetscInt>> order(points);
  std::vector<PetscInt>                    number(points);
  const auto border = [&](PetscMPIInt part) { return static_cast<PetscInt>(static_cast<long long>(points) * part / ranks); };
  for (PetscInt point = 0; point < points; ++point) order[point] = {place(point, 0) + 0.6 * place(point, 1) + 0.3 * place(point, 2), point};
  std::sort(order.begin(), order.end());
  for (auto &[key, point] : order) key = banded ? place(point, 2) - 0.3 * place(point, 0) : noise(point);
  for (PetscMPIInt part = 0; part < ranks; ++part) std::sort(order.begin() + border(part), order.begin() + border(part + 1));
  for (PetscInt k = 0; k < points; ++k) number[order[k].second] = k;

  std::vector<Entry> entries;
  for (PetscInt row = border(rank); row < border(rank + 1); ++row) {
    const PetscInt point = order[row].second;
    const auto     add   = [&](PetscInt column, double value) {
      for (PetscInt k = 0; k < unknowns * unknowns; ++k)
        entries.push_back({row * unknowns + k / unknowns, column * unknowns + k % unknowns, value * (k % (unknowns + 1) ? 0.2 : 1)});
    };
    double diagonal = point < stride[2] ? 10 : 0;
    for (int way = 0; way < 27; ++way) {
      PetscInt other = point, axes = 0;
      double   square = 0;
      bool     inside = true;
      for (int d = 0, rest = way; d < 3; ++d, rest /= 3) {
        const PetscInt step = rest % 3 - 1, cell = point / stride[d] % size + step;
        inside = inside && cell >= 0 && cell < size;
        other += step * stride[d];
        axes += step != 0;
      }
      for (int d = 0; inside && d < 3; ++d) square += std::pow(place(point, d) - place(other, d), 2);
      if (!inside || !axes || (axes > 1 && square > 2.2)) continue;
      const double weight = (1 + 9 * noise(point)) * (1 + 9 * noise(other)) / (1 + square);
      add(number[other], -weight);
      diagonal += weight;
    }
    add(row, diagonal);
  }
  PetscCall(assemble(comm, unknowns * (border(rank + 1) - border(rank)), unknowns * points, entries, A, unknowns));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode shuffle(Mat *A)
{
  Owned<IS, ISDestroy> rows;
  PetscInt             size, begin, end;
  Mat                  shuffled;

  PetscFunctionBeginUser;
  PetscCall(MatGetSize(*A, &size, nullptr));
  PetscCall(MatGetOwnershipRange(*A, &begin, &end));
  std::vector<PetscInt> order(size);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), std::mt19937(size));
  PetscCall(ISCreateGeneral(PetscObjectComm(sstepcg::object(*A)), end - begin, order.data() + begin, PETSC_COPY_VALUES, rows.put()));
  PetscCall(ISSetPermutation(rows));
  PetscCall(MatPermute(*A, rows, rows, &shuffled));
  PetscCall(MatDestroy(A));
  *A = shuffled;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// SBAIJ is filled here, since MatConvert() takes minutes over a large parallel one in PETSc 3.18, and MatCopy() refuses an empty one.
PetscErrorCode convert(MatType type, Mat *A)
{
  PetscInt begin, end, size, blockSize, length, longest = 0;
  Mat      upper;

  PetscFunctionBeginUser;
  if (std::string(type) != MATSBAIJ) {
    PetscCall(MatConvert(*A, type, MAT_INPLACE_MATRIX, A));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(MatGetSize(*A, &size, nullptr));
  PetscCall(MatGetOwnershipRange(*A, &begin, &end));
  PetscCall(MatGetBlockSize(*A, &blockSize));
  for (PetscInt row = begin; row < end; ++row) {
    PetscCall(MatGetRow(*A, row, &length, nullptr, nullptr));
    longest = std::max(longest, length);
    PetscCall(MatRestoreRow(*A, row, &length, nullptr, nullptr));
  }
  PetscCall(MatCreateSBAIJ(PetscObjectComm(sstepcg::object(*A)), blockSize, end - begin, end - begin, size, size, longest / blockSize,
                           nullptr, longest / blockSize, nullptr, &upper));
  PetscCall(MatSetOption(upper, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(MatSetOption(upper, MAT_IGNORE_LOWER_TRIANGULAR, PETSC_TRUE));
  for (PetscInt row = begin; row < end; ++row) {
    const PetscInt    *columns;
    const PetscScalar *values;
    PetscCall(MatGetRow(*A, row, &length, &columns, &values));
    PetscCall(MatSetValues(upper, 1, &row, length, columns, values, INSERT_VALUES));
    PetscCall(MatRestoreRow(*A, row, &length, &columns, &values));
  }
  PetscCall(MatAssemblyBegin(upper, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(upper, MAT_FINAL_ASSEMBLY));
  PetscCall(MatDestroy(A));
  *A = upper;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode fillWithNoise(Vec v, unsigned seed)
{
  PetscInt     begin, end;
  PetscScalar *values;

  PetscFunctionBeginUser;
  PetscCall(VecGetOwnershipRange(v, &begin, &end));
  PetscCall(VecGetArray(v, &values));
  for (PetscInt i = begin; i < end; ++i) values[i - begin] = noise((static_cast<unsigned long long>(seed) << 40) + i) - 0.5;
  PetscCall(VecRestoreArray(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createColumns(Vec model, PetscInt count, Mat *block)
{
  PetscInt rows, allRows;

  PetscFunctionBeginUser;
  PetscCall(VecGetLocalSize(model, &rows));
  PetscCall(VecGetSize(model, &allRows));
  PetscCall(MatCreate(PetscObjectComm(sstepcg::object(model)), block));
  PetscCall(MatSetSizes(*block, rows, PETSC_DECIDE, allRows, count));
  PetscCall(MatSetType(*block, sstepcg::hasType(model, VECSEQCUDA, VECMPICUDA) ? MATDENSECUDA : MATDENSE));
  PetscCall(MatSetUp(*block));
  PetscCall(MatAssemblyBegin(*block, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*block, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode relativeResidual(Mat A, Vec b, Vec x, PetscReal *residual)
{
  OwnedVec  r;
  PetscReal scale;

  PetscFunctionBeginUser;
  PetscCall(VecDuplicate(b, r.put()));
  PetscCall(MatMult(A, x, r));
  PetscCall(VecAYPX(r, -1.0, b));
  PetscCall(VecNorm(r, NORM_2, residual));
  PetscCall(VecNorm(b, NORM_2, &scale));
  if (scale > 0) *residual /= scale;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace harness
