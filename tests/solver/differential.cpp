// sstepcg against cg on solves drawn at random. SSTEPCG_DRAWS=first,count chooses others, and prints those that are off.
#include "fixture.hpp"

#include <numeric>
#include <random>
#include <sstream>

namespace {

using namespace test;

class Draw {
public:
  explicit Draw(unsigned seed) : random_(seed)
  {
    const std::pair<const char *, void (Draw::*)()> kinds[] = {
        {"grid", &Draw::grid},         {"grid", &Draw::grid},           {"spectrum", &Draw::spectrum},
        {"spectrum", &Draw::spectrum}, {"lagged", &Draw::lagged},       {"lagged", &Draw::lagged},
        {"neumann", &Draw::neumann},   {"dirichlet", &Draw::dirichlet}, {"blocks", &Draw::blocks}};
    const auto [name, make] = seed % 16 == 5    ? std::pair("isolated", &Draw::isolated)
                              : seed % 16 == 13 ? std::pair("tail", &Draw::tail)
                                                : kinds[below(std::size(kinds))];
    kind                    = name;
    (this->*make)();
    rtol = std::pow(10, -2 - 12 * uniform());
    options += " -ksp_max_it 2000 -ksp_rtol " + testing::PrintToString(rtol) + " -ksp_norm_type " + kNorms[below(3)];
    options += " -ksp_sstepcg_s " + std::to_string(below(2) ? 4 : 1 + below(KSP_SSTEPCG_MAX_S));
    options += oneOf({"", " -ksp_sstepcg_fused on", " -ksp_sstepcg_fused on -ksp_sstepcg_cache_size 0.001", " -ksp_sstepcg_backend vec"});
    solves  = 1 + below(3);
    ownTest = !below(5);
    if (seed % 8 == 2) options += " -ksp_sstepcg_fused off"; // with vec, the plain back end
    if (seed % 4 != 1) return; // these come last and on other seeds, so that the rare ones below keep their systems
    if (options.find("gamg") != std::string::npos) options += oneOf({" -mg_levels_pc_type sor", " -pc_mg_type additive"});
    else if (options.find("-sub_pc_type icc") != std::string::npos)
      options += oneOf(
          {" -sub_pc_factor_levels 1 -sub_pc_factor_mat_ordering_type rcm", " -pc_type asm -pc_asm_type basic", " -sub_pc_type gamg"});
  }

  // A right-hand side, and a guess: none, a poor one or a good one
  std::pair<OwnedVec, OwnedVec> next()
  {
    const OwnedVec solution = noise(A, random_() % 1000);
    const int      choice   = below(4);
    OwnedVec       guess, b = kind == "neumann" || choice == 0 || below(2) ? image(A, solution)
                              : below(2)                                   ? noise(A, random_() % 1000)
                                                                           : constant(A, 1);
    if (choice < 2) guess = noise(A, random_() % 1000 + 1000);
    if (choice == 0) OK(VecAYPX(guess, rtol * std::pow(10, 4 * uniform() - 1), solution));
    return {std::move(b), std::move(guess)};
  }

  OwnedMat    A, P;
  std::string kind, options;
  PetscReal   rtol;
  int         solves;
  bool        ownTest;

private:
  PetscReal   uniform() { return static_cast<PetscReal>(random_()) / 0x1p32; }
  int         below(std::size_t bound) { return static_cast<int>(random_() % bound); }
  const char *oneOf(std::initializer_list<const char *> words) { return words.begin()[below(words.size())]; }

  void anyPreconditioner()
  {
    options = std::string("-pc_type ") +
              oneOf({"none", "jacobi", "jacobi", "bjacobi", "bjacobi -sub_pc_type icc", "sor", "sor -pc_sor_omega 1.4",
                     "gamg -pc_gamg_coarse_eq_limit 20", PetscDefined(HAVE_HYPRE) ? "hypre" : "asm -pc_asm_type basic"});
  }

  // Five points, with coefficients of some contrast, in patches or from edge to edge
  std::vector<Entry> gridEntries(PetscInt side, bool fixed)
  {
    const PetscReal    contrast  = below(3) ? std::pow(10, 6 * uniform()) : 1;
    const PetscInt     patch     = below(2) ? 1 : 2 + below(side / 2);
    const unsigned     seed      = random_();
    const bool         twoValues = below(2);
    std::vector<Entry> entries;
    for (PetscInt i = 0; i < side * side; ++i) {
      const PetscReal share  = harness::noise(seed + i % side / patch + i / side / patch * side),
                      weight = std::pow(contrast, twoValues ? std::round(share) : share);
      for (const PetscInt step : {PetscInt{1}, side}) {
        const PetscInt along = step == 1 ? i % side : i / side;
        if (along + 1 < side)
          entries.insert(entries.end(), {{i, i, weight}, {i + step, i + step, weight}, {i, i + step, -weight}, {i + step, i, -weight}});
        if (fixed && (along == 0 || along + 1 == side)) entries.push_back({i, i, weight});
      }
    }
    return entries;
  }

