// The multiplicative V- and W-cycles of PCMG and PCGAMG. PETSc builds the hierarchy, and does the coarse solve.
#include "level.hpp"

#include <deque>

namespace sstepcg {
namespace {

const PC_MG &hierarchyOf(PC pc)
{
  return *static_cast<const PC_MG *>(pc->data);
}

// The objects that fix the sizes of the levels. They are made collectively, so a change shows on every rank.
std::vector<PetscObjectId> identitiesOf(const PC_MG &hierarchy)
{
  std::vector<PetscObjectId> identities;
  for (PetscInt l = 0; l < hierarchy.nlevels; ++l) {
    const PC_MG_Levels &level = *hierarchy.levels[l];
    for (const PetscObject part : {object(level.smoothd), object(level.interpolate), object(level.restrct)})
      identities.push_back(part ? part->id : 0);
  }
  return identities;
}

class MultigridForm final : public Form {
public:
  std::string describe() const override
  {
    const auto served = std::count_if(levels_.begin(), levels_.end(), [](const Level &level) { return level.served(); });
    return "the multigrid cycle, with wavefronts on " + std::to_string(served) + " of " + std::to_string(levels_.size() - 1) +
           " smoothed levels";
  }

  std::size_t bytes() const override
  {
    std::size_t sum = 0;
    for (const Level &level : levels_) sum += level.bytes();
    return sum;
  }

  Probe probe() const override { return Probe::kResidual; }

  // The set-up costs about 3 of CG's steps, and the form saves over half of one.
  Costs costs() const override { return {2, 5, 6}; }

  PetscErrorCode knows(PC pc, bool *answer) const override
  {
    const PC_MG &hierarchy = hierarchyOf(pc);
    *answer                = pc->setupcalled && hierarchy.am == PC_MG_MULTIPLICATIVE && hierarchy.nlevels > 1;
    for (PetscInt l = 1; *answer && l < hierarchy.nlevels; ++l) {
      const PC_MG_Levels &level = *hierarchy.levels[l];
      *answer                   = !level.cr && level.A && level.residual && level.interpolate && level.restrct;
      for (KSP smoother : {level.smoothd, level.smoothu}) *answer = *answer && !isWatched(smoother);
    }
    return PETSC_SUCCESS;
  }

  PetscErrorCode canRun(PC pc, bool *answer) const override
  {
    PetscFunctionBegin;
    PetscCall(knows(pc, answer));
    *answer = *answer && identitiesOf(hierarchyOf(pc)) == identities_;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(Site &site, bool *loaded) override
  {
    const PC_MG &hierarchy = hierarchyOf(site.pc());
    Real         failures  = 0;

    PetscFunctionBegin;
    levels_.clear();
    identities_.clear();
    PetscCall(knows(site.pc(), loaded));
    if (!*loaded) PetscFunctionReturn(PETSC_SUCCESS);
    for (PetscInt l = 0; l < hierarchy.nlevels; ++l) {
      const Level *const coarser = l ? &levels_.back() : nullptr;
      PetscCall(levels_.emplace_back().setUp(site, *hierarchy.levels[l], coarser, l + 1 == hierarchy.nlevels));
      failures += vote(!levels_.back().complete() || !site.matrix.complete());
    }
    PetscCall(site.system->reduce(&failures, 1));
    *loaded = failures == 0;
    if (*loaded) PetscCall(fitSmoothers(site));
    if (*loaded) identities_ = identitiesOf(hierarchy);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode apply(Site &site, const Scalar *in, Scalar *out, const Product *then, const RowVisitor &after) override
  {
    const PC_MG &hierarchy = hierarchyOf(site.pc());

    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.cycle, site.pc(), 0, 0, 0));
    for (PetscInt k = 1; k <= hierarchy.cyclesperpcapply; ++k)
      PetscCall(cycle(hierarchy, hierarchy.nlevels - 1, in, k > 1, out, k == hierarchy.cyclesperpcapply ? then : nullptr, after));
    PetscCall(PetscLogEventEnd(events.cycle, site.pc(), 0, 0, 0));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  static bool isWatched(KSP smoother)
  {
    return smoother->numbermonitors || smoother->numberreasonviews || smoother->view || smoother->res_hist || smoother->presolve ||
           smoother->postsolve;
  }

  // All levels share the reductions: two, or a few more for a high degree.
  PetscErrorCode fitSmoothers(Site &site)
  {
    std::vector<Fit> fits;

    PetscFunctionBegin;
    for (std::size_t l = 0; l < levels_.size(); ++l) PetscCall(levels_[l].startFits(*hierarchyOf(site.pc()).levels[l], fits));
    while (!std::all_of(fits.begin(), fits.end(), [](const Fit &fit) { return fit.settled(); })) {
      std::vector<Real> sums;
      for (const Fit &fit : fits) {
        sums.resize(sums.size() + fit.size());
        fit.addSums(&*(sums.end() - fit.size()));
      }
      PetscCall(site.system->reduce(sums.data(), static_cast<int>(sums.size())));
      const Real *next = sums.data();
      for (Fit &fit : fits) fit.refine(std::exchange(next, next + fit.size()));
    }
    const Fit *next = fits.data();
    for (Level &level : levels_) level.finishFits(next);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // With `again`, x holds a guess.
  PetscErrorCode cycle(const PC_MG &hierarchy, PetscInt l, const Scalar *b, bool again, Scalar *x, const Product *then,
                       const RowVisitor &after)
  {
    const PC_MG_Levels &source = *hierarchy.levels[l];

    PetscFunctionBegin;
    if (!l) PetscFunctionReturn(levels_[0].solve(source, b, again ? x : nullptr, x));
    Level &level = levels_[l], &coarser = levels_[l - 1];
    PetscCall(level.descend(source, b, again ? x : nullptr, coarser));
    for (PetscInt visit = 0; visit < (l == 1 ? 1 : source.cycles); ++visit)
      PetscCall(cycle(hierarchy, l - 1, coarser.b(), visit > 0, coarser.x(), nullptr, {}));
    PetscCall(level.ascend(source, b, coarser, x, then, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  std::deque<Level>          levels_; // from the coarsest
  std::vector<PetscObjectId> identities_;
};

} // namespace

std::unique_ptr<Form> createMultigridForm()
{
  return std::make_unique<MultigridForm>();
}

} // namespace sstepcg
