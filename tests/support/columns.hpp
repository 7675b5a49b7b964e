// KSPMatSolve() on a list of vectors.
#pragma once

#include "fixture.hpp"

namespace test {

using Vectors = std::vector<OwnedVec>;

Vectors  noises(Mat A, int count);
OwnedMat denseOf(const Vectors &columns);

struct ColumnResults {
  KSPConvergedReason reason;
  PetscInt           steps, allSteps;    // as the KSP reports them, and of all columns
  long               reductions, rounds; // through PMPI, on the rank that has the most
  Vectors            x;
};

// The preconditioner is set up first. Without guesses, X holds numbers that the solve must not read.
ColumnResults solveColumns(KSP ksp, const Vectors &loads, const Vectors &guesses = {});

// Each column's b - Ax is about as small as that of cg's, in about as many steps in all
void expectLike(Mat A, const Vectors &loads, const ColumnResults &results, const ColumnResults &cg);

} // namespace test