  void grid()
  {
    const PetscInt side = 4 + below(24);
    A                   = matrix(side * side, gridEntries(side, true));
    if (!below(4)) OK(MatShift(A, std::pow(10, 6 * uniform() - 2))); // as in a time step
    if (!below(4)) OK(harness::shuffle(A.address()));
    anyPreconditioner();
    if (!below(12))
      options = "-pc_type ksp -ksp_pc_type jacobi -ksp_ksp_type cg -ksp_ksp_max_it " + std::to_string(2 + below(8)); // not linear
  }

  // Eigenvalues that are even, graded or in clusters, some with outliers; rotated in pairs, so that Jacobi is not exact
  void spectrum()
  {
    const PetscInt  size      = 2 * (3 + below(150));
    const PetscReal condition = std::pow(10, 0.3 + 4.7 * uniform()), width = std::pow(10, -14 * uniform()),
                    outlier = below(2) ? 1 : std::pow(10, 8 * uniform() - 2);
    const int       shape = below(4), clusters = 1 + below(6);
    const auto      eigenvalue = [&] {
      const PetscReal scale = below(size / 2) ? 1 : outlier, place = uniform();
      if (shape < 2) return scale * (shape ? std::pow(condition, place) : 1 + condition * place);
      return scale * std::pow(condition, std::floor(place * clusters) / clusters) * (1 + width * uniform());
    };
    std::vector<Entry> entries;
    for (PetscInt i = 0, j = size - 1; i < j; ++i, --j) {
      const PetscReal a = eigenvalue(), d = eigenvalue(), c = std::cos(3 * uniform()), s = std::sqrt(1 - c * c);
      entries.insert(entries.end(),
                     {{i, i, c * c * a + s * s * d}, {j, j, s * s * a + c * c * d}, {i, j, c * s * (a - d)}, {j, i, c * s * (a - d)}});
    }
    A       = matrix(size, entries);
    options = oneOf({"-pc_type none", "-pc_type none", "-pc_type jacobi", "-pc_type sor"});
  }

  // A few eigenvalues far above many others, which rounding brings back again and again
  void isolated()
  {
    const PetscReal        least = std::pow(10, -1.5 - 2 * uniform()), unit = std::pow(10, 16 * uniform() - 8);
    std::vector<PetscReal> values(1000 + below(1000));
    for (PetscReal &value : values) value = unit * (least + uniform());
    for (int k = below(3); k >= 0; --k) values[k] = unit * std::pow(10, 0.2 + uniform());
    A       = diagonal(values);
    options = "-pc_type none";
  }

  // Many a little above the others: errors grow from block to block, and call for CG's recurrences and for fresh images
  void tail()
  {
    const PetscInt size = 300 + below(1200), count = 3 + below(25);
    A = withTail(size, count, 1.2 + uniform());
    OK(MatScale(A, std::pow(10, 16 * uniform() - 8)));
    options = "-pc_type none";
  }

  // A factorisation of the matrix as it was before a few entries changed much, or all a little
  void lagged()
  {
    const PetscInt     side    = 4 + below(20);
    std::vector<Entry> entries = gridEntries(side, true);
    P                          = matrix(side * side, entries);
    const PetscReal change     = std::pow(10, 20 * uniform() - 12);
    const int       count      = below(3) ? below(7) : side * side;
    for (int k = 0; k < count; ++k) {
      const PetscInt rows = side * side, row = below(rows);
      entries.push_back({row, row, (count > 6 ? std::min<PetscReal>(change, 1) : change) * (0.1 + uniform())});
    }
    A       = matrix(side * side, entries);
    options = "-pc_type redundant -redundant_pc_type cholesky";
  }

