// Each native operator equals PETSc's operator in three applications in a row, on every instruction set, with no comparison at run time to hide
// a wrong one. The matrix, its ordering, its units and the options are drawn by seed. SSTEPCG_DRAWS=first,count chooses other seeds.
#include "loaded.hpp"

#include <numeric>
#include <random>
#include <sstream>

namespace {

using namespace test;

constexpr bool kHypre = PetscDefined(HAVE_HYPRE) && !PetscDefined(USE_COMPLEX);

class Dice {
public:
  explicit Dice(unsigned seed) : random_(seed) {}

  int       below(std::size_t bound) { return static_cast<int>(random_() % bound); }
  PetscReal uniform() { return static_cast<PetscReal>(random_()) / 0x1p32; }

  std::string oneOf(std::initializer_list<const char *> words) { return words.begin()[below(words.size())]; }

  template <class Iterator>
  void shuffle(Iterator first, Iterator last)
  {
    std::shuffle(first, last, random_);
  }

private:
  std::mt19937 random_;
};

// Diffusion on a grid, or on a graph near one. Its first line of nodes is the wall.
class Problem {
public:
  enum Wall {
    kSprings,
    kPenalty,
    kRowsAndColumns, // of the identity, times the penalty
    kRows,           // the same, but their columns stay
    kFree            // so that the constants are a null space
  };

  explicit Problem(Dice &dice)
  {
    unknowns = dice.below(3) ? 1 : 2 + dice.below(3);
    wall     = static_cast<Wall>(dice.below(2) ? 0 : dice.below(5));
    penalty_ = dice.below(3) ? std::pow(10, 30 * dice.uniform()) : 1;
    spread_  = wall == kFree || dice.below(2) ? 1 : std::pow(10, 8 * dice.uniform());
    side_    = 4 + dice.below(unknowns > 1 ? 16 : PetscDefined(USE_DEBUG) ? 30 : 60);
    nodes_   = side_ * (4 + dice.below(unknowns > 1 ? 20 : 50));
    if (unknowns == 1 && !PetscDefined(USE_DEBUG) && !dice.below(100)) nodes_ = side_ * (kManyRows / side_);
    steps_ = {1, side_};
    if (!dice.below(3)) steps_.insert(steps_.end(), {side_ - 1, side_ + 1});
    if (!dice.below(3)) steps_.push_back(side_ * (2 + dice.below(6)));
    reach_  = dice.below(4) || isLarge() ? 0 : 1 + dice.below(nodes_);
    ragged_ = !dice.below(3);
    if (ragged_) steps_ = {1, 2, side_ - 1, side_, side_ + 1, side_ + 2, 2 * side_, 2 * side_ + 1, 3 * side_};
    drawOrder(dice);
  }

  // With new coefficients, in that unit
  OwnedMat assemble(Dice &dice, PetscReal unit) const
  {
    const unsigned     seed     = dice.below(1 << 30);
    const PetscReal    contrast = std::pow(10, 2 * dice.uniform());
    const bool         identity = wall == kRowsAndColumns || wall == kRows;
    std::vector<Entry> entries;
    const auto         scale = [&](PetscInt node) { return std::pow(spread_, harness::noise(node / side_ / 3) - 0.5); };
    const auto         add   = [&](PetscInt i, PetscInt j, PetscReal value, PetscReal coupling) {
      for (PetscInt k = 0; k < unknowns * unknowns; ++k)
        entries.push_back({number_[i] * unknowns + k / unknowns, number_[j] * unknowns + k % unknowns,
                           value * unit * scale(i) * scale(j) * (k % (unknowns + 1) ? coupling : 1)});
    };
    const auto join = [&](PetscInt i, PetscInt j) {
      const PetscReal weight = std::pow(contrast, harness::noise(seed + 7 * i + j));
      for (const auto &[from, to] : {std::pair(i, j), std::pair(j, i)}) {
        add(from, from, identity && from < side_ ? 0 : weight, 0.2);
        add(from, to, (identity && from < side_) || (wall == kRowsAndColumns && to < side_) ? 0 : -weight, 0.2);
      }
    };
    for (PetscInt i = 0; i < nodes_; ++i) {
      for (const PetscInt step : steps_)
        if (i + step < nodes_ && (step > 1 || (i + 1) % side_) &&
            (!ragged_ || step == side_ || step == 1 || harness::noise(i * 13 + step) < 0.75))
          join(i, i + step);
      if (const auto j = i + 1 + static_cast<PetscInt>(harness::noise(i) * static_cast<PetscReal>(reach_)); reach_ && j < nodes_)
        join(i, j);
      if (i < side_ && wall != kFree) add(i, i, wall == kSprings ? 1 : penalty_, 0);
    }
    return matrix(nodes_ * unknowns, entries, rows_, unknowns);
  }

