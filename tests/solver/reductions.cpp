// A series of solves never makes more reductions than cg's, and about half as many or fewer from four steps a solve. PMPI counts all of them.
#include "fixture.hpp"

namespace {

using namespace test;

constexpr int kSolves = 16, kSettling = 8; // the first of them also pay for the set-up, and learn the length of a solve

class SeriesReductions : public testing::TestWithParam<std::tuple<std::string, bool>> {
protected:
  void SetUp() override
  {
    if (ranks() == 1) GTEST_SKIP() << "cg makes no reductions on one rank";
    if (PetscDefined(USE_DEBUG)) GTEST_SKIP() << "a debug build of PETSc checks its arguments by reductions";
    if (pc == "hypre" && !PetscDefined(HAVE_HYPRE)) GTEST_SKIP() << "this PETSc has no hypre";
    OK(harness::createPoisson(PETSC_COMM_WORLD, 7, 12, true, A.put(),
                              singular ? harness::Boundary::kNeumann : harness::Boundary::kEliminated));
  }

  // Our reductions over cg's, where each solve's tolerance is what cg reaches in a number of steps from `least` to `most`
  double ratio(const std::string &norm, bool guesses, PetscInt least, PetscInt most)
  {
    const std::string options =
        "-pc_type " + pc + " -ksp_norm_type " + norm + (pc == "jacobi" ? "" : " -ksp_sstepcg_fused on"); // as for a larger matrix
    const Solver probe(KSPCG, A, options), cg(KSPCG, A, options), ours(KSPSSTEPCG, A, options);
    double       theirs = 0, own = 0;

    for (const Solver *solver : {&cg, &ours}) OK(KSPSetPC(*solver, probe.pc()));
    for (int solve = 0; solve < kSolves; ++solve) {
      const auto steps    = least + static_cast<PetscInt>(harness::noise(solve) * static_cast<double>(most - least + 1));
      OwnedVec   solution = noise(A, 2 * solve + 1), guess = guesses ? noise(A, 2 * solve + 2) : OwnedVec();
      const auto load = [&] { return image(A, solution); }; // a new one each time, as PETSc keeps a vector's norm
      PetscReal  tolerance;
      if (guess) OK(VecAYPX(guess, 1e-2, solution));
      OK(KSPSetTolerances(probe, 0, 0, PETSC_DEFAULT, std::max<PetscInt>(steps, 1)));
      probe.solve(load(), guess);
      OK(KSPGetResidualNorm(probe, &tolerance));
      for (const Solver *solver : {&cg, &ours})
        OK(KSPSetTolerances(*solver, 0, (steps ? 1.05 : 1e3) * tolerance, PETSC_DEFAULT, PETSC_DEFAULT));
      const Result expected = cg.solve(load(), guess), result = ours.solve(load(), guess);
      EXPECT_EQ(result.steps, expected.steps);
      if (solve < kSettling) continue;
      theirs += static_cast<double>(expected.reductions);
      own += static_cast<double>(result.reductions);
    }
    if (!rank() && std::getenv("SSTEPCG_PRINT_COUNTS"))
      std::cout << "reductions " << pc << ' ' << singular << ' ' << norm << ' ' << guesses << ' ' << least << '-' << most << ' ' << own
                << ' ' << theirs << ' ' << own / theirs << '\n';
    return own / theirs;
  }

  const std::string pc       = std::get<0>(GetParam());
  const bool        singular = std::get<1>(GetParam());
  OwnedMat          A;
};

TEST_P(SeriesReductions, AreNoMoreThanCGs)
{
  for (const std::string norm : kNorms)
    for (const bool guesses : {false, true})
      for (const auto &[least, most] : {std::pair(0, 1), std::pair(1, 1), std::pair(0, 3)})
        EXPECT_LE(ratio(norm, guesses, least, most), 1) << norm << ' ' << guesses << ' ' << least << ' ' << most;
}

// cg makes only two a step in the natural norm. And after a good guess, the rounding of b excites the null vector of hypre's coarsest solve
// so much that it must be removed at every step.
TEST_P(SeriesReductions, AreHalfOfCGsFromFourSteps)
{
  for (const std::string norm : kNorms)
    for (const bool guesses : {false, true})
      for (const auto &[least, most] : {std::pair(4, 4), std::pair(4, 7)})
        EXPECT_LE(ratio(norm, guesses, least, most), !guesses                    ? 0.5
                                                     : singular && pc == "hypre" ? 0.75
                                                     : norm == "natural"         ? 0.55
                                                                                 : 0.5)
            << norm << ' ' << guesses << ' ' << least << ' ' << most;
}

INSTANTIATE_TEST_SUITE_P(, SeriesReductions, testing::Combine(testing::Values("jacobi", "gamg", "hypre"), testing::Bool()));

} // namespace
