// Whole lives of a KSP, drawn at random, against cg: at the default options, and at sizes where the native operators switch themselves on.
// SSTEPCG_LIVES=first,count chooses others.
#include "columns.hpp"

#include <petsc/private/pcimpl.h>

#include <numeric>
#include <optional>
#include <random>
#include <sstream>

namespace {

using namespace test;

bool viewSays(KSP ksp, const char *word)
{
  return captured([&](PetscViewer viewer) { OK(ksp->ops->view(ksp, viewer)); }).find(word) != std::string::npos;
}

// Whether the comparison with PETSc's preconditioner has refused a native operator, which only the solver's view tells
bool refusedAForm(KSP ksp)
{
  return viewSays(ksp, "disagreed");
}

class Life {
public:
  explicit Life(unsigned seed) : random_(seed), columnDice_(seed)
  {
    drawShape();
    A_       = assemble();
    options_ = drawOptions();
    const Options on(options_);
    for (const int k : {0, 1}) {
      OK(KSPCreate(PETSC_COMM_WORLD, solvers_[k].put()));
      OK(KSPSetType(solvers_[k], k ? KSPSSTEPCG : KSPCG));
      OK(KSPSetOperators(solvers_[k], A_, A_));
      OK(KSPSetFromOptions(solvers_[k]));
    }
    if (PetscDefined(USE_COMPLEX)) OK(KSPSetComputeSingularValues(solvers_[0], PETSC_TRUE));
  }

  struct Outcome {
    KSPConvergedReason reason;
    PetscInt           steps;
    PetscReal          residual;
  };

  // cg's, then ours
  std::array<Outcome, 2> solve()
  {
    const Options          on(options_);
    const OwnedVec         scale = constant(A_, 0), solution = noise(A_, random_() % 1000);
    const bool             guess = !below(3), nothing = !guess && !below(16);
    const PetscReal        error = below(2) ? 0.1 : std::pow(10, -4 - 6 * uniform()); // of the guess; a small one makes a short solve
    std::array<Outcome, 2> outcomes{};

    OK(MatGetDiagonal(A_, scale));
    OK(VecSqrtAbs(scale));
    if (units_ > 1) OK(VecPointwiseDivide(solution, solution, scale));
    if (!below(3)) clearFirstLine(solution);
    const OwnedVec b = nothing ? constant(A_, 0) : image(A_, solution);
    for (const int k : {0, 1}) {
      const OwnedVec x = constant(A_, 0);
      PetscReal      norm;
      if (guess) OK(VecAXPY(x, 1 - error, solution));
      OK(KSPSetInitialGuessNonzero(solvers_[k], guess ? PETSC_TRUE : PETSC_FALSE));
      OK(KSPSolve(solvers_[k], b, x));
      OK(VecNorm(x, NORM_2, &norm)); // which hangs if only some ranks have it cached
      OK(KSPGetConvergedReason(solvers_[k], &outcomes[k].reason));
      OK(KSPGetIterationNumber(solvers_[k], &outcomes[k].steps));
      outcomes[k].residual = scaledResidual(b, x, scale);
    }
    setUp_ = outcomes[0].reason > 0 && outcomes[0].steps > 0;
    // With complex scalars cg goes on under an indefinite preconditioner, and rounding alone decides where its norm is first small.
    PetscReal most, least = 0;
    if (PetscDefined(USE_COMPLEX) && setUp_) OK(KSPComputeExtremeSingularValues(solvers_[0], &most, &least));
    if (least < 0) outcomes[0].reason = KSP_DIVERGED_INDEFINITE_PC;
    return outcomes;
  }

