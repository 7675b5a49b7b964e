// Each native operator against PETSc's own operator.
#include "cache/host.hpp"
#include "fixture.hpp"

#include <petscdmda.h>

#include <random>
#include <regex>

sstepcg::Events sstepcg::events{}; // for this program's own copy of the native operators

namespace {

using namespace test;

// The largest difference of any row over the largest entry, both in the diagonal's scaling to that power
PetscReal scaledDistance(Mat A, int power, Vec ours, Vec theirs)
{
  const OwnedVec scale = constant(A, 0), difference = constant(A, 0);
  PetscReal      error, size;
  OK(MatGetDiagonal(A, scale));
  OK(VecSqrtAbs(scale));
  if (power < 0) OK(VecReciprocal(scale));
  OK(VecWAXPY(difference, -1, ours, theirs));
  OK(VecPointwiseMult(difference, difference, scale));
  OK(VecPointwiseMult(scale, scale, theirs));
  OK(VecNorm(difference, NORM_INFINITY, &error));
  OK(VecNorm(scale, NORM_INFINITY, &size));
  return error / size;
}

// Sets the native operators up as a solve would, and expects them to equal MatMult() and PCApply(), which they must leave as they were; and the
// same after new values, if there is a `change`. Returns their part of -ksp_view.
std::string compareForms(const Solver &solver, const std::string &options, const std::function<void()> &change = {})
{
  using namespace sstepcg;
  Counts       counts{};
  Reducer      reducer(solver, PETSC_COMM_WORLD, counts, true);
  System       system(solver, reducer, counts);
  Settings     settings;
  Selector     selector;
  auto        &forms = selector.natives<HostOperators>();
  MatNullSpace nullSpace;
  PetscInt     rows;

  OK(KSPGetOperators(solver, &system.A, nullptr));
  OK(MatGetNullSpace(system.A, &nullSpace));
  OK(MatGetLocalSize(system.A, &rows, nullptr));
  const OwnedVec in = image(system.A, noise(system.A, 2)), z = constant(system.A, 0), out = constant(system.A, 0);
  const Result   result = solver.solve(in); // which leaves x in the KSP
  const Options  scope(options);
  system.model        = in;
  system.hasNullSpace = nullSpace;
  system.nullVectors.resize(system.hasNullSpace);
  settings.fused     = KSP_SSTEPCG_FUSED_ON;
  settings.cacheSize = 0.02;
  forms.useKernels(baselineSparseKernels);

  for (int solve = 0; solve < (change ? 2 : 1); ++solve) {
    if (solve) change();
    OK(PCApply(solver.pc(), in, z));
    OK(selector.begin(system, settings, true));
    for (int round = 0; round < 3; ++round) {
      Agreed<Votes> total;
      OK(selector.choose(reducer.derive(RemainingWork{100, true, 4, 4})));
      OK(reducer.agree(selector.votes(), total));
      OK(selector.tally(total));
    }
    EXPECT_TRUE(selector.inUse()) << selector.reason();
    if (!selector.inUse()) return "";
    OK(PCApply(solver.pc(), in, out));
    EXPECT_EQ(distance(out, z), 0);

    AlignedArray<Scalar> input, output, product;
    for (auto *vector : {&input, &output, &product}) vector->allocateZeros(roundUpToSlices(rows));
    const Continuation then{&forms.matrix(), {output.data(), product.data()}};
    OK(forms.ordering().read(in, input.data()));
    OK(selector.preconditionerInUse() ? forms.preconditioner().apply(input.data(), output.data(), then)
                                      : forms.applyPetsc(system, input.data(), output.data()));
    if (!selector.preconditionerInUse()) OK(then.run());
    OK(forms.ordering().write(output.data(), out));
    const OwnedVec expected = image(system.A, out);
    for (Vec vector : {static_cast<Vec>(out), static_cast<Vec>(z)})
      if (nullSpace) OK(MatNullSpaceRemove(nullSpace, vector));
    EXPECT_LT(scaledDistance(system.A, 1, out, z), 1e-12);
    OK(forms.ordering().write(product.data(), out));
    EXPECT_LT(scaledDistance(system.A, -1, out, expected), 1e-12);
  }
  if (!selector.preconditionerInUse()) return std::string("PETSc's own, as ") + selector.preconditionerReason();
  return captured([&](PetscViewer viewer) { OK(forms.view(viewer, true)); });
}

void expectForm(Mat A, const std::string &options, const std::string &name, Mat P = nullptr)
{
  SCOPED_TRACE(options);
  EXPECT_THAT(compareForms(Solver(KSPCG, A, "-ksp_max_it 1 " + options, P), options), testing::ContainsRegex(name));
}

// The same, and then with a larger diagonal
void expectFormFollows(Mat A, const std::string &options, const std::string &name)
{
  SCOPED_TRACE(options);
  const OwnedMat copy = converted(A, MATAIJ);
  const Solver   solver(KSPCG, copy, "-ksp_max_it 1 " + options);
  const auto     change = [&] {
    OK(MatShift(copy, 0.25));
    OK(KSPSetOperators(solver, copy, copy));
    OK(KSPSetUp(solver));
    OK(KSPSetUpOnBlocks(solver));
  };
  EXPECT_THAT(compareForms(solver, options, change), testing::ContainsRegex(name));
}

class RandomForms : public testing::TestWithParam<int> {};

// Random graphs with few diagonals or with none, several unknowns a node, and ranks of uneven size, some empty
TEST_P(RandomForms, EqualPETScsOperatorsOnRandomMatrices)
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
    expectForm(B, "-pc_type pbjacobi", "inside the products", A);
    expectForm(B, "-pc_type bjacobi", "incomplete factors", B == sell || emptyRank ? A : B); // which PETSc can factor, without a leak
    expectForm(B, "-pc_type redundant", "PETSc's own", A);
  }
  const std::string order = std::array{"natural", "nd", "rcm", "qmd", "1wd"}[GetParam() % 5], fill = std::to_string(GetParam() % 3);
  for (const std::string outer : {"bjacobi", "bjacobi -pc_bjacobi_local_blocks 3", "asm",
                                  "asm -pc_asm_type basic -pc_asm_overlap 2 -pc_asm_local_blocks 2 -mat_partitioning_type current",
                                  "asm -pc_asm_type interpolate", "asm -pc_asm_local_blocks 2 -mat_partitioning_type current"}) {
    if (emptyRank && outer.find("blocks") != std::string::npos) continue; // which PETSc cannot make
    for (const char *inner : {"ilu", "icc"})
      expectFormFollows(A,
                        std::string("-pc_type ")
                            .append(outer)
                            .append(" -sub_pc_type ")
                            .append(inner)
                            .append(" -sub_pc_factor_levels ")
                            .append(fill)
                            .append(emptyRank ? "" : " -sub_pc_factor_mat_ordering_type " + order),
                        "incomplete factors");
  }
  for (const char *options : {"-pc_type sor", "-pc_type sor -pc_sor_omega 1.3", "-pc_type bjacobi -sub_pc_type sor"})
    expectFormFollows(A, options, "symmetric SOR");
  expectFormFollows(A, "-pc_type pbjacobi", size > 1 ? "point-block Jacobi" : "its diagonal");
  expectForm(A, "-pc_type bjacobi -sub_pc_type pbjacobi", "inside the products");
  if (!emptyRank && size > 1) expectForm(baij, "-pc_type sor", "symmetric SOR"); // PETSc's differs with blocks of one
  if (ranks() == 1) expectForm(A, "-pc_type ilu", "incomplete factors");
}

