// Each fast form against PETSc's own operator.
#include "fixture.hpp"
#include "operators/fast.hpp"

#include <petscdmda.h>

#include <random>

sstepcg::Events sstepcg::events{}; // for this program's own copy of the forms

namespace {

using namespace test;

// Sets the forms up as a solve would, and expects them to equal MatMult() and PCApply(). Returns their part of -ksp_view.
std::string compareForms(const Solver &solver, const std::string &options, PetscReal tolerance = 1e-12)
{
  using namespace sstepcg;
  System   system;
  Settings settings;
  Counts   counts{};

  system.ksp    = solver;
  system.counts = &counts;
  OK(KSPGetOperators(solver, &system.A, nullptr));
  const OwnedVec b = image(system.A, noise(system.A)), z = constant(system.A, 0), in = image(system.A, noise(system.A, 2)),
                 out    = constant(system.A, 0);
  const Result   result = solver.solve(b); // which leaves x in the KSP
  const Options  scope(options);
  MatNullSpace   nullSpace;
  FastOperators  fast;

  settings.fused     = KSP_SSTEPCG_FUSED_ON;
  settings.cacheSize = 0.002;
  OK(MatGetNullSpace(system.A, &nullSpace));
  OK(fast.begin(system, settings, baselineSparseKernels));
  for (int round = 0; round < 2; ++round) {
    OK(fast.prepare({100, true, 4, 4}, [&](Vec *r, Vec *preconditioned) { return PCApply(solver.pc(), *r = b, *preconditioned = z); }));
    Ballot ballot = fast.ballot();
    bool   valid;
    OK(system.reduce(ballot.data(), kBallotSize));
    OK(fast.tally(ballot, &valid));
  }
  EXPECT_TRUE(fast.active());
  if (!fast.active()) return "";

  PetscInt rows;
  OK(VecGetLocalSize(in, &rows));
  std::vector<Scalar> input(roundUpToSlices(rows) + 1), output = input, product = input;
  const Product       then{output.data(), product.data()};
  OK(fast.ordering().read(in, input.data()));
  OK(fast.precondition(input.data(), output.data(), &then));
  OK(fast.ordering().write(output.data(), out));
  const OwnedVec expected = image(system.A, out);
  OK(PCApply(solver.pc(), in, z));
  for (Vec vector : {static_cast<Vec>(out), static_cast<Vec>(z)})
    if (nullSpace) OK(MatNullSpaceRemove(nullSpace, vector));
  EXPECT_LT(distance(out, z), tolerance);
  OK(fast.ordering().write(product.data(), out));
  EXPECT_LT(distance(out, expected), 1e-12);
  return captured([&](PetscViewer viewer) { OK(fast.view(viewer)); });
}

void expectForm(Mat A, const std::string &options, const std::string &name, Mat P = nullptr)
{
  SCOPED_TRACE(options);
  EXPECT_THAT(compareForms(Solver(KSPCG, A, "-ksp_max_it 1 " + options, P), options), testing::ContainsRegex(name));
}

class Forms : public testing::TestWithParam<int> {};

// Random graphs with few diagonals or with none, several unknowns a node, and ranks of uneven size, some empty
TEST_P(Forms, EqualPETScsOperatorsOnRandomMatrices)
{
  std::mt19937       random(GetParam());
  const auto         below = [&](PetscInt bound) { return static_cast<PetscInt>(random() % bound); };
  const PetscInt     nodes = 20 + below(300), size = GetParam() % 3 ? 1 + below(5) : 1, reach = below(2) ? 12 : nodes - 1;
  const PetscInt     offsets[] = {1, 1 + below(4), 5 + below(14)};
  const bool         banded    = below(2);
  std::vector<Entry> entries(nodes * static_cast<std::size_t>(size));
  for (PetscInt i = 0; i < nodes * size; ++i) entries[i] = {i, i, 0.5};
  for (PetscInt k = 0; k < 3 * nodes; ++k) {
    const PetscInt i = k / 3, j = i + (banded ? offsets[k % 3] : 1 + below(reach));
    for (PetscInt e = 0; j < nodes && e < size * size; ++e) {
      const PetscInt  row = i * size + e / size, column = j * size + e % size, twin = i * size + e % size;
      const PetscReal weight = 0.1 + harness::noise(random());
      entries.insert(entries.end(), {{row, row, weight},
                                     {column, column, weight},
                                     {row, column, -weight},
                                     {column, row, -weight},
                                     {row, twin, 0.01},
                                     {twin, row, 0.01}});
    }
  }
  std::vector<PetscInt> borders{0, nodes};
  for (int r = 1; r < ranks(); ++r) borders.push_back(below(3) ? below(nodes) : 0);
  std::sort(borders.begin(), borders.end());
  const bool     emptyRank = std::adjacent_find(borders.begin(), borders.end()) != borders.end();
  const OwnedMat A         = matrix(nodes * size, entries, size * (borders[rank() + 1] - borders[rank()]), size);

  const OwnedMat baij = converted(A, MATBAIJ), sbaij = converted(A, MATSBAIJ), sell = converted(A, MATSELL);
  for (Mat B : {static_cast<Mat>(A), static_cast<Mat>(baij), static_cast<Mat>(sbaij), static_cast<Mat>(sell)}) {
    if (B == sell && PETSC_VERSION_LT(3, 22, 0) && emptyRank) continue; // whose own product then crashes
    SCOPED_TRACE(object(B)->type_name);
    expectForm(B, "-pc_type none", "its diagonal");
    expectForm(B, "-pc_type jacobi", "its diagonal", A);
    expectForm(B, "-pc_type pbjacobi", "point-block Jacobi", A);
    expectForm(B, "-pc_type bjacobi", "incomplete factors", B == sell || emptyRank ? A : B); // which PETSc can factor, without a leak
    expectForm(B, "-pc_type asm", "PETSc's own", A);
  }
  expectForm(A, "-pc_type bjacobi -sub_pc_type icc", "incomplete factors");
  OK(MatSetOption(A, MAT_USE_INODES, PETSC_FALSE)); // with which PETSc's SOR works on blocks
  expectForm(A, "-pc_type sor -pc_sor_omega 1.3", "symmetric SOR");
  expectForm(A, "-pc_type bjacobi -sub_pc_type sor", "symmetric SOR");
  if (ranks() == 1) expectForm(A, "-pc_type ilu", "incomplete factors");
}

INSTANTIATE_TEST_SUITE_P(Seeds, Forms, testing::Range(0, PetscDefined(USE_DEBUG) ? 4 : 16));

// With wavefronts on every smoothed level, or perhaps on none
const std::string kWholeCycle = [] {
  std::string counts = "1 of 1";
  for (int levels = 2; levels < 20; ++levels) counts += '|' + std::to_string(levels) + " of " + std::to_string(levels);
  return "on (" + counts + ") smoothed";
}();
const std::string kSomeCycle = "the multigrid cycle";

TEST(MultigridForm, EqualsGAMGsCycles)
{
  const std::string gamg = "-pc_type gamg -pc_gamg_coarse_eq_limit 10 -pc_gamg_aggressive_coarsening 0 -pc_gamg_process_eq_limit 30 ";
  OwnedMat          A    = poisson(7, 11);
  for (const std::string options :
       {"", "-pc_mg_cycle_type w", "-pc_mg_multiplicative_cycles 2", "-mg_levels_ksp_max_it 1",
        "-mg_levels_ksp_max_it 3 -pc_mg_cycle_type w", "-mg_levels_ksp_max_it 6", "-mg_levels_ksp_chebyshev_kind fourth",
        "-mg_levels_ksp_chebyshev_kind opt_fourth -mg_levels_ksp_max_it 4", "-pc_gamg_repartition -pc_gamg_mat_partitioning_type average",
        "-mg_levels_ksp_type richardson -mg_levels_ksp_richardson_scale 0.6 -mg_levels_ksp_max_it 3", "-pc_gamg_agg_nsmooths 0",
        "-pc_mg_distinct_smoothup -mg_levels_up_ksp_max_it 3 -mg_levels_up_pc_type jacobi"})
    expectForm(A, gamg + options, kWholeCycle);
  expectForm(A, gamg + "-mg_levels_1_pc_type sor", "on (1 of 2|2 of 3|3 of 4) smoothed");
  expectForm(A, gamg + "-mg_levels_pc_type sor -pc_mg_cycle_type w", "on 0 of");
  expectForm(A, gamg + "-pc_mg_type additive", "PETSc's own");
  expectForm(A, gamg + "-mg_levels_ksp_monitor :/dev/null", "PETSc's own");
  expectForm(A, gamg, kWholeCycle, poisson(27, 11));

  OK(harness::shuffle(A.address()));
  expectForm(A, gamg + "-pc_mg_cycle_type w", kWholeCycle);
  expectForm(A, gamg + "-mg_levels_pc_type sor", kSomeCycle);
  OK(harness::createPoisson(PETSC_COMM_WORLD, 27, 9, true, A.put(), harness::Boundary::kNeumann));
  expectForm(A, gamg + "-mg_coarse_pc_type svd -mg_coarse_sub_pc_type svd", kWholeCycle);
  OK(harness::createElasticity(PETSC_COMM_WORLD, 7, true, A.put()));
  expectForm(A, gamg + "-mg_levels_pc_type jacobi", kWholeCycle);
  for (const PetscInt size : {2, 3})
    expectForm(withBlocks(400, laplaceEntries(20), size), gamg + "-mg_levels_pc_type pbjacobi", kWholeCycle);
}

TEST(MultigridForm, EqualsGeometricCycles)
{
  OwnedMat elastic;
  OK(harness::createElasticity(PETSC_COMM_WORLD, 9, true, elastic.put())); // whose transfers are MAIJ
  const OwnedMat scalar = poisson(7, 17);
  for (Mat A : {static_cast<Mat>(scalar), static_cast<Mat>(elastic)}) {
    const std::string options = "-ksp_max_it 1 -pc_type mg -pc_mg_galerkin -mg_levels_pc_type jacobi -pc_mg_cycle_type w -pc_mg_levels " +
                                std::string(A == scalar ? "3" : "2");
    const Solver      solver(KSPCG, A, options);
    DM                grid;
    OK(MatGetDM(A, &grid));
    OK(PCSetDM(solver.pc(), grid));
    EXPECT_THAT(compareForms(solver, options), testing::ContainsRegex(kWholeCycle));
  }
}

TEST(MultigridForm, EqualsCyclesWithARestrictionOfTheirOwn)
{
  const OwnedMat       A       = poisson(7, 17);
  const std::string    options = "-ksp_max_it 1 -pc_type mg -mg_levels_pc_type jacobi -pc_mg_levels 2";
  Owned<DM, DMDestroy> coarse;
  OwnedMat             interpolation, tall, wide, galerkin;
  DM                   grid;
  OK(MatGetDM(A, &grid));
  OK(DMCoarsen(grid, MPI_COMM_NULL, coarse.put()));
  OK(DMCreateInterpolation(coarse, grid, interpolation.put(), nullptr));
  const OwnedMat P = converted(interpolation, MATAIJ);
  OK(MatDuplicate(P, MAT_COPY_VALUES, tall.put()));
  OK(MatScale(tall, 0.5));
  OK(MatPtAP(A, P, MAT_INITIAL_MATRIX, 1, galerkin.put()));
  OK(MatTranspose(tall, MAT_INITIAL_MATRIX, wide.put()));
  for (Mat restriction : {static_cast<Mat>(tall), static_cast<Mat>(wide)}) {
    const Solver solver(KSPCG, A, options);
    KSP          coarsest;
    OK(PCMGGetCoarseSolve(solver.pc(), &coarsest));
    OK(KSPSetOperators(coarsest, galerkin, galerkin));
    OK(PCMGSetInterpolation(solver.pc(), 1, P));
    OK(PCMGSetRestriction(solver.pc(), 1, restriction));
    EXPECT_THAT(compareForms(solver, options), testing::ContainsRegex(kWholeCycle));
  }
}

} // namespace
