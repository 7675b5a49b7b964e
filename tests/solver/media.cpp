// sstepcg against cg on random media whose coefficients jump by 1e5 to 1e12. Rounding in the stiff rows then decides how small b - Ax gets.
// SSTEPCG_MEDIA=first,count chooses other draws, and prints each solve.
#include "fixture.hpp"

#if defined(__GLIBC__)
  #include <malloc.h>
#endif

#include <array>
#include <random>
#include <sstream>

namespace {

using namespace test;

class Medium {
public:
  explicit Medium(unsigned seed) : random_(seed)
  {
    elastic_              = !below(4);
    dimensions_           = elastic_ || below(3) ? 2 : 3;
    side_                 = elastic_ ? 7 + below(12) : dimensions_ == 2 ? 12 + below(26) : 6 + below(7);
    pattern_              = static_cast<Pattern>(below(kPatterns));
    patch_                = 2 + below(side_ / 4);
    share_                = 0.1 + 0.4 * uniform();
    salt_                 = random_();
    clampedAllRound_      = below(2);
    floating_             = !elastic_ && seed % 8 == 7;
    const PetscReal unit  = below(2) ? 1 : std::pow(10, 24 * uniform() - 12);
    const PetscReal jump  = std::pow(10, 5 + 7 * uniform());
    const int       other = below(10);

    A = assemble(jump, unit, 0);
    if (other == 0) P = assemble(jump, unit * std::pow(10, 20 * uniform() - 10), 0); // in other units
    if (other == 1) P = assemble(jump * std::pow(10, 2 * uniform() - 1), unit, 0);   // of an earlier Newton step
    if (other == 2) P = assemble(jump, unit, std::pow(10, -3 * uniform()));          // with a mass term

    if (floating_) OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, constants_.put()));
    // Above this jump and with no null space, cg may wander for thousands of steps at the level of rounding, and chance decides how many.
    if (floating_ && (below(2) || jump > 1e7)) OK(MatSetNullSpace(A, constants_));

    rtol    = std::pow(10, -3 - 7 * uniform());
    norm    = kNorms[below(3)];
    options = std::string("-ksp_max_it 3000 -ksp_divtol 1e30 -ksp_rtol ") + testing::PrintToString(rtol) + " -ksp_norm_type " + norm;
    options += " -ksp_sstepcg_s " + std::to_string(below(3) ? 4 : 1 + below(KSP_SSTEPCG_MAX_S));
    options += oneOf({"", "", " -ksp_sstepcg_fused on", " -ksp_sstepcg_backend vec"});
    options += std::string(" -pc_type ") + oneOf({"jacobi", "bjacobi", kIncomplete, "sor", "gamg -pc_gamg_coarse_eq_limit 20",
                                                  PetscDefined(HAVE_HYPRE) ? "hypre" : "jacobi"});
    solves = 1 + below(2);
    kind = std::string(elastic_ ? "elastic-" : "diffusion-") + std::array{"inclusions", "islands", "layers", "fibres", "grains"}[pattern_];
    kind += (floating_ ? "-floating " : " ") + testing::PrintToString(jump);
  }

  // A right-hand side, and sometimes a guess
  std::pair<OwnedVec, OwnedVec> next()
  {
    const int choice = below(6);
    OwnedVec  b      = choice == 0                ? image(A, noise(A, random_() % 1000))
                       : choice < 3 && !floating_ ? constant(A, 1)
                                                  : noise(A, random_() % 1000);
    OwnedVec  guess  = choice == 0 && below(2) ? noise(A, random_() % 1000 + 1000) : OwnedVec();
    if (floating_) OK(MatNullSpaceRemove(constants_, b));
    return {std::move(b), std::move(guess)};
  }

  OwnedMat    A, P;
  std::string kind, norm, options;
  PetscReal   rtol;
  int         solves;