INSTANTIATE_TEST_SUITE_P(Seeds, RandomForms, testing::Range(0, PetscDefined(USE_DEBUG) ? 4 : 16));

// PETSc stores the rows of U from the last one up.
TEST(SweepForm, ReadsFactorsWhoseDiagonalsShift)
{
  expectForm(laplace(64), "-pc_type bjacobi -sub_pc_factor_mat_ordering_type rcm", "incomplete factors");
}

// On one rank, the block is the matrix itself, whose null space its solver removes.
TEST(SweepForm, ServesBlocksWithANullSpace)
{
  OwnedMat A;
  OK(harness::createPoisson(PETSC_COMM_WORLD, 7, 9, true, A.put(), harness::Boundary::kNeumann));
  for (const PetscBool symmetric : {PETSC_FALSE, PETSC_TRUE}) { // which gives the transpose the same null space
    OK(MatSetOption(A, MAT_SYMMETRIC, symmetric));
    expectForm(A, std::string("-pc_type ") + kIncomplete, "incomplete factors");
  }
}

TEST(SweepForm, FindsDenseBlocksInAnyOrder)
{
  if (PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "blocks have kernels for real scalars only";
  for (const PetscInt size : {2, 3, 4, 6}) {
    std::vector<Entry> entries = laplaceEntries(20);
    for (const PetscInt stride : {1, 173}) {
      for (Entry &entry : entries) entry = {entry.row * stride % 400, entry.column * stride % 400, entry.value};
      const OwnedMat A = withBlocks(400, entries, size);
      for (const char *pc : {"bjacobi", "bjacobi -sub_pc_type icc -sub_pc_factor_levels 1", "sor -pc_sor_omega 1.2", "asm"})
        expectFormFollows(A, std::string("-pc_type ") + pc, "in dense blocks");
    }
  }
  expectForm(withBlocks(400, laplaceEntries(20), 3), "-pc_type gamg -mg_levels_pc_type sor -mg_levels_pc_sor_omega 1.2",
             "SOR, in dense blocks");
}

// With native smoothers on every smoothed level, or perhaps on none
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
  for (const std::string options :
       {"-pc_gamg_reuse_interpolation", "-mg_levels_1_pc_type sor",
        "-mg_levels_pc_type sor -pc_mg_cycle_type w -pc_gamg_reuse_interpolation", "-mg_levels_ksp_type richardson -mg_levels_pc_type sor",
        "-mg_levels_pc_type bjacobi -mg_levels_ksp_max_it 3", "-mg_levels_pc_type sor -mg_levels_pc_sor_omega 1.4 -mg_levels_ksp_max_it 5",
        "-mg_levels_pc_type sor -mg_levels_ksp_max_it 1",
        "-mg_levels_ksp_type richardson -mg_levels_pc_type bjacobi -mg_levels_sub_pc_type icc -pc_gamg_reuse_interpolation",
        "-mg_levels_pc_type asm -mg_levels_pc_asm_type basic", "-mg_levels_pc_type sor -mg_levels_pc_sor_its 2", "-pc_mg_type additive"})
    expectFormFollows(A, gamg + options, kWholeCycle);
  // After new values on three ranks or more, PETSc may leave a level's old matrix with its second smoother. That level is then PETSc's.
  expectFormFollows(A, gamg + "-pc_mg_distinct_smoothup -mg_levels_up_pc_type sor",
                    ranks() > 2 ? "native smoothers on [1-9]" : kWholeCycle);
  expectForm(A, gamg + "-mg_levels_1_ksp_max_it 17", "on (1 of 2|2 of 3|3 of 4) smoothed");
  expectForm(A, gamg + "-pc_mg_type full", "PETSc's own");
  expectForm(A, gamg + "-mg_levels_ksp_monitor :/dev/null", "PETSc's own");
  for (const char *smoother : {"jacobi", "sor"}) expectForm(A, gamg + "-mg_levels_pc_type " + smoother, kWholeCycle, poisson(27, 11));

  OK(harness::shuffle(A.address()));
  expectForm(A, gamg + "-pc_mg_cycle_type w", kWholeCycle);
  expectForm(A, gamg + "-mg_levels_pc_type sor", kSomeCycle);
  OK(harness::createPoisson(PETSC_COMM_WORLD, 27, 9, true, A.put(), harness::Boundary::kNeumann));
  expectForm(A, gamg + "-mg_coarse_pc_type svd -mg_coarse_sub_pc_type svd", kWholeCycle);
  OK(harness::createElasticity(PETSC_COMM_WORLD, 7, true, A.put()));
  expectForm(A, gamg + "-mg_levels_pc_type jacobi", kWholeCycle);
  for (const PetscInt size : {2, 3})
    for (const char *smoother : {"pbjacobi", "sor -mg_levels_pc_sor_omega 1.2"})
      expectForm(withBlocks(400, laplaceEntries(20), size), gamg + "-mg_levels_pc_type " + smoother, kWholeCycle);
  OK(harness::createMesh(PETSC_COMM_WORLD, 11, 1, true, A.put()));
  for (const char *terms : {"1", "3"})
    expectForm(A, gamg + "-mg_levels_pc_type sor -mg_levels_pc_sor_omega 1.2 -mg_levels_ksp_max_it " + terms, kWholeCycle);
}

