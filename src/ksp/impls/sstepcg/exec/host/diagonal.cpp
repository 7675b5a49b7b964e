#include "diagonal.hpp"

namespace sstepcg {

void HostDiagonal::multiply(Index begin, Index end, const Scalar *in, Scalar *out) const
{
  if (size == 1) return kernels().combine(begin, end, {in, nullptr, out, 1, {}, values()});
  kernels().scaleBlocks(begin, std::min(end, space_.rows), size, values(), in, out);
  clearRows(kernels(), out, std::clamp(space_.rows, begin, end), end);
}

// Column c of every block is the preconditioner's answer to a vector that is 1 in row c of every block.
PetscErrorCode HostDiagonal::load(bool *loaded)
{
  Scalar       *unit;
  const Scalar *answer;

  PetscFunctionBegin;
  if (source_.identity) PetscFunctionReturn(PETSC_SUCCESS);
  *loaded = *loaded && fitsInMemory([&] { executor_.allocate(values_, length() * size); });
  for (int column = 0; column < size; ++column) {
    PetscCall(VecGetArrayWrite(space_.in, &unit));
    std::fill_n(unit, size > 1 ? space_.rows : 0, Scalar(0));
    for (Index row = column; row < space_.rows; row += size) unit[row] = 1;
    PetscCall(VecRestoreArrayWrite(space_.in, &unit));
    PetscCall(PCApply(source_.pc, space_.in, space_.out));
    PetscCall(VecGetArrayRead(space_.out, &answer));
    for (Index row = 0; *loaded && row < space_.rows; ++row) values()[row * size + column] = answer[ordering().originalOf(row)];
    PetscCall(VecRestoreArrayRead(space_.out, &answer));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
