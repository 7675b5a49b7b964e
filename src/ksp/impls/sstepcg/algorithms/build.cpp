#include "algorithms.hpp"

namespace sstepcg {

std::unique_ptr<Operator> createOperator(Executor &executor, const describe::Preconditioner &description)
{
  std::unique_ptr<Operator> result;
  const char *const         unserved = executor.onDevice() ? "on a device only Jacobi, and multigrid that smooths with Jacobi, are native"
                                                           : "its matrices are on a device, and the vectors are not";

  if (const auto *diagonal = std::get_if<describe::Diagonal>(&description.kind)) result = executor.createDiagonal(*diagonal);
  if (const auto *sweeps = std::get_if<describe::Sweeps>(&description.kind)) result = executor.createSweeps(*sweeps);
  if (const auto *schwarz = std::get_if<describe::Schwarz>(&description.kind))
    result = createSchwarz(executor, *schwarz, description.costs);
  if (const auto *multigrid = std::get_if<describe::Multigrid>(&description.kind)) result = createCycle(executor, *multigrid);
  if (!result)
    result = createPetscPreconditioner(executor, description.pc, description.outer, description.obstacle ? description.obstacle : unserved);
  return result;
}

std::unique_ptr<ParallelMatrix> createMatrix(Executor &executor, const describe::Matrix &A, const SeriesPlan &plan)
{
  std::unique_ptr<ParallelMatrix> native = executor.createMatrix(A, plan);
  return native ? std::move(native) : createPetscMatrix(executor, A);
}

PetscErrorCode chooseOrder(const Executor &executor, Operator &chooser, const describe::Matrix &A, Ordering &ordering)
{
  Rows rows;

  PetscFunctionBegin;
  if (executor.onDevice() || A.format != Format::kAij || chooser.obstacle()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(A.open(Access::kWhole, rows));
  rows.multiplied = false;
  PetscCall(chooser.reorder(rows, ordering));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