  // As homogeneous boundary values leave a residual
  void clearWall(Vec vector) const
  {
    for (PetscInt k = 0; !rank() && k < side_ * unknowns; ++k)
      OK(VecSetValue(vector, number_[k / unknowns] * unknowns + k % unknowns, 0, INSERT_VALUES));
    OK(VecAssemblyBegin(vector));
    OK(VecAssemblyEnd(vector));
  }

  bool isLarge() const { return 2 * nodes_ > kManyRows; }
  bool hasWallOfOnes() const { return penalty_ == 1 && spread_ == 1; }

  bool isZeroOnWall(Vec vector) const
  {
    OwnedVec cleared;
    OK(VecDuplicate(vector, cleared.put()));
    OK(VecCopy(vector, cleared));
    clearWall(cleared);
    PetscBool equal;
    OK(VecEqual(cleared, vector, &equal));
    return equal;
  }

  std::string describe() const
  {
    std::ostringstream text;
    text << nodes_ << " nodes of " << unknowns << " unknowns, wall " << wall << ", penalty " << penalty_ << ", spread of units " << spread_;
    return text.str();
  }

  PetscInt unknowns;
  Wall     wall;
  bool     smallRank = false; // some rank has too few rows to be cut into blocks

private:
  static constexpr PetscInt kManyRows = 70000; // more than indices of 16 bits, or one tile of the sweeps, can hold

  // Ranks of unlike sizes, some empty. Each numbers its nodes as they come, backwards, the even ones first, or at random.
  void drawOrder(Dice &dice)
  {
    std::vector<PetscInt> borders{0, nodes_};
    for (int r = 1; r < ranks(); ++r) borders.push_back(dice.below(8) ? dice.below(nodes_) : 0);
    std::sort(borders.begin(), borders.end());
    rows_ = unknowns * (borders[rank() + 1] - borders[rank()]);
    number_.resize(nodes_);
    std::iota(number_.begin(), number_.end(), 0);
    for (int r = 0; r < ranks(); ++r) {
      const auto first = number_.begin() + borders[r], last = number_.begin() + borders[r + 1];
      const int  kind = dice.below(6);
      smallRank       = smallRank || last - first < 4;
      if (kind == 0) std::reverse(first, last);
      if (kind == 1) std::stable_partition(first, last, [](PetscInt node) { return node % 2; });
      if (kind == 2) dice.shuffle(first, last);
    }
  }

  PetscInt              side_, nodes_, reach_, rows_ = 0;
  bool                  ragged_; // its rows are long, and of many lengths, as on a mesh
  PetscReal             penalty_, spread_;
  std::vector<PetscInt> steps_, number_;
};

// Options for a preconditioner under a prefix. Those that hold another go `depth` deep at most.
class Recipe {
public:
  Recipe(Dice &dice, const Problem &problem, bool aij) : dice_(dice), problem_(problem), aij_(aij) { any("-", ranks() == 1, 2); }

  std::string text    = "-ksp_max_it 1";
  bool        cancels = false; // a smoother may take x - d x / d on the wall, which is zero by luck unless d is 1

private:
  void set(const std::string &name, const std::string &value = "") { text += ' ' + name + ' ' + value; }
  void maybe(const std::string &name, std::initializer_list<const char *> values)
  {
    if (!dice_.below(3)) set(name, dice_.oneOf(values));
  }

  void any(const std::string &prefix, bool serial, int depth)
  {
    const bool top = prefix == "-";
    if (top && aij_ && !dice_.below(4)) return composition(serial);
    const int kind = dice_.below(!depth ? 5 : top && aij_ ? 13 : aij_ ? 8 : 6);
    if (kind == 0) pointwise(prefix);
    else if (kind == 1) relaxation(prefix);
    else if (kind < 5 && serial) factors(prefix);
    else if (kind < 6 || (kind == 6 && !dice_.below(2))) subdomains(prefix, depth);
    else if (kind % 2 && kHypre) boomerAMG(prefix);
    else multigrid(prefix, serial);
  }

