// Rows that have only their diagonal entry, while their columns were left in, as by MatZeroRows(). Once they are solved,
// the residual is zero there. If the preconditioner keeps it so, the operators are symmetric on all that CG reaches.
#pragma once

#include "system.hpp"

namespace sstepcg {

// Collective. If such rows are the one reason that the operators are unsymmetric, solves them in the program's x, and
// tells the system of them. That costs three products, two applications of inv(M) and a reduction. Unless such rows are `expected`,
// another reduction first shows whether they are worth it.
PetscErrorCode solveDirichletRows(System &system, bool expected, bool *solved);

} // namespace sstepcg
