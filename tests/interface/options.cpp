// Every option, through the options database and through its setter and getter.
#include "fixture.hpp"

namespace {

using namespace test;

class Option : public testing::Test {
protected:
  std::string viewAfter(const std::string &options) const
  {
    const Solver solver(KSPSSTEPCG, A, options);
    expectLike(solver.solve(b), cg);
    return solver.view();
  }

  const OwnedMat A  = laplace(24);
  const OwnedVec b  = noise(A);
  const Result   cg = solve(KSPCG, A, b);
};

template <class Value>
void expectRoundTrip(Mat A, const std::string &option, PetscErrorCode (*set)(KSP, Value), PetscErrorCode (*get)(KSP, Value *),
                     Value initial, Value other)
{
  SCOPED_TRACE(option);
  Value        value;
  const Solver plain(KSPSSTEPCG, A), given(KSPSSTEPCG, A, option), foreign(KSPCG, A);
  OK(get(plain, &value));
  EXPECT_EQ(value, initial);
  OK(get(given, &value));
  EXPECT_EQ(value, other);
  OK(set(plain, other));
  OK(get(plain, &value));
  EXPECT_EQ(value, other);
  OK(set(foreign, other));
  EXPECT_THAT(errorOf([&] { return get(foreign, &value); }), HasSubstr("not of type sstepcg"));
}

TEST_F(Option, SettersAndGettersAgreeWithTheDatabase)
{
  expectRoundTrip<PetscInt>(A, "-ksp_sstepcg_s 7", KSPSStepCGSetS, KSPSStepCGGetS, 4, 7);
  expectRoundTrip(A, "-ksp_sstepcg_auto_s", KSPSStepCGSetAutoS, KSPSStepCGGetAutoS, PETSC_FALSE, PETSC_TRUE);
  expectRoundTrip(A, "-ksp_sstepcg_reproducible", KSPSStepCGSetReproducible, KSPSStepCGGetReproducible, PETSC_FALSE, PETSC_TRUE);
  expectRoundTrip(A, "-ksp_sstepcg_adaptive 0", KSPSStepCGSetAdaptive, KSPSStepCGGetAdaptive, PETSC_TRUE, PETSC_FALSE);
  expectRoundTrip(A, "-ksp_sstepcg_residual_replacement 0", KSPSStepCGSetResidualReplacement, KSPSStepCGGetResidualReplacement, PETSC_TRUE,
                  PETSC_FALSE);
  expectRoundTrip(A, "-ksp_sstepcg_gram_solver cholesky", KSPSStepCGSetGramSolver, KSPSStepCGGetGramSolver, KSP_SSTEPCG_GRAM_FGS,
                  KSP_SSTEPCG_GRAM_CHOLESKY);
  expectRoundTrip<PetscInt>(A, "-ksp_sstepcg_gram_sweeps 30", KSPSStepCGSetGramSweeps, KSPSStepCGGetGramSweeps, 0, 30);
  expectRoundTrip<PetscReal>(A, "-ksp_sstepcg_gram_rtol 0.25", KSPSStepCGSetGramTolerance, KSPSStepCGGetGramTolerance,
                             16 * PETSC_MACHINE_EPSILON, 0.25);
  expectRoundTrip(A, "-ksp_sstepcg_estimator power", KSPSStepCGSetEstimator, KSPSStepCGGetEstimator, KSP_SSTEPCG_ESTIMATOR_RITZ,
                  KSP_SSTEPCG_ESTIMATOR_POWER);
  expectRoundTrip(A, "-ksp_sstepcg_backend vec", KSPSStepCGSetBackend, KSPSStepCGGetBackend, KSP_SSTEPCG_BACKEND_AUTO,
                  KSP_SSTEPCG_BACKEND_VEC);
  expectRoundTrip(A, "-ksp_sstepcg_simd baseline", KSPSStepCGSetSIMD, KSPSStepCGGetSIMD, KSP_SSTEPCG_SIMD_AUTO, KSP_SSTEPCG_SIMD_BASELINE);
  expectRoundTrip(A, "-ksp_sstepcg_pc_storage single", KSPSStepCGSetPCStorage, KSPSStepCGGetPCStorage, KSP_SSTEPCG_PC_STORAGE_DOUBLE,
                  KSP_SSTEPCG_PC_STORAGE_SINGLE);
  expectRoundTrip(A, "-ksp_sstepcg_fused off", KSPSStepCGSetFused, KSPSStepCGGetFused, KSP_SSTEPCG_FUSED_AUTO, KSP_SSTEPCG_FUSED_OFF);

  expectRoundTrip<PetscReal>(A, "-ksp_sstepcg_cache_size 1.5", KSPSStepCGSetCacheSize, KSPSStepCGGetCacheSize, 0, 1.5);

  PetscReal emax, emin;
  OK(KSPSStepCGGetEigenvalues(Solver(KSPSSTEPCG, A, "-ksp_sstepcg_eigenvalues 0.5,3"), &emax, &emin));
  EXPECT_EQ(std::make_pair(emin, emax), std::make_pair(0.5, 3.0));
}

TEST_F(Option, BadValuesAreNamedWithTheirRange)
{
  const std::pair<const char *, const char *> cases[] = {
      {"-ksp_sstepcg_s 0", "-ksp_sstepcg_s must be from 1 to 16, not 0"},
      {"-ksp_sstepcg_s 17", "-ksp_sstepcg_s must be from 1 to 16, not 17"},
      {"-ksp_sstepcg_gram_sweeps -1", "-ksp_sstepcg_gram_sweeps must be from 0 to"},
      {"-ksp_sstepcg_gram_rtol 1", "-ksp_sstepcg_gram_rtol must be at least 0 and below 1"},
      {"-ksp_sstepcg_eigenvalues 2,1", "0 <= emin < emax"},
      {"-ksp_sstepcg_eigenvalues -1,1", "0 <= emin < emax"},
      {"-ksp_sstepcg_eigenvalues 2", "takes two values"},
      {"-ksp_sstepcg_backend gpu", "auto vec host cuda cublas"},
      {"-ksp_sstepcg_fused maybe", "auto on off"},
      {"-ksp_sstepcg_cache_size 2097152", "-ksp_sstepcg_cache_size must be from 0 to"},
  };
  for (const auto &[option, message] : cases) {
    const Solver  solver(KSPSSTEPCG, A);
    const Options scope(option);
    EXPECT_THAT(errorOf([&] { return KSPSetFromOptions(solver); }), HasSubstr(message));
  }
  const Solver solver(KSPSSTEPCG, A, "-ksp_sstepcg_backend cuda");
  EXPECT_THAT(errorOf([&] { return KSPSolve(solver, b, noise(A)); }), HasSubstr("cuda does not work on vectors of type"));
}

TEST_F(Option, VariantsConvergeAndAreViewed)
{
  EXPECT_THAT(viewAfter(""), testing::ContainsRegex("s = 4, adaptive.*back end: host.*from Ritz values.*[0-9]+ blocks.*[0-9]+ reductions"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_gram_solver cholesky"), HasSubstr("Cholesky"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_gram_rtol 1e-10"), HasSubstr("tolerance of 1e-10"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_gram_sweeps 5000"), HasSubstr("5000 sweeps"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_estimator power -ksp_sstepcg_adaptive 0"),
              testing::ContainsRegex("fixed blocks.*\\[0\\.?, 1\\.[89].*power method"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_eigenvalues 0,2"), HasSubstr("from the user"));
  EXPECT_THAT(viewAfter("-ksp_sstepcg_auto_s -ksp_sstepcg_s 8"), HasSubstr("s = 8 at most, chosen by timing"));
}

TEST_F(Option, AnAutomaticSGrowsWithLatencyAlikeOnAllRanks)
{
  if (ranks() != 2 || PetscDefined(USE_DEBUG)) GTEST_SKIP() << "for two ranks of an optimised build";
  const OwnedMat large = laplace(60);
  const Solver   solver(KSPSSTEPCG, large, "-ksp_sstepcg_auto_s");
  harness::emulateLatency(0.03); // far above any noise
  const Result result = solver.solve(noise(large));
  harness::emulateLatency(0);
  expectLike(result, solve(KSPCG, large, noise(large)));
  EXPECT_GE(solver.count(KSP_SSTEPCG_COUNT_FINAL_S), 8);

  OK(KSPSetTolerances(solver, 1e-8, 0, PETSC_DEFAULT, 24)); // too short to find that anew
  solver.solve(noise(large));
  EXPECT_LE(solver.count(KSP_SSTEPCG_COUNT_BLOCKS), 4);
}

TEST_F(Option, ThePublishedMethodTakesWholeBlocks)
{
  const Solver solver(KSPSSTEPCG, A);
  {
    const Options scope("");
    OK(PetscOptionsInsertFile(PETSC_COMM_WORLD, nullptr, SSTEPCG_SOURCE_DIR "/share/published.opts", PETSC_TRUE));
    OK(KSPSetFromOptions(solver));
  }
  const Result result = solver.solve(b);
  EXPECT_GT(result.reason, 0);
  EXPECT_LT(result.residual, 1.1e-8);
  EXPECT_EQ(result.steps, 4 * solver.count(KSP_SSTEPCG_COUNT_BLOCKS));
  EXPECT_THAT(solver.view(), testing::ContainsRegex("30 sweeps.*power method"));
}

TEST_F(Option, TheGramMonitorPrintsEachBlock)
{
  const Solver      solver(KSPSSTEPCG, A, "-ksp_max_it 8 -ksp_sstepcg_gram_sweeps 30 -ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,2");
  const std::string text = captured([&](PetscViewer viewer) {
    PetscViewer held;
    OK(KSPSStepCGSetGramMonitor(solver, viewer, PETSC_VIEWER_ASCII_INFO_DETAIL));
    OK(KSPSStepCGGetGramMonitor(solver, &held, nullptr));
    EXPECT_EQ(held, viewer);
    solver.solve(b);
    OK(KSPSStepCGSetGramMonitor(solver, nullptr, PETSC_VIEWER_DEFAULT));
  });
  EXPECT_THAT(text, testing::ContainsRegex("0 KSP Gram width 4 condition .* sweeps 30 eta_alpha .*W. 1.000e.00 .*4 KSP Gram"));
}

} // namespace