  void neumann()
  {
    const PetscInt                           side = 4 + below(24);
    Owned<MatNullSpace, MatNullSpaceDestroy> space;
    A = matrix(side * side, gridEntries(side, false));
    OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, space.put()));
    OK(MatSetNullSpace(A, space));
    options = oneOf({"-pc_type none", "-pc_type jacobi", "-pc_type sor",
                     PetscDefined(USE_COMPLEX) ? "-pc_type jacobi" // PETSc's complex SVD is not Hermitian
                                               : "-pc_type gamg -pc_gamg_coarse_eq_limit 20 -mg_coarse_pc_type svd"});
  }

  void dirichlet()
  {
    const PetscInt        side = 4 + below(24);
    std::vector<PetscInt> rows(rank() ? 0 : side);
    A = matrix(side * side, gridEntries(side, true));
    std::iota(rows.begin(), rows.end(), 0);
    OK(MatZeroRows(A, static_cast<PetscInt>(rows.size()), rows.data(), std::pow(10, 6 * uniform()), nullptr, nullptr));
    anyPreconditioner();
  }

  // Several unknowns a node, in any format
  void blocks()
  {
    const PetscInt side = 3 + below(12), unknowns = 2 + below(3);
    A                      = withBlocks(side * side, gridEntries(side, true), unknowns, 0.9 * uniform());
    const std::string type = oneOf({MATAIJ, MATBAIJ, MATSBAIJ, MATSELL});
    A                      = converted(A, type.c_str());
    options                = type == MATSELL    ? "-pc_type jacobi"
                             : type == MATSBAIJ ? oneOf({"-pc_type jacobi", "-pc_type bjacobi"})
                                                : oneOf({"-pc_type jacobi", "-pc_type pbjacobi", "-pc_type bjacobi"});
  }

  std::mt19937 random_;
};

// The default test under another name
void useOwnTest(KSP ksp)
{
  void *context;
  OK(KSPConvergedDefaultCreate(&context));
  OK(KSPSetConvergenceTest(
      ksp,
      [](KSP self, PetscInt step, PetscReal norm, KSPConvergedReason *reason, void *data) {
        return KSPConvergedDefault(self, step, norm, reason, data);
      },
      context, KSPConvergedDefaultDestroy));
}

TEST(Differential, SolvesWhatCGSolves)
{
  unsigned    first = 0, count = PetscDefined(USE_DEBUG) ? 60 : 300;
  const char *chosen = std::getenv("SSTEPCG_DRAWS");
  int         solves = 0, inaccurate = 0, slow = 0;
  double      steps = 0, products = 0, reductions = 0;
  char        comma;
  if (chosen) std::istringstream(chosen) >> first >> comma >> count;

  std::vector<unsigned> seeds(count);
  std::iota(seeds.begin(), seeds.end(), first);
  if (!chosen) seeds.insert(seeds.end(), {3123, 3323, 7039, 10914}); // rare ones, in which a sign turns for a harmless reason
  if (!chosen) seeds.push_back(3103);  // and one that never recovers from a second block after conjugacy is lost
  if (!chosen) seeds.push_back(51610); // and one that stalls for good if blocks project a large loss out
  if (!chosen) seeds.push_back(93332); // and one whose Dirichlet rows show late, after a brief solve
  for (const unsigned seed : seeds) {
    Draw              draw(seed);
    const std::string options = draw.options + (count == 1 ? " -ksp_monitor" : "");
    const Solver      cg(KSPCG, draw.A, options, draw.P), ours(KSPSSTEPCG, draw.A, options, draw.P);
    OK(KSPSetPC(ours, cg.pc()));
    if (draw.ownTest) useOwnTest(ours);
    for (int solve = 0; solve < draw.solves; ++solve) {
      const auto [b, guess] = draw.next();
      const Result expected = cg.solve(b, guess), result = ours.solve(b, guess);
      if (expected.reason < 0) continue;
      // Near the limit on steps, rounding decides which of the two is within it. A false success of cg's is no answer to match, and sets no pace.
      const bool failed =
          result.reason < 0 && !(expected.residual > 1) && !(result.reason == KSP_DIVERGED_ITS && expected.steps > 0.8 * result.steps);
      const bool off  = result.residual > 100 * std::max(expected.residual, draw.rtol),
                 late = result.steps > 1.5 * expected.steps + 4 && !(expected.residual > 1 && result.residual < 1e-2);
      ++solves;
      inaccurate += off;
      slow += late;
      steps += expected.steps;
      products += ours.count(KSP_SSTEPCG_COUNT_MATMULTS);
      reductions += ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS);
      EXPECT_FALSE(failed) << "seed " << seed;
      if (chosen && !rank() && (result.reason < 0 || off || late || count == 1))
        std::cout << "seed " << seed << '.' << solve << ' ' << draw.kind << ": " << KSPConvergedReasons[result.reason] << ", steps "
                  << result.steps << " / " << expected.steps << ", residual " << result.residual << " / " << expected.residual
                  << (guess ? ", guess " : " ") << draw.options << '\n';
    }
  }
  if (!rank())
    std::cout << solves << " solves that cg finishes: " << inaccurate << " inaccurate, " << slow << " slow; " << products / steps
              << " products and " << reductions / steps << " reductions a step of cg\n";
  EXPECT_GT(solves, count / 2);
  EXPECT_LE(inaccurate, 0.002 * solves + 1);
  EXPECT_LE(slow, 0.005 * solves + 1);
}

} // namespace