private:
  enum Pattern {
    kInclusions, // patches at random, which may touch
    kIslands,    // patches at regular distances, which float in the soft part
    kLayers,
    kFibres,
    kGrains, // patches of every stiffness between the two
    kPatterns
  };
  using Point = std::array<PetscInt, 3>;

  PetscReal   uniform() { return static_cast<PetscReal>(random_()) / 0x1p32; }
  int         below(std::size_t bound) { return static_cast<int>(random_() % bound); }
  const char *oneOf(std::initializer_list<const char *> words) { return words.begin()[below(words.size())]; }

  // From 0 for the softest material to 1 for the stiffest
  PetscReal hardness(const Point &at) const
  {
    const auto      chance  = [&](PetscInt i, PetscInt j, PetscInt k) { return harness::noise(salt_ + i + side_ * (j + side_ * k)); };
    const PetscReal ofPatch = chance(at[0] / patch_, at[1] / patch_, at[2] / patch_);
    const auto      inside  = [&](PetscInt position) { return position / patch_ % 2 == 1; };
    switch (pattern_) {
    case kInclusions:
      return ofPatch < share_;
    case kIslands:
      return inside(at[0]) && inside(at[1]) && (dimensions_ == 2 || inside(at[2]));
    case kLayers:
      return chance(at[0] / patch_, 0, 0) < 0.5;
    case kFibres:
      return chance(at[0] / (3 * patch_), at[1], at[2]) < share_;
    default:
      return ofPatch;
    }
  }

  // Diffusion between neighbouring points, or a plane truss with crossed bars. A link has the harmonic mean of its ends' stiffness.
  OwnedMat assemble(PetscReal jump, PetscReal unit, PetscReal mass) const
  {
    const std::vector<Point> links    = elastic_           ? std::vector<Point>{{1, 0, 0}, {0, 1, 0}, {1, 1, 0}, {-1, 1, 0}}
                                        : dimensions_ == 2 ? std::vector<Point>{{1, 0, 0}, {0, 1, 0}}
                                                           : std::vector<Point>{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    const PetscInt           unknowns = elastic_ ? 2 : 1, points = side_ * side_ * (dimensions_ == 3 ? side_ : 1);
    const auto               stiffness = [&](const Point &at) { return unit * std::pow(jump, hardness(at)); };
    std::vector<Entry>       entries;
    PetscInt                 local = PETSC_DECIDE, all = points;

    for (PetscInt i = 0; i < points; ++i) {
      const Point at{i % side_, i / side_ % side_, i / side_ / side_};
      const bool  clamped = !floating_ && (!at[0] || (clampedAllRound_ && (at[0] + 1 == side_ || !at[1] || at[1] + 1 == side_)));
      for (PetscInt k = 0; k < unknowns; ++k)
        entries.push_back({unknowns * i + k, unknowns * i + k, clamped * stiffness(at) + mass * unit});
      for (const Point &link : links) {
        const Point to{at[0] + link[0], at[1] + link[1], at[2] + link[2]};
        if (to[0] < 0 || std::max({to[0], to[1], to[2]}) == side_) continue;
        const PetscInt  j      = to[0] + side_ * (to[1] + side_ * to[2]);
        const PetscReal weight = 2 / (1 / stiffness(at) + 1 / stiffness(to));
        for (PetscInt k = 0; k < unknowns * unknowns; ++k) {
          const PetscInt  row = k / unknowns, column = k % unknowns;
          const PetscReal value = elastic_ ? weight * static_cast<PetscReal>(link[row] * link[column]) : weight;
          for (const PetscInt from : {i, j})
            for (const PetscInt onto : {i, j})
              entries.push_back({unknowns * from + row, unknowns * onto + column, from == onto ? value : -value});
        }
      }
    }
    OK(PetscSplitOwnership(PETSC_COMM_WORLD, &local, &all));
    return matrix(unknowns * points, entries, unknowns * local, unknowns);
  }

  std::mt19937 random_;
  bool         elastic_, clampedAllRound_;
  bool         floating_; // nothing is clamped, so A is singular; the solvers may or may not be told
  int          dimensions_;
  PetscInt     side_, patch_;
  Pattern      pattern_;
  PetscReal    share_;
  unsigned     salt_;

  Owned<MatNullSpace, MatNullSpaceDestroy> constants_;
};

// What rounding x to doubles leaves in b - Ax, relative to b
PetscReal roundingOf(Mat A, Vec b, Vec x)
{
  const OwnedVec errors = noise(A);
  PetscReal      size, load;
  OK(VecPointwiseMult(errors, errors, x));
  OK(VecNorm(image(A, errors), NORM_2, &size));
  OK(VecNorm(b, NORM_2, &load));
  return 2 * PETSC_MACHINE_EPSILON * size / load; // the noise has a size of up to a half
}

