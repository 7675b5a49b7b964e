#include "csr.hpp"

#include <petsc/private/matimpl.h>

#include <algorithm>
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
