#include "columns.hpp"

namespace test {

Vectors noises(Mat A, int count)
{
  Vectors vectors;
  for (int j = 0; j < count; ++j) vectors.push_back(noise(A, j + 1));
  return vectors;
}

OwnedMat denseOf(const Vectors &columns)
{
  OwnedMat block;
  Vec      column;
  OK(harness::createColumns(columns[0], static_cast<PetscInt>(columns.size()), block.put()));
  for (PetscInt j = 0; j < static_cast<PetscInt>(columns.size()); ++j) {
    OK(MatDenseGetColumnVecWrite(block, j, &column));
    OK(VecCopy(columns[j], column));
    OK(MatDenseRestoreColumnVecWrite(block, j, &column));
  }
  return block;
}

ColumnResults solveColumns(KSP ksp, const Vectors &loads, const Vectors &guesses)
{
  const OwnedMat B = denseOf(loads), X = denseOf(guesses.empty() ? loads : guesses);
  ColumnResults  results{};
  Vec            column;

  OK(KSPSetInitialGuessNonzero(ksp, guesses.empty() ? PETSC_FALSE : PETSC_TRUE));
  OK(KSPSetUp(ksp));
  OK(KSPSetUpOnBlocks(ksp));
  const PetscInt before     = ksp->totalits;
  const long     reductions = harness::reductionCount(), rounds = harness::roundCount();
  OK(KSPMatSolve(ksp, B, X));
  results.reductions = harness::reductionCount() - reductions;
  results.rounds     = harness::roundCount() - rounds;
  results.allSteps   = ksp->totalits - before;
  MPI_Allreduce(MPI_IN_PLACE, &results.rounds, 1, MPI_LONG, MPI_MAX, PETSC_COMM_WORLD);
  OK(KSPGetConvergedReason(ksp, &results.reason));
  OK(KSPGetIterationNumber(ksp, &results.steps));
  for (PetscInt j = 0; j < static_cast<PetscInt>(loads.size()); ++j) {
    OK(VecDuplicate(loads[j], results.x.emplace_back().put()));
    OK(MatDenseGetColumnVecRead(X, j, &column));
    OK(VecCopy(column, results.x.back()));
    OK(MatDenseRestoreColumnVecRead(X, j, &column));
  }
  return results;
}

void expectLike(Mat A, const Vectors &loads, const ColumnResults &results, const ColumnResults &cg)
{
  EXPECT_GT(cg.reason, 0);
  EXPECT_EQ(results.reason, cg.reason);
  EXPECT_LE(results.steps, 1.05 * cg.steps + 1);
  EXPECT_GE(results.steps, (PetscDefined(USE_COMPLEX) ? 0.75 : 0.95) * cg.steps - 1);
  EXPECT_LE(results.allSteps, 1.05 * cg.allSteps + 1);
  for (std::size_t j = 0; j < loads.size(); ++j) {
    PetscReal size = 0, ours = 0, theirs = 0;
    OK(VecNorm(loads[j], NORM_2, &size));
    for (const auto &[x, norm] : {std::pair<Vec, PetscReal *>(results.x[j], &ours), {cg.x[j], &theirs}}) {
      const OwnedVec r = image(A, x);
      OK(VecAXPY(r, -1, loads[j]));
      OK(VecNorm(r, NORM_2, norm));
    }
    EXPECT_LE(ours, 5 * theirs + 1e-12 * size) << "column " << j;
  }
}

} // namespace test
