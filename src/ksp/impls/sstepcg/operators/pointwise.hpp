// No preconditioner, Jacobi or point-block Jacobi, on any range of rows.
#pragma once

#include "sparse/distributed.hpp"

namespace sstepcg {

class Pointwise {
public:
  // The size of the preconditioner's blocks, or 0 if it is not of this kind
  static PetscErrorCode blockSizeOf(PC pc, PetscInt *size);

  // Reads inv(M) from its applications to unit vectors, which covers every variant. Calls visit(c) with column c of every block in `out`.
  template <class Visit>
  static PetscErrorCode readColumns(PC pc, PetscInt size, Vec in, Vec out, const Visit &visit);

  // Overwrites the two vectors
  PetscErrorCode load(PC pc, const Ordering &ordering, Vec in, Vec out, bool *loaded);

  // Ranges of rows start and end at multiples of this, or at the end of the last slice.
  Index granule() const;

  // The product with inv(M) in the place of A
  void apply(const SparseKernels &kernels, Index begin, Index end, Product product) const;

  // A product on a task's rows, with inv(M) as its scaling
  void applyAfter(const SparseKernels &kernels, const DistributedMatrix &matrix, const Task &task, Product product) const;

  std::size_t bytes() const { return diagonal_.bytes() + blocks_.bytes(); }

private:
  static PetscErrorCode setUnitColumn(Vec vector, PetscInt size, PetscInt column);

  PetscInt             size_ = 1;
  AlignedArray<Scalar> diagonal_; // none for the identity
  SlicedMatrix         blocks_;
  AlignedArray<Scalar> image_; // of a few rows
};

template <class Visit>
PetscErrorCode Pointwise::readColumns(PC pc, PetscInt size, Vec in, Vec out, const Visit &visit)
{
  PetscFunctionBegin;
  for (PetscInt column = 0; column < size; ++column) {
    PetscCall(setUnitColumn(in, size, column));
    PetscCall(PCApply(pc, in, out));
    PetscCall(visit(column));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