// Every kind inside each of those that hold another
TEST(NestedForms, EqualPETScs)
{
  const OwnedMat    A     = poisson(7, 11);
  const std::string hypre = PetscDefined(HAVE_HYPRE) && !PetscDefined(USE_COMPLEX) ? "BoomerAMG's cycle" : "";
  for (const std::string outer : {"bjacobi -sub_", "bjacobi -pc_bjacobi_local_blocks 2 -sub_", "asm -sub_", "gamg -mg_levels_"})
    for (const auto &[inner, name] : {std::pair<const char *, std::string>("jacobi", "its diagonal"),
                                      {"sor", "symmetric SOR"},
                                      {"bjacobi", "incomplete factors"},
                                      {"asm", "overlapping subdomains"},
                                      {"gamg", kSomeCycle},
                                      {"hypre", hypre}})
      if (!name.empty()) expectFormFollows(A, ("-pc_type " + outer).append("pc_type ").append(inner), name);
}

TEST(MultigridForm, EqualsBoomerAMGsCycles)
{
  if (!PetscDefined(HAVE_HYPRE) || PetscDefined(USE_COMPLEX)) GTEST_SKIP() << "this PETSc has no hypre";
  const auto boomer = [](const std::string &words) {
    return std::regex_replace("-pc_type hypre " + words, std::regex(" \\+"), " -pc_hypre_boomeramg_");
  };
  OwnedMat mesh, singular; // Ranks with many rows smooth in slices, and those with few row by row.
  OK(harness::createMesh(PETSC_COMM_WORLD, 13, 1, false, mesh.put()));
  const OwnedMat uneven = matrix(900, laplaceEntries(30), ranks() == 1 ? 900 : rank() == 1 ? 0 : rank() ? 70 : 900 - 70 * (ranks() - 2));
  for (Mat A : {static_cast<Mat>(mesh), static_cast<Mat>(uneven)}) {
    for (const char *words : {"", "+no_CF", "+strong_threshold 0.7 +agg_nl 4 +agg_num_paths 2",
                              "+strong_threshold 0.5 +coarsen_type HMIS +interp_type ext+i +P_max 4",
                              "+coarsen_type PMIS +interp_type standard +grid_sweeps_all 2", "+cycle_type W", "+max_iter 2",
                              "+grid_sweeps_down 0", "+grid_sweeps_up 0 +cycle_type W", "+relax_type_all l1scaled-SOR/Jacobi",
                              "+relax_type_down SOR/Jacobi +relax_type_up backward-SOR/Jacobi",
                              "+relax_type_down l1-Gauss-Seidel +relax_type_up backward-l1-Gauss-Seidel +no_CF",
                              "+relax_type_down l1-Gauss-Seidel +relax_type_up backward-l1-Gauss-Seidel", "+relax_type_all l1scaled-Jacobi",
                              "+relax_type_all l1scaled-Jacobi +no_CF", "+relax_type_all Jacobi +relax_weight_all 0.6",
                              "+max_levels 2 +relax_type_coarse symmetric-SOR/Jacobi"})
      expectFormFollows(A, boomer(words), "BoomerAMG's cycle");
    for (const char *words : {"+relax_type_all Chebyshev", "+relax_weight_all 0.8"})
      expectForm(A, boomer(words), "does not know its options");
  }
  OK(harness::createPoisson(PETSC_COMM_WORLD, 7, 10, true, singular.put(), harness::Boundary::kNeumann));
  expectForm(singular, boomer("+relax_type_coarse symmetric-SOR/Jacobi"), "BoomerAMG's cycle");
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
