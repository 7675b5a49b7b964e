#include "describe/rows.hpp"

#include "core/exchange.hpp"

#include <petsc/private/matimpl.h>

#include <cstring>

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

} // namespace

// The lanes are independent, which lets this run at the speed of memory.
std::uint64_t checksum(std::uint64_t seed, const void *data, std::size_t bytes)
{
  constexpr int         kLanes = 8;
  constexpr std::size_t kBytes = kLanes * sizeof(std::uint64_t);

  std::uint64_t state[kLanes] = {}, words[kLanes] = {};
  const char   *next = static_cast<const char *>(data);
  std::size_t   left = bytes;

  for (; left >= kBytes; left -= kBytes, next += kBytes)
    for (int lane = 0; lane < kLanes; ++lane) {
      std::uint64_t word; // which stays in a register, as `words` would not
      std::memcpy(&word, next + lane * sizeof word, sizeof word);
      state[lane] = mix(state[lane], word);
    }
  if (left) std::memcpy(words, next, left);
  for (int lane = 0; lane < kLanes; ++lane) seed = mix(mix(seed, state[lane]), words[lane]);
  return mix(seed, bytes);
}

PetscErrorCode Rows::formatOf(Mat A, Format *format)
{
  const std::pair<std::pair<MatType, MatType>, Format> known[] = {{{MATSEQAIJ, MATMPIAIJ}, Format::kAij},
                                                                  {{MATSEQBAIJ, MATMPIBAIJ}, Format::kBaij},
                                                                  {{MATSEQSBAIJ, MATMPISBAIJ}, Format::kSbaij},
                                                                  {{MATSEQSELL, MATMPISELL}, Format::kSell}};
  PetscBool                                            match   = PETSC_FALSE;

  PetscFunctionBegin;
  for (const auto &[types, candidate] : known) {
    PetscCall(PetscObjectTypeCompareAny(object(A), &match, types.first, types.second, ""));
    *format = match ? candidate : Format::kUnknown;
    if (match) break;
  }
  // PETSc 3.18 converts a parallel matrix to SELL without its ownership ranges.
  if (!A->rmap->range || !A->cmap->range) *format = Format::kUnknown;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Rows::hasUsualProduct(Mat A, bool *answer)
{
  thread_local Products sequential{MATSEQAIJ}, distributed{MATMPIAIJ};

  PetscFunctionBegin;
  PetscCall(isUnmodified(A, distributed, answer));
  if (*answer) {
    Mat localBlock, haloBlock;
    PetscCall(MatMPIAIJGetSeqAIJ(A, &localBlock, &haloBlock, nullptr));
    PetscCall(isUnmodified(localBlock, sequential, answer));
    if (*answer) PetscCall(isUnmodified(haloBlock, sequential, answer));
  } else PetscCall(isUnmodified(A, sequential, answer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Rows::open(Mat A, bool localOnly)
{
  Format    format;
  PetscBool aij; // on a device too

  PetscFunctionBegin;
  PetscCall(checkUsable(A));
  matrix = A;
  PetscCall(formatOf(A, &format));
  PetscCall(PetscObjectBaseTypeCompareAny(object(A), &aij, MATSEQAIJ, MATMPIAIJ, ""));
  PetscCall(aij ? openAij(true) : copy(format, localOnly));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Rows::openPattern(Mat A, Mat blocks[2])
{
  PetscFunctionBegin;
  PetscCall(checkUsable(A));
  matrix = A;
  PetscCall(openAij(false));
  blocks[0] = localBlock_;
  blocks[1] = haloBlock_;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Rows::openAij(bool values)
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

PetscErrorCode Rows::copy(Format format, bool localOnly)
{
  PetscBool inTwoBlocks; // a parallel SELL matrix gives no rows of its own

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare(object(matrix), MATMPISELL, &inTwoBlocks));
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
PetscErrorCode Rows::mirror(bool localOnly)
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

Rows::~Rows()
{
  closeBlock(localBlock_, local);
  closeBlock(haloBlock_, halo);
}

void Rows::checksums(std::uint64_t *pattern, std::uint64_t *values) const
{
  *pattern = checksum(0, haloColumns, halo.columns * sizeof(PetscInt));
  *values  = 0;
  for (const Csr *block : {&local, &halo}) {
    *pattern = checksum(*pattern, block->start, block->rows * sizeof(PetscInt));
    *pattern = checksum(*pattern, block->column, block->entries() * sizeof(PetscInt));
    *values  = checksum(*values, block->value, block->entries() * sizeof(Scalar));
  }
}

} // namespace sstepcg