  // Parts that span the ranks. Some of them stay PETSc's.
  void composition(bool serial)
  {
    const bool        split = problem_.unknowns > 1 && dice_.below(4);
    const std::string type  = split ? "fieldsplit" : dice_.oneOf({"composite", "composite", "ksp"});
    const int         count = split ? static_cast<int>(problem_.unknowns) : type == "ksp" ? 1 : 1 + dice_.below(3);
    set("-pc_type", type);
    set("-pc_" + type + "_type", dice_.oneOf({"additive", "symmetric_multiplicative", "multiplicative"}));
    set("-pc_composite_pcs", std::string("none,none,none").substr(0, 5 * count - 1));
    cancels = true;
    for (int k = 0; k < count; ++k) {
      const std::string prefix = type == "ksp" ? "-ksp_" : (split ? "-fieldsplit_" : "-sub_") + std::to_string(k) + "_";
      const int         kind   = dice_.below(8);
      set(prefix + "ksp_type", k && kind == 0 ? "richardson " + prefix + "ksp_max_it 2" : "preonly");
      if (k && kind == 1) set(prefix + "pc_type", "sor " + prefix + "pc_sor_its 2");
      else if (kind < 4) any(prefix, serial, 0);
      else if (kind % 2 && kHypre) boomerAMG(prefix);
      else multigrid(prefix, serial);
    }
  }

  void pointwise(const std::string &prefix)
  {
    set(prefix + "pc_type", dice_.oneOf({"jacobi", "jacobi", "pbjacobi", prefix == "-" ? "none" : "pbjacobi"}));
    maybe(prefix + "pc_jacobi_abs", {""});
  }

  void relaxation(const std::string &prefix)
  {
    set(prefix + "pc_type", "sor");
    if (aij_) maybe(prefix + "pc_sor_omega", {"0.7", "1.3"});
  }

  // With its usual shift, ICC may never finish on rows that differ much in scale. Nor may the ordering qmd on a large problem.
  void factors(const std::string &prefix)
  {
    set(prefix + "pc_type", PetscDefined(USE_COMPLEX) || !aij_ ? "ilu" : dice_.oneOf({"ilu", "icc"}));
    set(prefix + "pc_factor_shift_type", "inblocks");
    set(prefix + "pc_factor_zeropivot", "1e-100");
    maybe(prefix + "pc_factor_levels", {"1", "2"});
    if (!problem_.smallRank && dice_.below(2))
      set(prefix + "pc_factor_mat_ordering_type", dice_.oneOf({"rcm", "rcm", "nd", problem_.isLarge() ? "nd" : "qmd", "1wd", "rowlength"}));
  }

  void subdomains(const std::string &prefix, int depth)
  {
    const bool schwarz = aij_ && !dice_.below(3);
    set(prefix + "pc_type", schwarz ? "asm" : "bjacobi");
    const bool several = prefix == "-" && aij_ && !problem_.smallRank && !dice_.below(3);
    if (schwarz) maybe(prefix + "pc_asm_type", {"basic", several ? "restrict" : "interpolate", several ? "restrict" : "none"});
    if (schwarz) maybe(prefix + "pc_asm_overlap", {"0", "2"});
    if (several) set(schwarz ? "-pc_asm_local_blocks" : "-pc_bjacobi_local_blocks", dice_.oneOf({"2", "3"}));
    set(prefix + "mat_partitioning_type", "current");
    any(prefix + "sub_", true, prefix == "-" && aij_ && !problem_.smallRank && !dice_.below(3) ? depth - 1 : 0);
  }

  void multigrid(const std::string &prefix, bool serial)
  {
    const std::string levels = prefix + "mg_levels_";
    set(prefix + "pc_type", "gamg");
    maybe(prefix + "pc_gamg_coarse_eq_limit", {"10", "200"});
    maybe(prefix + "pc_gamg_agg_nsmooths", {"0"});
    maybe(prefix + "pc_gamg_reuse_interpolation", {"0", "1"});
    maybe(prefix + "pc_mg_cycle_type", {"w"});
    if (!dice_.below(4)) set(prefix + dice_.oneOf({"pc_mg_multiplicative_cycles 2", "pc_mg_type additive"}));
    if (problem_.wall == Problem::kFree) set(prefix + "mg_coarse_pc_type", "jacobi");
    else if (prefix == "-" && !dice_.below(4)) {
      set("-pc_gamg_coarse_eq_limit", "100000"); // which leaves two levels
      if (kHypre && dice_.below(2)) boomerAMG("-mg_coarse_");
      else multigrid("-mg_coarse_", serial);
    }
    maybe(levels + "ksp_max_it", {"1", "3", "4"});
    const bool richardson = dice_.below(2);
    if (richardson) set(levels + "ksp_type", "richardson");
    maybe(levels + "ksp_richardson_scale", {"0.6"});
    maybe(levels + "ksp_chebyshev_kind", {"fourth", "opt_fourth"});
    const int kind = dice_.below(5);
    cancels        = cancels || (richardson && (kind == 0 || kind > 2));
    if (kind == 0) pointwise(levels);
    else if (kind < 3) relaxation(levels);
    else if (kind == 3 && serial) factors(levels);
    else if (kind == 3) set(levels + "pc_type", "bjacobi");
  }