  // Sometimes, between two solves: cg's and our outcome of KSPMatSolve(), with the steps of all columns and the worst residual
  std::optional<std::array<Outcome, 2>> solveSeveral()
  {
    if (!setUp_ || columnDice_() % 4) return {};
    const Options          on(options_);
    const OwnedVec         scale = constant(A_, 0);
    const bool             guess = columnDice_() % 2;
    std::array<Outcome, 2> outcomes{};
    Vectors                loads, guesses;

    story += " columns";
    OK(MatGetDiagonal(A_, scale));
    OK(VecSqrtAbs(scale));
    for (auto count = 2 + columnDice_() % 4; count; --count) {
      OwnedVec solution = noise(A_, columnDice_() % 1000);
      if (units_ > 1) OK(VecPointwiseDivide(solution, solution, scale));
      if (columnDice_() % 3 == 0) clearFirstLine(solution);
      loads.push_back(image(A_, solution));
      OK(VecScale(solution, 1 - std::pow(10, -static_cast<int>(columnDice_() % 10))));
      if (guess) guesses.push_back(std::move(solution));
    }
    const KSP           cg   = solvers_[0];
    const ColumnResults ours = solveColumns(solvers_[1], loads, guesses);
    outcomes                 = {Outcome{KSP_CONVERGED_RTOL, 0, 0}, {ours.reason, ours.allSteps, 0}};
    OK(KSPSetInitialGuessNonzero(solvers_[0], guess ? PETSC_TRUE : PETSC_FALSE));
    for (std::size_t j = 0; j < loads.size(); ++j) { // cg's own loop would hide a failure
      const OwnedVec x = constant(A_, 0);
      if (guess) OK(VecCopy(guesses[j], x));
      OK(KSPSolve(solvers_[0], loads[j], x));
      outcomes[0].reason = std::min(outcomes[0].reason, cg->reason);
      outcomes[0].steps += cg->its;
      for (const int k : {0, 1}) outcomes[k].residual = std::max(scaledResidual(loads[j], k ? ours.x[j] : x, scale), outcomes[k].residual);
    }
    return outcomes;
  }

  // What a program does between solves
  void change()
  {
    const Options on(options_);
    const int     kind = below(12);

    story += ' ' + std::to_string(kind);
    if (kind < 3) newValues();
    else if (kind == 3) newPattern();
    else if (kind == 4) newSize();
    else if (kind == 5)
      each([reuse = reuse_ = !reuse_](KSP ksp) { return KSPSetReusePreconditioner(ksp, reuse ? PETSC_TRUE : PETSC_FALSE); });
    else if (kind == 6) newOptions();
    else if (kind == 7) reset();
    else if (kind == 8) watch();
    else if (kind == 9) newMatrix();
    if (kind == 5 && below(2)) newValues();
  }

  bool usedForms() const
  {
    PetscInt blocks;
    OK(KSPSStepCGGetCount(solvers_[1], KSP_SSTEPCG_COUNT_FUSED_BLOCKS, &blocks));
    return blocks > 0;
  }

  bool refused() const { return refusedAForm(solvers_[1]); }
  bool collapsed() const { return viewSays(solvers_[1], "collapsed"); }

  const std::string &options() const { return options_; }
  std::string        story;

private:
  PetscReal uniform() { return static_cast<PetscReal>(random_()) / 0x1p32; }
  int       below(std::size_t bound) { return static_cast<int>(random_() % bound); }

  template <class Action>
  void each(const Action &action)
  {
    for (KSP ksp : solvers_) OK(action(ksp));
  }

  // Ranks of unlike sizes, some empty, and some with their rows shuffled
  void drawShape()
  {
    unknowns_ = below(4) ? 1 : 2 + below(2);
    side_     = (PetscDefined(USE_DEBUG) ? 24 : 36 + below(28)) / (unknowns_ > 1 ? 2 : 1);
    units_    = below(2) ? 1 : std::pow(10, 12 * uniform());
    patches_  = below(3);
    boundary_ = below(7);
    penalty_  = std::pow(10, 8 + 12 * uniform());
    corners_  = false;

    const PetscInt        nodes = side_ * side_;
    std::vector<PetscInt> borders{0, nodes};
    for (int r = 1; r < ranks(); ++r) borders.push_back(below(6) ? nodes / 8 + below(3 * nodes / 4) : below(2) * nodes);
    std::sort(borders.begin(), borders.end());
    rows_ = unknowns_ * (borders[rank() + 1] - borders[rank()]);
    number_.resize(nodes);
    std::iota(number_.begin(), number_.end(), 0);
    for (int r = 0; r < ranks(); ++r)
      if (!below(3)) std::shuffle(number_.begin() + borders[r], number_.begin() + borders[r + 1], random_);
  }

