// Series of solves on the device, drawn by seed, against cg. SSTEPCG_DRAWS=first,count chooses other draws.
#include "columns.hpp"

#include <random>
#include <sstream>

namespace {

using namespace test;

OwnedMat withConstants(Mat host)
{
  Owned<MatNullSpace, MatNullSpaceDestroy> constants;
  OwnedMat                                 A = converted(host, MATAIJCUSPARSE);
  OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, constants.put()));
  OK(MatSetNullSpace(A, constants));
  return A;
}

// Both have one preconditioner, since GAMG may draw another hierarchy each time.
void expectSeriesLikeCG(Mat A, const std::string &options, unsigned calls, std::mt19937 &random)
{
  const Solver  cg(KSPCG, A, options), ours(KSPSSTEPCG, A, options);
  const Options scope(options);
  OK(KSPSetPC(ours, cg.pc()));
  for (unsigned call = 0; call < calls; ++call) {
    const bool     guessed = random() % 3 == 0;
    const unsigned count   = random() % 3 ? 1 : 2 + random() % 9;
    Vectors        loads, guesses;
    for (unsigned j = 0; j < count; ++j) {
      OwnedVec x = noise(A, random() % 1000);
      OK(VecScale(x, std::pow(10, static_cast<int>(random() % 13) - 6)));
      loads.push_back(image(A, x));
      OK(VecScale(x, 0.9));
      if (guessed) guesses.push_back(std::move(x));
    }
    if (count > 1) {
      const ColumnResults expected = solveColumns(cg, loads, guesses);
      expectLike(A, loads, solveColumns(ours, loads, guesses), expected);
    } else {
      const Vec    guess    = guessed ? static_cast<Vec>(guesses[0]) : nullptr;
      const Result expected = cg.solve(loads[0], guess);
      expectLike(ours.solve(loads[0], guess), expected);
    }
  }
}

TEST(CudaDraw, SeriesEndAsCGsDo)
{
  const char *const pcs[]   = {"jacobi", "gamg",
                               "none",   "gamg -pc_mg_cycle_type w",
                               "sor",    "gamg -mg_levels_ksp_type richardson -mg_levels_ksp_richardson_scale 0.5"};
  const char *const modes[] = {"",
                               "",
                               "",
                               "",
                               " -ksp_sstepcg_s 1",
                               " -ksp_sstepcg_s 8",
                               " -ksp_sstepcg_fused on",
                               " -ksp_sstepcg_fused off",
                               " -ksp_sstepcg_pc_storage single",
                               " -ksp_sstepcg_backend cublas"};
  unsigned          first = 100 * ranks(), count = 3;
  char              comma;
  if (const char *chosen = std::getenv("SSTEPCG_DRAWS")) std::istringstream(chosen) >> first >> comma >> count;

  for (unsigned seed = first; seed < first + count; ++seed) {
    std::mt19937   random(seed);
    const unsigned shape = random() % 5;
    const auto     side  = static_cast<PetscInt>(12 + random() % (count > 3 ? 80 : 6));
    OwnedMat       host;
    if (shape < 2) host = poisson(shape ? 7 : 27, side / 3);
    else if (shape == 2) host = withBlocks((side / 2) * (side / 2), laplaceEntries(side / 2), static_cast<PetscInt>(2 + seed % 3));
    else if (shape == 3) OK(harness::createMesh(PETSC_COMM_WORLD, side / 3, 1, seed % 2, host.put()));
    else host = laplace(side, true);
    std::string options = std::string("-pc_type ") + pcs[random() % (shape == 4 ? 2 : std::size(pcs))];
    if (shape == 4) options += " -mg_coarse_pc_type svd";
    options += " -ksp_norm_type " + std::string(kNorms[random() % 3]);
    options += " -ksp_rtol 1e-" + std::to_string(3 + random() % 7);
    options += modes[random() % std::size(modes)];
    SCOPED_TRACE("seed " + std::to_string(seed) + ", shape " + std::to_string(shape) + ": " + options);
    expectSeriesLikeCG(shape == 4 ? withConstants(host) : converted(host, MATAIJCUSPARSE), options, 1 + random() % 4, random);
  }
}

// GAMG's own coarse solve magnifies the constants, so that the blocks cannot leave their removal to the update.
TEST(CudaDraw, ANullSpaceThatIsRemovedAtEveryStep)
{
  const OwnedMat A = withConstants(laplace(14, true));
  const OwnedVec b = image(A, noise(A));
  for (const std::string form : {"cuda", "cublas"}) {
    const Solver cg(KSPCG, A, "-pc_type gamg"), ours(KSPSSTEPCG, A, "-pc_type gamg -ksp_sstepcg_backend " + form);
    OK(KSPSetPC(ours, cg.pc()));
    const Result expected = cg.solve(b);
    for (int solve = 0; solve < 3; ++solve) expectLike(ours.solve(b), expected);
  }
}

} // namespace