  void boomerAMG(const std::string &prefix)
  {
    const std::string name = prefix + "pc_hypre_boomeramg_";
    set(prefix + "pc_type", "hypre");
    maybe(name + "no_CF", {""});
    maybe(name + "coarsen_type", {"HMIS", "PMIS"});
    maybe(name + "interp_type", {"ext+i", "direct"});
    maybe(name + "agg_nl", {"1"});
    maybe(name + "cycle_type", {"W"});
    maybe(name + "max_iter", {"2"});
    maybe(name + "max_levels", {"3", "4"});
    const bool apart = !dice_.below(3);
    for (const bool up : {false, true}) {
      maybe(name + (up ? "grid_sweeps_up" : "grid_sweeps_down"), {"0", "2"});
      if (apart)
        set(name + (up ? "relax_type_up" : "relax_type_down"),
            dice_.oneOf({"Jacobi", "SOR/Jacobi", "backward-SOR/Jacobi", "symmetric-SOR/Jacobi", "l1scaled-SOR/Jacobi", "l1-Gauss-Seidel",
                         "backward-l1-Gauss-Seidel", "l1scaled-Jacobi"}));
    }
    if (!apart) maybe(name + "relax_type_all", {"l1scaled-SOR/Jacobi", "l1scaled-Jacobi", "Jacobi"});
    if (problem_.wall == Problem::kFree || !dice_.below(4)) set(name + "relax_type_coarse", "symmetric-SOR/Jacobi");
  }

  Dice          &dice_;
  const Problem &problem_;
  bool           aij_;
};

OwnedVec rootOfDiagonal(Mat A)
{
  OwnedVec root = constant(A, 0);
  OK(MatGetDiagonal(A, root));
  OK(VecSqrtAbs(root));
  return root;
}

// The largest entry of weight * (ours - theirs), over that of weight * theirs
PetscReal weightedDistance(Vec weight, Vec ours, Vec theirs)
{
  OwnedVec  work;
  PetscReal error, size;
  OK(VecDuplicate(ours, work.put()));
  OK(VecWAXPY(work, -1, ours, theirs));
  OK(VecPointwiseMult(work, work, weight));
  OK(VecNorm(work, NORM_1, &size)); // which a NaN does not slip through
  OK(VecNorm(work, NORM_INFINITY, &error));
  if (std::isnan(size)) return size;
  OK(VecPointwiseMult(work, theirs, weight));
  OK(VecNorm(work, NORM_INFINITY, &size));
  return error > 0 ? error / size : 0;
}

// How far `product` is from A z, over the size of the terms of that, in the diagonal's scaling
PetscReal productDistance(Mat A, Vec z, Vec product)
{
  const OwnedVec root = rootOfDiagonal(A), difference = image(A, z);
  PetscReal      error, size;
  OK(VecAXPY(difference, -1, product));
  OK(VecPointwiseDivide(difference, difference, root));
  OK(VecNorm(difference, NORM_2, &error));
  OK(VecPointwiseMult(root, root, z));
  OK(VecNorm(root, NORM_2, &size));
  return error == 0 ? 0 : error / size;
}

// One input of a preconditioner, and what PETSc makes of it
struct Application {
  // `rounding` is how far PETSc is from itself, when the input is scaled by numbers that are not powers of two.
  Application(PC pc, OwnedVec input, Vec weight, MatNullSpace nullSpace) : in(std::move(input))
  {
    OwnedVec scaled, again;
    for (OwnedVec *vector : {&z, &scaled, &again}) OK(VecDuplicate(in, vector->put()));
    if (nullSpace) OK(MatNullSpaceRemove(nullSpace, in));
    for (const PetscReal factor : {1.0, 0.7, 1.3}) {
      OK(VecAXPBY(scaled, factor, 0, in));
      OK(PCApply(pc, scaled, again));
      OK(VecScale(again, 1 / factor));
      if (nullSpace) OK(MatNullSpaceRemove(nullSpace, again));
      if (factor == 1) OK(VecCopy(again, z));
      else if (const PetscReal apart = weightedDistance(weight, again, z); !(apart <= rounding)) rounding = apart;
    }
  }

