#include "matrix.hpp"

#include "core/exchange.hpp"
#include "core/scalar.hpp"

#include <petsc/private/matimpl.h>

#include <array>

namespace sstepcg {
namespace {

// The products that a new matrix of a type has. Making one takes as long as a step of a small solve, so they are kept.
struct Products {
  MatType                    type;
  decltype(_MatOps::mult)    mult    = nullptr;
  decltype(_MatOps::multadd) multadd = nullptr;
};

// Whether A has the type, and its products
PetscErrorCode isUnmodified(Mat A, Products &usual, bool *answer)
{
  PetscBool match;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare(object(A), usual.type, &match));
  if (match && !usual.mult) {
    OwnedMat fresh;
    PetscCall(MatCreate(PETSC_COMM_SELF, fresh.put()));
    PetscCall(MatSetSizes(fresh, 0, 0, 0, 0));
    PetscCall(MatSetType(fresh, usual.type));
    usual.mult    = static_cast<Mat>(fresh)->ops->mult;
    usual.multadd = static_cast<Mat>(fresh)->ops->multadd;
  }
  *answer = match && A->ops->mult == usual.mult && A->ops->multadd == usual.multadd;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// What MatMult() would refuse
PetscErrorCode checkUsable(Mat A)
{
  PetscFunctionBegin;
  PetscCheck(A->assembled, PETSC_COMM_SELF, PETSC_ERR_ARG_WRONGSTATE, "Not for unassembled matrix");
  PetscCheck(!A->factortype, PETSC_COMM_SELF, PETSC_ERR_ARG_WRONGSTATE, "Not for factored matrix");
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode openBlock(Mat block, bool values, Csr &csr)
{
  PetscBool done;

  PetscFunctionBegin;
  PetscCall(MatGetSize(block, nullptr, &csr.columns));
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &csr.rows, &csr.start, &csr.column, &done));
  PetscCheck(done, PETSC_COMM_SELF, PETSC_ERR_PLIB, "An AIJ matrix did not give its rows");
  if (values) PetscCall(MatSeqAIJGetArrayRead(block, &csr.value));
  csr.end = csr.start + 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

void closeBlock(Mat block, Csr &csr)
{
  PetscBool done;

  if (!block) return;
  if (csr.value) (void)MatSeqAIJRestoreArrayRead(block, &csr.value);
  (void)MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &csr.rows, &csr.start, &csr.column, &done);
}

// Appends to `inside` the entries of a matrix's local rows that lie in its own columns, and the others to `outside`,
// under their global numbers. Without values, only counts them.
PetscErrorCode readRows(Mat A, OwnedCsr &inside, OwnedCsr &outside, bool values)
{
  const PetscInt first = A->rmap->rstart, left = A->cmap->rstart, right = A->cmap->rend;
  PetscInt       in = 0, out = 0;

  PetscFunctionBegin;
  for (PetscInt row = 0; row < inside.rows; ++row) {
    PetscInt        length;
    const PetscInt *column;
    const Scalar   *value = nullptr;
    PetscCall(MatGetRow(A, first + row, &length, &column, values ? &value : nullptr));
    for (PetscInt k = 0; k < length; ++k) {
      const bool     own = left <= column[k] && column[k] < right;
      const PetscInt at  = own ? in++ : out++;
      if (!values) continue;
      (own ? inside : outside).column[at] = own ? column[k] - left : column[k];
      (own ? inside : outside).value[at]  = value[k];
    }
    PetscCall(MatRestoreRow(A, first + row, &length, &column, values ? &value : nullptr));
    inside.start[row + 1]  = in;
    outside.start[row + 1] = out;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Clears `complete` if there is no memory for the copy
PetscErrorCode copyRows(Mat A, OwnedCsr &inside, OwnedCsr &outside, bool *complete)
{
  const PetscInt rows = A->rmap->n;
  const auto     room = [&](PetscInt in, PetscInt out) {
    *complete = *complete && fitsInMemory([&] {
      inside.allocate(rows, A->cmap->n, in);
      outside.allocate(rows, A->cmap->N, out);
    });
    return *complete;
  };

  PetscFunctionBegin;
  if (room(0, 0)) PetscCall(readRows(A, inside, outside, false));
  if (*complete && room(inside.start[rows], outside.start[rows])) PetscCall(readRows(A, inside, outside, true));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Numbers the columns that are used from 0, and returns their old numbers
std::vector<PetscInt> compact(OwnedCsr &matrix)
{
  PetscInt *const first = matrix.column.data(), *const last = first + matrix.view().entries();
  std::vector<PetscInt> used(first, last);
  std::sort(used.begin(), used.end());
  used.erase(std::unique(used.begin(), used.end()), used.end());
  for (PetscInt *column = first; column != last; ++column)
    *column = static_cast<PetscInt>(std::lower_bound(used.begin(), used.end(), *column) - used.begin());
  matrix.columns = static_cast<PetscInt>(used.size());
  return used;
}

// Fills a view, and keeps its arrays
class OpenRows {
public:
  explicit OpenRows(Mat A) : matrix(A) {}
  OpenRows(const OpenRows &)            = delete;
  OpenRows &operator=(const OpenRows &) = delete;
  ~OpenRows()
  {
    closeBlock(localBlock_, local);
    closeBlock(haloBlock_, halo);
  }

  PetscErrorCode openAij(bool values);
  PetscErrorCode copy(Format format, bool localOnly);

  Mat             matrix;
  Csr             local, halo;
  const PetscInt *haloColumns = nullptr;
  bool            complete    = true;

private:
  PetscErrorCode mirror(bool localOnly);

  Mat                   localBlock_ = nullptr, haloBlock_ = nullptr;
  OwnedCsr              localCopy_, haloCopy_;
  std::vector<PetscInt> columnsCopy_;
};

PetscErrorCode OpenRows::openAij(bool values)
{
  PetscBool parallel;

  PetscFunctionBegin;
  PetscCall(PetscObjectBaseTypeCompare(object(matrix), MATMPIAIJ, &parallel));
  localBlock_ = matrix;
  if (parallel) PetscCall(MatMPIAIJGetSeqAIJ(matrix, &localBlock_, &haloBlock_, &haloColumns));
  PetscCall(openBlock(localBlock_, values, local));
  if (parallel) PetscCall(openBlock(haloBlock_, values, halo));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode OpenRows::copy(Format format, bool localOnly)
{
  const bool inTwoBlocks = hasType(matrix, MATMPISELL); // a parallel SELL matrix gives no rows of its own

  PetscFunctionBegin;
  if (inTwoBlocks) {
    Mat      inside, outside;
    OwnedCsr none;
    PetscCall(MatMPISELLGetSeqSELL(matrix, &inside, &outside, &haloColumns));
    PetscCall(copyRows(inside, localCopy_, none, &complete));
    PetscCall(copyRows(outside, haloCopy_, none, &complete));
  } else if (format == Format::kSbaij) {
    PetscCall(MatGetRowUpperTriangular(matrix));
    PetscCall(copyRows(matrix, localCopy_, haloCopy_, &complete));
    PetscCall(MatRestoreRowUpperTriangular(matrix));
    PetscCall(mirror(localOnly));
  } else PetscCall(copyRows(matrix, localCopy_, haloCopy_, &complete));

  if (!inTwoBlocks) {
    complete    = complete && fitsInMemory([&] { columnsCopy_ = compact(haloCopy_); });
    haloColumns = columnsCopy_.data();
  }
  if (complete) local = localCopy_.view();
  if (complete && haloCopy_.columns) halo = haloCopy_.view();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Adds the blocks below the diagonal, which SBAIJ leaves out
PetscErrorCode OpenRows::mirror(bool localOnly)
{
  struct Entry {
    PetscInt row, column;
    Scalar   value;
  };
  const PetscInt first = matrix->rmap->rstart, *ranges = matrix->rmap->range;
  const Csr      inside = localCopy_.view(), outside = haloCopy_.view();
  PetscInt       blockSize;
  PetscMPIInt    size;
  PetscBool      known, hermitian = PETSC_FALSE;
  Lists<Entry>   outgoing, incoming;
  const auto     image = [&](const Scalar &value) { return known && hermitian ? PetscConj(value) : value; };

  PetscFunctionBegin;
  PetscCall(MatGetBlockSize(matrix, &blockSize));
  PetscCall(MatIsHermitianKnown(matrix, &known, &hermitian));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(matrix)), &size));
  complete = complete && fitsInMemory([&] {
               for (PetscInt row = 0; !localOnly && row < outside.rows; ++row)
                 forEachEntry(outside, row, [&](PetscInt column, const Scalar &value) {
                   const auto owner = static_cast<PetscMPIInt>(std::upper_bound(ranges, ranges + size, column) - ranges - 1);
                   outgoing[owner].push_back({column - ranges[owner], first + row, image(value)});
                 });
             });
  if (!localOnly) PetscCall(exchangeLists(PetscObjectComm(object(matrix)), outgoing, incoming, &complete));

  complete = complete && fitsInMemory([&] {
               localCopy_ = collectEntries(inside.rows, inside.columns, [&](const auto &add) {
                 for (PetscInt row = 0; row < inside.rows; ++row) {
                   const PetscInt beyond = (row / blockSize + 1) * blockSize;
                   forEachEntry(inside, row, [&](PetscInt column, const Scalar &value) {
                     add(row, column, value);
                     if (column >= beyond) add(column, row, image(value));
                   });
                 }
               });
               haloCopy_  = collectEntries(outside.rows, outside.columns, [&](const auto &add) {
                 for (const auto &list : incoming)
                   for (const Entry &entry : list.second) add(entry.row, entry.column, entry.value);
                 for (PetscInt row = 0; row < outside.rows; ++row)
                   forEachEntry(outside, row, [&](PetscInt column, const Scalar &value) { add(row, column, value); });
               });
             });
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode openRows(Mat A, Format format, Access access, Rows &rows)
{
  const auto open = std::make_shared<OpenRows>(A);
  PetscBool  aij; // on a device too

  PetscFunctionBegin;
  PetscCall(checkUsable(A));
  PetscCall(PetscObjectBaseTypeCompareAny(object(A), &aij, MATSEQAIJ, MATMPIAIJ, ""));
  PetscCall(aij ? open->openAij(access != Access::kPattern) : open->copy(format, access == Access::kLocalOnly));
  rows = {PetscObjectComm(object(A)), open->local, open->halo, open->haloColumns, A->cmap->range, {}, open->complete, true, open};
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A rank's own block and that of the ghosts' columns, or the whole matrix twice
std::array<Mat, 2> blocksOf(Mat A)
{
  std::array<Mat, 2> blocks{A, A};
  if (hasType(A, MATMPIAIJ, MATMPIAIJCUSPARSE, MATMPIAIJKOKKOS)) (void)MatMPIAIJGetSeqAIJ(A, &blocks[0], &blocks[1], nullptr);
  return blocks;
}

bool isBoundToCpu(Mat A)
{
  PetscBool bound = PETSC_FALSE;
  (void)MatBoundToCPU(A, &bound);
  return bound;
}

// MatResetHash() leaves the blocks on the host, and Kokkos may have its memory there.
bool isOnDevice(Mat block)
{
  PetscMemType memory = PETSC_MEMTYPE_HOST;
  if (!block || isBoundToCpu(block) || !kDeviceGivesPetscInts) return false;
  if (hasType(block, MATSEQAIJKOKKOS)) (void)MatSeqAIJGetCSRAndMemType(block, nullptr, nullptr, nullptr, &memory);
  return hasType(block, MATSEQAIJCUSPARSE) || memory == PETSC_MEMTYPE_CUDA;
}

// If most rows are empty, the device may keep the starts of the others alone. The longest row bounds how many those are. Where that leaves
// doubt, cuSPARSE's type can be asked for the starts of all. Those of the ghosts' block are never needed.
PetscErrorCode openOnDevice(Mat block, [[maybe_unused]] bool halo, DeviceBlock *result)
{
  const PetscInt *start, *columns;
  Scalar         *values;
  PetscInt        longest;
  PetscMemType    memory;
  MatInfo         info;

  PetscFunctionBegin;
  *result = {};
  PetscCall(MatGetInfo(block, MAT_LOCAL, &info));
  if (info.nz_used == 0) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatSeqAIJGetMaxRowNonzeros(block, &longest));
  PetscCall(MatSeqAIJGetCSRAndMemType(block, &start, &columns, &values, &memory));
  const bool mostHaveEntries =
      longest > 0 && 2 * info.nz_used > static_cast<PetscLogDouble>(longest) * static_cast<PetscLogDouble>(block->rmap->n);
  *result = {mostHaveEntries ? start : nullptr, columns, values, static_cast<Index>(info.nz_used),
             sizeof(PetscInt) == sizeof(std::int64_t)};
#if defined(PETSC_HAVE_CUDA) && PETSC_VERSION_GE(3, 26, 0)
  if (mostHaveEntries || halo || !hasType(block, MATSEQAIJCUSPARSE)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatSeqAIJCUSPARSEGetIJ(block, PETSC_FALSE, &start, &columns));
  result->start = start;
  PetscCall(MatSeqAIJCUSPARSERestoreIJ(block, PETSC_FALSE, &start, &columns));
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc 3.18 converts a parallel matrix to SELL without its ownership ranges.
Format formatOf(Mat A)
{
  if (!A->rmap->range || !A->cmap->range) return Format::kUnknown;
  if (hasType(A, MATSEQAIJ, MATMPIAIJ)) return Format::kAij;
  if (hasType(A, MATSEQBAIJ, MATMPIBAIJ)) return Format::kBaij;
  if (hasType(A, MATSEQSBAIJ, MATMPISBAIJ)) return Format::kSbaij;
  if (hasType(A, MATSEQSELL, MATMPISELL)) return Format::kSell;
  return !isBoundToCpu(A) && isOnDevice(blocksOf(A)[0]) && isOnDevice(blocksOf(A)[1]) ? Format::kDeviceAij : Format::kUnknown;
}

} // namespace

describe::Matrix describeMatrix(Mat A)
{
  const Format format = formatOf(A);
  return {A, format, A->rmap->n, [A, format](Access access, Rows &rows) { return openRows(A, format, access, rows); },
          [A](bool halo, DeviceBlock *block) { return openOnDevice(blocksOf(A)[halo], halo, block); }};
}

PetscErrorCode hasUsualProduct(const describe::Matrix &A, bool *answer)
{
  thread_local Products sequential{MATSEQAIJ}, distributed{MATMPIAIJ};

  PetscFunctionBegin;
  *answer = true;
  if (A.format != Format::kAij) PetscFunctionReturn(PETSC_SUCCESS);
  if (hasType(A.handle, MATMPIAIJ)) PetscCall(isUnmodified(A.handle, distributed, answer));
  for (Mat block : blocksOf(A.handle))
    if (*answer) PetscCall(isUnmodified(block, sequential, answer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// MatSetPreallocationCOO() makes new blocks, and leaves a parallel matrix the same count of changes each time.
std::uint64_t patternOf(Mat A)
{
  const Mat own = blocksOf(A)[0];
  return mix(mix(object(A)->id, A->nonzerostate), own ? object(own)->id : 0);
}

std::uint64_t blockPatternsOf(Mat A)
{
  const auto [own, halo] = blocksOf(A);
  return mix(mix(object(halo)->id, halo->nonzerostate), own->nonzerostate);
}

std::uint64_t productOf(Mat A)
{
  return mix(reinterpret_cast<std::uintptr_t>(A->ops->mult), reinterpret_cast<std::uintptr_t>(A->ops->multadd));
}

bool isFactored(Mat A)
{
  return A->factortype;
}

} // namespace sstepcg
