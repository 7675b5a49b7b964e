#include "form.hpp"

namespace sstepcg {

std::unique_ptr<Form> Form::create(PC pc)
{
  if (hasType(pc, PCNONE, PCJACOBI, PCPBJACOBI)) return createJacobiForm(hasType(pc, PCPBJACOBI));
  if (hasType(pc, PCILU, PCICC, PCSOR, PCBJACOBI)) return createSweepForm();
  if (hasType(pc, PCGAMG, PCMG)) return createMultigridForm();
  return nullptr;
}

PetscErrorCode Form::reorder(PC pc, const Rows &rows, Ordering &ordering) const
{
  Mat      P;
  PetscInt blockSize;

  PetscFunctionBegin;
  PetscCall(PCGetOperators(pc, nullptr, &P));
  PetscCall(MatGetBlockSize(P, &blockSize));
  (void)fitsInMemory([&] { ordering = bandOrdering(rows, blockSize); }); // any order is right
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