  OwnedVec  in, z;
  PetscReal rounding = 0;
};

// Several vectors at once get what each gets alone, at each breadth
void expectSameTogether(LoadedOperators &loaded, const std::vector<Application> &applications, Mat A, unsigned seed)
{
  const OwnedVec z = constant(A, 0), product = constant(A, 0);

  ASSERT_TRUE(loaded.forms.makeRoom(sstepcg::kMaxBreadth));
  for (const std::size_t count : {5 + seed % 4, 2 + seed % 3}) {
    std::vector<OwnedVec> results;
    std::vector<Vec>      ins, zs, images;
    for (std::size_t k = 0; k < count; ++k) {
      ins.push_back(applications[k % applications.size()].in);
      for (auto *list : {&zs, &images}) list->push_back(results.emplace_back(constant(A, 0)));
    }
    loaded.applyTogether(ins, zs, images);
    for (const std::size_t k : {std::size_t{seed % 2}, count - 1}) {
      loaded.apply(ins[k], z, product);
      EXPECT_EQ(distance(zs[k], z), 0) << "vector " << k << " of " << count;
      EXPECT_EQ(distance(images[k], product), 0) << "vector " << k << " of " << count;
    }
  }
}

// With `keepsZeros`, a result of PETSc's that is zero on the wall must be so exactly. Says whether there was anything to compare: PETSc's own result may be little but rounding.
bool expectEqual(LoadedOperators &loaded, const Problem &problem, Mat A, Mat P, bool keepsZeros, unsigned seed)
{
  constexpr PetscReal kRounding = 1e-12, kMagnified = 300, kUseless = 1e-9;

  const OwnedVec           weight = rootOfDiagonal(P), z = constant(A, 0), product = constant(A, 0);
  std::vector<Application> applications;
  MatNullSpace             nullSpace;

  OK(MatGetNullSpace(A, &nullSpace));
  for (unsigned k = 0; k < 3; ++k) {
    OwnedVec in = noise(A, 3 * seed + k);
    OK(VecPointwiseMult(in, in, weight));
    if (k == 1) problem.clearWall(in);
    if (!(applications.emplace_back(loaded.system.ksp->pc, std::move(in), weight, nullSpace).rounding < kUseless)) return false;
  }
  for (const auto &[name, kernels] : instructionSets()) {
    loaded.forms.useKernels(*kernels);
    for (const Application &expected : applications) {
      SCOPED_TRACE(std::string(name) + ", application " + std::to_string(&expected - applications.data()));
      loaded.apply(expected.in, z, product);
      const PetscReal productError = productDistance(A, z, product);
      if (nullSpace) OK(MatNullSpaceRemove(nullSpace, z));
      const PetscReal error = weightedDistance(weight, z, expected.z), bound = kRounding + kMagnified * expected.rounding;
      const bool      losesZeros = keepsZeros && problem.isZeroOnWall(expected.z) && !problem.isZeroOnWall(z);
      if (error <= bound && productError <= kRounding && !losesZeros) continue;
      EXPECT_TRUE(rank()) << "inv(M) is off by " << error << " where rounding explains " << bound << ", and A by " << productError
                          << (losesZeros ? "; PETSc's result is zero on the wall, and ours is not" : "");
      return true;
    }
  }
  loaded.forms.useKernels(*instructionSets()[seed % instructionSets().size()].second);
  expectSameTogether(loaded, applications, A, seed);
  EXPECT_TRUE(loaded.passesComparison() || rank()) << "the comparison at run time refuses a native operator that is right";
  return true;
}

// The loads that took the rarer paths
struct Shown {
  unsigned byRows = 0, collapsed = 0, corrected = 0;
};

// Once, and then for new values. Gives the number of comparisons.
int draw(unsigned seed, Shown *shown)
{
  Dice            dice(seed);
  const Problem   problem(dice);
  const PetscReal unit = dice.below(2) ? 1 : std::pow(10, 30 * dice.uniform() - 15), otherUnit = std::pow(10, 30 * dice.uniform() - 15);
  const bool apart = !dice.below(4), aij = problem.unknowns == 1 || problem.smallRank || problem.wall == Problem::kFree || dice.below(4);
  const std::string type  = !aij ? MATBAIJ
                            : !apart || problem.smallRank
                                ? MATAIJ
                                : dice.oneOf({MATAIJ, MATBAIJ, MATSELL, problem.wall == Problem::kRows ? MATAIJ : MATSBAIJ});
  const OwnedMat    A     = converted(problem.assemble(dice, unit), type.c_str());
  const OwnedMat    other = apart ? converted(problem.assemble(dice, otherUnit), aij ? MATAIJ : MATBAIJ) : OwnedMat();
  const Mat         P     = apart ? other : A;
  const Recipe      recipe(dice, problem, aij);
  const std::string options = recipe.text + (apart ? " -pc_use_amat 0 -sub_0_pc_use_amat 0 -sub_1_pc_use_amat 0 -sub_2_pc_use_amat 0" : "");
  int               compared = 0;

  SCOPED_TRACE("seed " + std::to_string(seed) + ": " + problem.describe() + ", " + type + (apart ? ", Pmat apart, " : ", ") + options);
  if (problem.wall == Problem::kFree) {
    Owned<MatNullSpace, MatNullSpaceDestroy> constants;
    OK(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, nullptr, constants.put()));
    for (Mat matrix : {static_cast<Mat>(A), P}) OK(MatSetNullSpace(matrix, constants));
    for (Mat matrix : {static_cast<Mat>(A), P}) OK(MatSetTransposeNullSpace(matrix, seed % 2 ? constants : MatNullSpace{}));
  }
  Apply          multiply = [&](Vec in, Vec out) { OK(MatMult(A, in, out)); };
  const OwnedMat shell = apart && type == MATAIJ && problem.wall != Problem::kFree && dice.below(2) ? shellMatrix(A, multiply) : OwnedMat();
  if (shell || type == MATSELL) OK(MatSetBlockSizesFromMats(shell ? shell : A, P, P)); // a split checks those of its vectors
  const Solver    solver(KSPCG, shell ? shell : A, options, P);
  const Options   scope(options);
  LoadedOperators loaded(solver, dice.below(2) ? 0.02 : 8);
  for (int round = 0; round < 2; ++round) {
    if (round && dice.below(2)) break;
    if (round) {
      OK(KSPSetReusePreconditioner(solver, dice.below(3) ? PETSC_FALSE : PETSC_TRUE));
      copyValues(converted(problem.assemble(dice, apart ? otherUnit : unit), aij ? MATAIJ : MATBAIJ), P);
      OK(KSPSolve(solver, noise(A), loaded.model));
    }
    SCOPED_TRACE(round ? "with new values" : "at first");
    if (!loaded.load()) break;
    shown->byRows += loaded.says("by the rows");
    const bool keepsZeros = !recipe.cancels || (problem.hasWallOfOnes() && unit == 1 && !apart);
    compared += expectEqual(loaded, problem, A, P, keepsZeros, seed);
    OK(loaded.forms.expect(1e9));
    SCOPED_TRACE("with shortcuts");
    shown->collapsed += loaded.says("collapsed");
    shown->corrected += loaded.says("corrects ghosts");
    if (ranks() > 1 && loaded.says("cycle")) expectEqual(loaded, problem, A, P, keepsZeros, seed);
  }
  return compared;
}

TEST(DrawnForms, EqualPETScsOperatorsThreeTimesInARow)
{
  unsigned    first = 1000 * ranks(), count = PetscDefined(USE_DEBUG) ? 20 : 300 / ranks(), compared = 0;
  Shown       shown;
  const char *chosen = std::getenv("SSTEPCG_DRAWS");
  char        comma;
  if (chosen) std::istringstream(chosen) >> first >> comma >> count;

  for (unsigned seed = first; seed < first + count; ++seed) {
    if (chosen && !rank()) std::cout << "draw " << seed << '\n' << std::flush;
    compared += draw(seed, &shown) > 0;
  }
  if (!rank())
    std::cout << count << " draws, " << compared << " with a native operator to compare, " << shown.byRows << " by rows, "
              << shown.collapsed << " collapsed, " << shown.corrected << " with corrected ghosts\n";
  EXPECT_TRUE(count < 20 || compared > 0.75 * count); // giving way is no way to pass
  EXPECT_TRUE(count < 100 || PetscDefined(USE_COMPLEX) || shown.byRows > 0);
  EXPECT_TRUE(count < 100 || ranks() == 1 || std::min(shown.collapsed, shown.corrected) > count / 20);
}

} // namespace
