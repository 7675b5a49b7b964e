#include "csr.hpp"

#include <petsc/private/matimpl.h>

#include <algorithm>
#include <cstring>

namespace sstepcg {
namespace {

// Whether A has the type, and the products that a new matrix of that type has
PetscErrorCode isUnmodified(Mat A, MatType type, bool *answer)
{
  PetscBool match;
  OwnedMat  fresh;

  PetscFunctionBegin;
  *answer = false;
  PetscCall(PetscObjectTypeCompare(object(A), type, &match));
  if (!match) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatCreate(PETSC_COMM_SELF, fresh.put()));
  PetscCall(MatSetSizes(fresh, 0, 0, 0, 0));
  PetscCall(MatSetType(fresh, type));
  Mat reference = fresh;
  *answer       = A->ops->mult == reference->ops->mult && A->ops->multadd == reference->ops->multadd;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode openBlock(Mat block, Csr &csr)
{
  PetscBool done;

  PetscFunctionBegin;
  PetscCall(MatGetSize(block, nullptr, &csr.columns));
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &csr.rows, &csr.start, &csr.column, &done));
  PetscCheck(done, PETSC_COMM_SELF, PETSC_ERR_PLIB, "An AIJ matrix did not give its rows");
  PetscCall(MatSeqAIJGetArrayRead(block, &csr.value));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void closeBlock(Mat block, Csr &csr)
{
  PetscBool done;

  if (!block) return;
  (void)MatSeqAIJRestoreArrayRead(block, &csr.value);
  (void)MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &csr.rows, &csr.start, &csr.column, &done);
}

// Each round is a bijection of the state, so that a change of one word always shows. The lanes are
// independent, which lets this run at the speed of memory.
template <class T>
std::uint64_t checksum(std::uint64_t seed, const T *data, PetscInt count)
{
  constexpr int         kLanes = 8;
  constexpr std::size_t kBytes = kLanes * sizeof(std::uint64_t);
  const auto            mix    = [](std::uint64_t state, std::uint64_t word) {
    state = (state ^ word) * 0x9e3779b97f4a7c15;
    return state << 29 | state >> 35;
  };
  std::uint64_t state[kLanes] = {}, words[kLanes] = {};
  const char   *bytes = reinterpret_cast<const char *>(data);
  std::size_t   left  = count * sizeof(T);

  for (; left >= kBytes; left -= kBytes, bytes += kBytes) {
    std::memcpy(words, bytes, kBytes);
    for (int lane = 0; lane < kLanes; ++lane) state[lane] = mix(state[lane], words[lane]);
  }
  if (left) std::memcpy(words, bytes, left);
  for (int lane = 0; lane < kLanes; ++lane) seed = mix(mix(seed, state[lane]), words[lane]);
  return mix(seed, count);
}

} // namespace

PetscErrorCode AijRows::isPlainAij(Mat A, bool *answer)
{
  PetscFunctionBegin;
  PetscCall(isUnmodified(A, MATMPIAIJ, answer));
  if (*answer) {
    Mat localBlock, haloBlock;
    PetscCall(MatMPIAIJGetSeqAIJ(A, &localBlock, &haloBlock, nullptr));
    PetscCall(isUnmodified(localBlock, MATSEQAIJ, answer));
    if (*answer) PetscCall(isUnmodified(haloBlock, MATSEQAIJ, answer));
  } else PetscCall(isUnmodified(A, MATSEQAIJ, answer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode AijRows::open(Mat A)
{
  PetscBool mpi;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare(object(A), MATMPIAIJ, &mpi));
  parallel    = mpi;
  localBlock_ = A;
  if (parallel) PetscCall(MatMPIAIJGetSeqAIJ(A, &localBlock_, &haloBlock_, &haloColumns));
  PetscCall(openBlock(localBlock_, local));
  if (parallel) PetscCall(openBlock(haloBlock_, halo));
  PetscFunctionReturn(PETSC_SUCCESS);
}

AijRows::~AijRows()
{
  closeBlock(localBlock_, local);
  closeBlock(haloBlock_, halo);
}

Fingerprint AijRows::fingerprint() const
{
  Fingerprint print{checksum(0, haloColumns, halo.columns), 0};
  for (const Csr *block : {&local, &halo}) {
    print.pattern = checksum(checksum(print.pattern, block->start, block->rows), block->column, block->entries());
    print.values  = checksum(print.values, block->value, block->entries());
  }
  return print;
}

} // namespace sstepcg
