// Rows that have only their diagonal entry, while their columns were left in, as by MatZeroRows(). Once they are solved,
// the residual is zero there. If the preconditioner keeps it so, the operators are symmetric on all that CG reaches.
#pragma once

#include "petsc/system.hpp"

namespace sstepcg {

// Collective. If such rows are the one reason that the operators are unsymmetric, solves them in the program's x, and
// tells the system of them. Unless an earlier solve has made that `known`, it takes three products, two applications of inv(M) and
// three reductions to tell.
PetscErrorCode solveDirichletRows(System &system, bool known, bool *solved);

} // namespace sstepcg