  // Five or seven points with new coefficients. The first line is held by its neighbours outside, by a penalty, or by rows of the identity,
  // which may be a penalty too.
  OwnedMat assemble()
  {
    const unsigned     seed     = random_();
    const PetscReal    contrast = std::pow(10, 2 * uniform());
    const bool         identity = boundary_ > 0 && boundary_ < 5, columnsStay = identity && boundary_ % 2;
    std::vector<Entry> entries;
    const auto         unit = [&](PetscInt node) {
      return std::pow(units_, patches_ == 2 ? harness::noise(node / side_ / 4) / 2 : patches_ && 2 * node < side_ * side_ ? 0 : 0.5);
    };
    const auto add = [&](PetscInt i, PetscInt j, PetscReal value) {
      if (identity && (i < side_ || (j < side_ && !columnsStay))) value = 0;
      for (PetscInt k = 0; k < unknowns_ * unknowns_; ++k)
        entries.push_back({number_[i] * unknowns_ + k / unknowns_, number_[j] * unknowns_ + k % unknowns_,
                           value * unit(i) * unit(j) * (k % (unknowns_ + 1) ? 0.2 : 1)});
    };
    penalty_ *= below(2) ? 1 : 100;
    for (PetscInt i = 0; i < side_ * side_; ++i) {
      for (const PetscInt step : {PetscInt{1}, side_, side_ + 1}) {
        if (i + step >= side_ * side_ || (step != side_ && i % side_ + 1 == side_) || (step > side_ && !corners_)) continue;
        const PetscReal weight = std::pow(contrast, harness::noise(seed + 3 * i + step));
        for (const auto &[from, to] : {std::pair(i, i + step), std::pair(i + step, i)}) {
          add(from, from, weight);
          add(from, to, -weight);
        }
      }
      if (i < side_) add(i, i, boundary_ ? 1 : penalty_);
      for (PetscInt k = 0; identity && i < side_ && k < unknowns_; ++k)
        entries.push_back({number_[i] * unknowns_ + k, number_[i] * unknowns_ + k, boundary_ > 2 ? penalty_ * penalty_ : 1});
    }
    return matrix(side_ * side_ * unknowns_, entries, rows_, unknowns_);
  }

  // Homogeneous boundary values hide what the columns of those rows hold.
  void clearFirstLine(Vec solution) const
  {
    for (PetscInt k = 0; !rank() && k < side_ * unknowns_; ++k)
      OK(VecSetValue(solution, number_[k / unknowns_] * unknowns_ + k % unknowns_, 0, INSERT_VALUES));
    OK(VecAssemblyBegin(solution));
    OK(VecAssemblyEnd(solution));
  }

  std::string drawOptions()
  {
    const char *const hypre = PetscDefined(HAVE_HYPRE) ? "hypre" : "sor";
    const std::string split = unknowns_ > 1 ? "fieldsplit -pc_fieldsplit_type " : "gamg -pc_fieldsplit_type ";
    // With its usual shift, ICC may never finish on rows that differ much in scale.
    const std::string pcs[] = {
        "jacobi",
        "jacobi",
        "pbjacobi",
        "bjacobi",
        "bjacobi",
        "bjacobi -sub_pc_type icc -sub_pc_factor_shift_type inblocks",
        "bjacobi -sub_pc_type icc -sub_pc_factor_shift_type inblocks -sub_pc_factor_levels 1 -sub_pc_factor_mat_ordering_type rcm",
        "bjacobi -sub_pc_factor_mat_ordering_type nd",
        "bjacobi -sub_pc_type lu",
        "bjacobi -pc_bjacobi_local_blocks 3",
        "bjacobi -sub_pc_type gamg",
        "asm -pc_asm_type basic -sub_pc_type " + std::string(hypre),
        "asm -pc_asm_type basic -sub_pc_type icc -sub_pc_factor_shift_type inblocks",
        "sor",
        "sor -pc_sor_omega 1.3",
        "sor -pc_sor_diagonal_shift 0.5",
        "gamg",
        "gamg -pc_gamg_reuse_interpolation",
        "gamg -mg_levels_pc_type sor",
        "gamg -mg_levels_ksp_type richardson -mg_levels_pc_type sor",
        "gamg -mg_levels_pc_type bjacobi -pc_mg_cycle_type w",
        hypre,
        hypre + std::string(" -pc_hypre_boomeramg_no_CF -pc_hypre_boomeramg_agg_nl 1 -pc_hypre_boomeramg_coarsen_type HMIS"),
        hypre + std::string(" -pc_hypre_boomeramg_relax_type_all l1scaled-Jacobi"),
        "gamg -pc_gamg_coarse_eq_limit 100000 -mg_coarse_pc_type " + std::string(hypre),
        "ksp -ksp_ksp_type preonly -ksp_pc_type gamg",
        "composite -pc_composite_type additive -pc_composite_pcs sor,gamg",
        "composite -pc_composite_type symmetric_multiplicative -pc_composite_pcs sor," + std::string(hypre),
        split + "additive -fieldsplit_pc_type " + hypre,
        split + "symmetric_multiplicative -fieldsplit_pc_type gamg",
        split + "additive -fieldsplit_0_pc_type sor -fieldsplit_1_pc_type bjacobi -fieldsplit_1_sub_pc_type lu"};
    // A small cache stands for a large problem, whose native operators keep half of the matrix and run wavefronts.
    const std::string cache   = below(3) ? "" : "-ksp_sstepcg_cache_size 0.1 ";
    const char *const modes[] = {"", "", "", "", "-ksp_sstepcg_pc_storage single ", "-ksp_sstepcg_s 1 "};
    return cache + modes[below(std::size(modes))] + "-ksp_sstepcg_check_ranks -ksp_max_it 1000 -pc_type " + pcs[below(std::size(pcs))] +
           " -ksp_rtol 1e-" + std::to_string(6 + below(5)) + " -ksp_norm_type " + kNorms[below(2) ? 0 : below(3)];
  }

