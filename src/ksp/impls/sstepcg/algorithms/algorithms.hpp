// Turns the description of a preconditioner into operators, for any executor. What they give holds no data until it is loaded, and keeps
// references to the executor and to the description.
#pragma once

#include "exec/operator.hpp"

namespace sstepcg {

// build.cpp: each part is native if the executor can run it, and PETSc's own if not. Neither gives null.
std::unique_ptr<Operator>       createOperator(Executor &executor, const describe::Preconditioner &description);
std::unique_ptr<ParallelMatrix> createMatrix(Executor &executor, const describe::Matrix &A, const SeriesPlan &plan);

// One file each. The first two give null if the executor cannot run the description.
std::unique_ptr<Operator> createCycle(Executor &executor, const describe::Multigrid &multigrid);
std::unique_ptr<Smoother> createPolynomialSmoother(Executor &executor, const describe::Level &level);
std::unique_ptr<Operator> createSchwarz(Executor &executor, const describe::Schwarz &schwarz, const Costs &costs);

// fallback.cpp: PETSc's own PCApply(), KSPSolve(), MatMult(), and the parts of its cycle
std::unique_ptr<Operator>       createPetscPreconditioner(Executor &executor, PC pc, PC outer, const char *obstacle);
std::unique_ptr<Operator>       createPetscSolver(Executor &executor, const describe::Part &part, const char *obstacle);
std::unique_ptr<ParallelMatrix> createPetscMatrix(Executor &executor, const describe::Matrix &A);
std::unique_ptr<Smoother>       createPetscSmoother(Executor &executor, const describe::Level &level);
std::unique_ptr<Transfer>       createPetscTransfer(Executor &executor, const describe::Level &level);

// Lets an operator choose the order of a matrix's rows, if the executor can keep one and the rows can be read in place
PetscErrorCode chooseOrder(const Executor &executor, Operator &chooser, const describe::Matrix &A, Ordering &ordering);

} // namespace sstepcg