void expectMediaSolved(const std::string &more)
{
  unsigned    first = 0, count = PetscDefined(USE_DEBUG) ? 30 : 150;
  const char *chosen = std::getenv("SSTEPCG_MEDIA");
  int         solves = 0, inOtherNorms = 0, inaccurate = 0;
  double      cgSteps = 0, steps = 0, products = 0, reductions = 0;
  char        comma;
  if (chosen) std::istringstream(chosen) >> first >> comma >> count;

  for (unsigned seed = first; seed < first + count; ++seed) {
    Medium       medium(seed);
    const Solver cg(KSPCG, medium.A, medium.options, medium.P), ours(KSPSSTEPCG, medium.A, medium.options + more, medium.P);
    OK(KSPSetPC(ours, cg.pc()));
    for (int solve = 0; solve < medium.solves; ++solve) {
      const auto [b, guess] = medium.next();
      const Result expected = cg.solve(b, guess);
      if (expected.reason < 0) continue;
      const Result    result = ours.solve(b, guess);
      const PetscReal excess = result.reason < 0 ? 0 : result.residual / std::max(expected.residual, medium.rtol);
      if (chosen && !rank())
        std::cout << "seed " << seed << '.' << solve << ' ' << medium.kind << ' ' << KSPConvergedReasons[result.reason] << " steps "
                  << result.steps << ' ' << expected.steps << " residual " << result.residual << ' ' << expected.residual << " products "
                  << ours.count(KSP_SSTEPCG_COUNT_MATMULTS) << " reductions " << ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS) << " replaced "
                  << ours.count(KSP_SSTEPCG_COUNT_REPLACEMENTS) << ' ' << medium.options << '\n';
      // Where cg's own answer has hardly a digit, or it ends near the limit on steps, rounding decides which of the two succeeds.
      EXPECT_TRUE(result.reason > 0 || expected.residual > 0.01 || expected.steps > 2000) << "seed " << seed;
      if (medium.norm == "unpreconditioned") {
        // Where b - Ax is no more than a few roundings of x, cg's own varies tenfold by chance.
        EXPECT_LE(excess, result.residual < 5 * roundingOf(medium.A, b, result.x) ? 10 : 5) << "seed " << seed;
      } else {
        ++inOtherNorms;
        inaccurate += excess > 10;
      }
      ++solves;
      cgSteps += expected.steps;
      steps += result.steps;
      products += ours.count(KSP_SSTEPCG_COUNT_MATMULTS);
      reductions += ours.count(KSP_SSTEPCG_COUNT_REDUCTIONS);
    }
  }
  if (!rank())
    std::cout << solves << " solves that cg finishes; " << inaccurate << " of " << inOtherNorms << " in other norms are inaccurate; "
              << steps / cgSteps << " steps, " << products / cgSteps << " products and " << reductions / cgSteps
              << " reductions a step of cg\n";
  EXPECT_GT(solves, count / 2);
  // Another norm can pass at a step where b - Ax has a spike. That befalls either solver, so a small sample gets some room.
  EXPECT_LT(inaccurate, std::max(0.01 * inOtherNorms, 5.0));
  EXPECT_LE(steps, 1.05 * cgSteps);
  EXPECT_LE(products, 1.15 * cgSteps);
  EXPECT_LE(reductions, 0.9 * cgSteps); // plain CG makes 2
}

TEST(Differential, SolvesMediaOfHighContrast)
{
  expectMediaSolved("");
}

TEST(Differential, SolvesThemInSingleStorage)
{
  expectMediaSolved(" -ksp_sstepcg_pc_storage single -ksp_sstepcg_backend host");
}

// These media need fresh images, whose products read the padding after a work vector's last row.
TEST(Differential, ReadsNothingThatTheHeapHeld)
{
#if defined(M_PERTURB)
  int poisoned = 0;
  mallopt(M_PERTURB, 0x100); // malloc() now sets every bit, which makes NaNs
  for (unsigned seed = 0; seed < 40; ++seed) {
    Medium       medium(seed);
    const Solver solver(KSPSSTEPCG, medium.A,
                        medium.options + " -pc_type jacobi -ksp_sstepcg_backend host -ksp_sstepcg_fused on -ksp_max_it 200");
    poisoned += solver.solve(noise(medium.A)).reason == KSP_DIVERGED_NANORINF;
  }
  mallopt(M_PERTURB, 0);
  EXPECT_EQ(poisoned, 0);
#else
  GTEST_SKIP() << "this needs the GNU C library's malloc()";
#endif
}

} // namespace