  // With or without telling the KSP
  void newValues()
  {
    copyValues(assemble(), A_);
    if (below(2)) each([this](KSP ksp) { return KSPSetOperators(ksp, A_, A_); });
  }

  // The preconditioner keeps the matrix that it has. The solver's new one may be hidden in a shell.
  void newMatrix()
  {
    retired_.push_back(std::exchange(A_, assemble()));
    const OwnedMat shell = below(2) ? shellMatrix(A_, multiply_) : OwnedMat();
    each([&](KSP ksp) {
      Mat P;
      OK(KSPGetOperators(ksp, nullptr, &P));
      return KSPSetOperators(ksp, shell ? shell : A_, P);
    });
  }

  void newPattern()
  {
    corners_ = !corners_;
    retired_.push_back(std::exchange(A_, assemble())); // a reused point-block Jacobi reads the old matrix, and holds no reference to it
    each([this](KSP ksp) { return KSPSetOperators(ksp, A_, A_); });
    if (fragile()) reset(); // PETSc's own need that
  }

  void newSize()
  {
    drawShape();
    A_               = assemble();
    const bool split = uses("fieldsplit"); // which may have no fields now
    if (split) options_ = drawOptions();
    const Options on(options_);
    reset(split || uses("hypre"));
  }

  void newOptions()
  {
    options_ = drawOptions();
    const Options on(options_);
    each([this](KSP ksp) { return replacePC(ksp); });
  }

  bool uses(const char *pc) const { return options_.find(pc) != std::string::npos; }

  bool fragile() const { return uses("gamg") || uses("asm") || uses("composite") || uses("fieldsplit"); }

  // Even under cg, the fragile ones cannot be set up again after a reset, nor hypre for another size.
  void reset(bool replaces = false)
  {
    each(KSPReset);
    if (fragile() || replaces) each([this](KSP ksp) { return replacePC(ksp); });
    each([this](KSP ksp) { return KSPSetOperators(ksp, A_, A_); });
    setUp_ = false;
  }

  PetscErrorCode replacePC(KSP ksp)
  {
    Owned<PC, PCDestroy> pc;
    OK(PCCreate(PETSC_COMM_WORLD, pc.put()));
    OK(KSPSetPC(ksp, pc));
    OK(KSPSetOperators(ksp, A_, A_));
    setUp_ = reuse_ = false;
    return KSPSetFromOptions(ksp);
  }

  // On one rank: a monitor that reads x, or a history of the solver's or of a smoother's
  void watch()
  {
    const int kind = below(3);
    if (below(ranks()) != rank()) return;
    each([&](KSP ksp) {
      PetscInt levels = 0;
      if (!kind) return KSPMonitorSet(ksp, readSolution, nullptr, nullptr);
      if (kind == 2 && setUp_ && sstepcg::hasType(ksp->pc, PCGAMG)) OK(PCMGGetLevels(ksp->pc, &levels));
      if (levels > 1) OK(PCMGGetSmoother(ksp->pc, 1, &ksp));
      return KSPSetResidualHistory(ksp, nullptr, 100, PETSC_TRUE);
    });
  }

  static PetscErrorCode readSolution(KSP ksp, PetscInt, PetscReal, void *)
  {
    const PetscScalar *values;
    OK(VecGetArrayRead(ksp->vec_sol, &values));
    return VecRestoreArrayRead(ksp->vec_sol, &values);
  }

  // Of b - Ax, in the worse of the two scalings by the diagonal, so that neither large rows nor small ones hide the others
  PetscReal scaledResidual(Vec b, Vec x, Vec scale) const
  {
    const OwnedVec r = image(A_, x), size = constant(A_, 0);
    PetscReal      worst = 0, norm, whole;
    OK(VecAXPY(r, -1, b));
    OK(VecCopy(b, size));
    for (int power = 0; power < 2; ++power) {
      for (Vec vector : {static_cast<Vec>(r), static_cast<Vec>(size)}) OK(VecPointwiseDivide(vector, vector, scale));
      OK(VecNorm(r, NORM_2, &norm));
      OK(VecNorm(size, NORM_2, &whole));
      worst = std::max(worst, whole > 0 ? norm / whole : norm);
    }
    return worst;
  }

  std::mt19937           random_, columnDice_;
  PetscInt               side_ = 0, unknowns_ = 1, rows_ = 0;
  PetscReal              units_ = 1, penalty_ = 0;
  int                    patches_ = 0, boundary_ = 0;
  bool                   corners_ = false, reuse_ = false, setUp_ = false;
  std::vector<PetscInt>  number_; // of each point of the grid
  std::string            options_;
  OwnedMat               A_;
  std::vector<OwnedMat>  retired_;
  Apply                  multiply_ = [this](Vec in, Vec out) { OK(MatMult(A_, in, out)); };
  Owned<KSP, KSPDestroy> solvers_[2];
};

// No native operator can know that a program has replaced the application of its preconditioner.
TEST(Lives, ShowARefusal)
{
  static decltype(_PCOps::apply) usual;
  const OwnedMat                 A = laplace(16);
  const OwnedVec                 b = noise(A);
  const Solver                   solver(KSPSSTEPCG, A, "-pc_type bjacobi -ksp_sstepcg_fused on");
  OK(KSPSetUp(solver));
  usual = std::exchange(solver.pc()->ops->apply, [](PC pc, Vec in, Vec out) {
    OK(usual(pc, in, out));
    return VecScale(out, 2);
  });
  expectLike(solver.solve(b), solve(KSPCG, A, b, "-pc_type bjacobi"));
  EXPECT_TRUE(refusedAForm(solver));
}

TEST(Lives, EndAsCGsDo)
{
  constexpr int kSolves = 8;
  unsigned      first = 100 * ranks(), count = PetscDefined(USE_DEBUG) ? 4 : 34;
  const char   *chosen = std::getenv("SSTEPCG_LIVES");
  int           solves = 0, slow = 0, withForms = 0, collapsed = 0;
  char          comma;
  if (chosen) std::istringstream(chosen) >> first >> comma >> count;

  for (unsigned seed = first; seed < first + count; ++seed) {
    if (chosen && !rank()) std::cout << "life " << seed << '\n' << std::flush;
    Life       life(seed);
    bool       used  = false;
    const auto judge = [&](const std::array<Life::Outcome, 2> &outcomes) {
      const auto [cg, ours] = outcomes;
      std::ostringstream text;
      text << "life " << seed << " after" << life.story << ": " << KSPConvergedReasons[ours.reason] << ", steps " << ours.steps << " / "
           << cg.steps << ", residual " << ours.residual << " / " << cg.residual << ", " << life.options();
      if (count == 1 && !rank()) std::cout << text.str() << '\n' << std::flush;
      used = used || life.usedForms();
      if (cg.reason < 0) return;
      ++solves;
      slow += ours.steps > 1.25 * cg.steps + 4;
      collapsed += life.collapsed();
      const bool refused = life.refused();
      if (rank()) return;
      EXPECT_FALSE(refused) << "refused: " << text.str();
      // Near the limit on steps, rounding decides which of the two is within it.
      EXPECT_TRUE(ours.reason > 0 || (ours.reason == KSP_DIVERGED_ITS && cg.steps > 0.8 * ours.steps)) << "failed: " << text.str();
      EXPECT_TRUE(ours.reason < 0 || ours.residual <= 100 * std::max<PetscReal>(cg.residual, 1e-6)) << "false success: " << text.str();
    };
    for (int solve = 0; solve < kSolves; ++solve) {
      if (solve) life.change();
      judge(life.solve());
      if (const auto outcomes = life.solveSeveral()) judge(*outcomes);
    }
    withForms += used;
  }
  if (!rank())
    std::cout << count << " lives, " << withForms << " with native operators; " << solves << " solves that cg finishes, " << collapsed
              << " with collapsed levels, " << slow << " slow\n";
  EXPECT_GT(solves, count * kSolves / 2);
  EXPECT_TRUE(PetscDefined(USE_COMPLEX) || count < 20 || ranks() == 1 || collapsed > 0);
  EXPECT_LE(slow, 0.01 * solves + 2);
  EXPECT_TRUE(PetscDefined(USE_COMPLEX) || count < 20 || 2 * withForms > static_cast<int>(count));
}

} // namespace
