#include "cycle.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/vecimpl.h>

namespace sstepcg {

PetscErrorCode DeviceCycle::refusal(const Hierarchy &hierarchy, Inspection &inspection, const char **obstacle)
{
  PetscFunctionBegin;
  *obstacle =
      "on a device its fast form serves V- and W-cycles of Chebyshev or damped Richardson over Jacobi, on aijcusparse with no null space";
  if (hierarchy.levels.empty() || hierarchy.additive) PetscFunctionReturn(PETSC_SUCCESS);
  for (std::size_t l = 1; l < hierarchy.levels.size(); ++l) {
    const LevelDescription &level = hierarchy.levels[l];
    const PC_MG_Levels     &below = *hierarchy.levels[l - 1].source;
    if (!level.polynomial() || level.A->nullsp || level.A->transnullsp) PetscFunctionReturn(PETSC_SUCCESS);
    for (const bool up : {false, true}) {
      if (!hasType(level.smoother(up)->pc, PCJACOBI)) PetscFunctionReturn(PETSC_SUCCESS);
      // Horner's rule would round where PETSc's undamped steps leave exact zeros, which cg may rely on in Dirichlet rows.
      if (level.polynomials[up].undamped && level.polynomials[up].terms > 1) PetscFunctionReturn(PETSC_SUCCESS);
      inspection.addStructure(object(level.smoother(up)->pc)->id);
    }
    for (Mat matrix : {level.A, level.source->interpolate}) {
      if (!DeviceMatrix::serves(matrix) || matrix->rmap->N != level.A->rmap->N || (matrix != level.A && matrix->cmap->N == matrix->rmap->N))
        PetscFunctionReturn(PETSC_SUCCESS);
      inspection.addStructure(DeviceMatrix::patternOf(matrix), DeviceMatrix::blockPatternsOf(matrix), matrix->ops->mult,
                              matrix->ops->multadd);
    }
    for (Vec vector : {below.b, below.x})
      if (!hasType(vector, VECSEQCUDA, VECMPICUDA) || vector->boundtocpu) PetscFunctionReturn(PETSC_SUCCESS);
  }
  *obstacle = inspection.veto;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceCycle::analyse(PC pc, const Hierarchy &hierarchy, Mat A, DeviceMatrix *finest, Vec model, Allowance &allowance,
                                    bool *fits)
{
  PetscFunctionBegin;
  pc_                                = pc;
  levels_.emplace_back().description = hierarchy.levels[0];
  for (std::size_t l = 1; l < hierarchy.levels.size(); ++l) {
    Level                  &level = levels_.emplace_back();
    const LevelDescription &given = level.description = hierarchy.levels[l];
    const Vec               fine = l + 1 < hierarchy.levels.size() ? given.source->x : model, coarse = hierarchy.levels[l - 1].source->x;
    const int               terms = std::max(given.polynomials[0].terms, given.polynomials[1].terms);

    if (given.A == A && finest) level.A = finest;
    else PetscCall(level.own.analyse(given.A, fine, allowance, fits));
    PetscCall(level.interpolation.analyse(given.source->interpolate, coarse, allowance, fits));

    std::vector<OwnedVec *> vectors{&level.w, &level.inverse[0]};
    if (given.smoother(true)->pc != given.smoother(false)->pc) vectors.push_back(&level.inverse[1]);
    for (int k = 0; k < std::min(terms - 2, 2); ++k) vectors.push_back(&level.horner[k]);
    const std::size_t bytes = vectors.size() * given.A->rmap->n * sizeof(Scalar);
    *fits                   = *fits && allowance.spend(bytes) && DeviceArray<char>().allocate(bytes);
    vectorBytes_ += bytes;
    for (OwnedVec *vector : vectors) {
      Native *array;
      PetscCall(VecDuplicate(fine, vector->put()));
      if (*fits) PetscCall(willWrite(*vector, false, &array)); // which allocates it, before the layouts take what is left
    }
    if (!level.inverse[1]) level.inverse[1].share(level.inverse[0]);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceCycle::fill(const Hierarchy &hierarchy, Allowance &allowance)
{
  PetscFunctionBegin;
  repeats_ = hierarchy.repeats;
  for (std::size_t l = levels_.size() - 1; l; --l) {
    Level                  &level = levels_[l];
    const LevelDescription &given = level.description = hierarchy.levels[l];
    if (level.A == &level.own) PetscCall(level.own.fill(allowance));
    PetscCall(level.interpolation.fill(allowance));
    Native *ones = nullptr; // VecSet() would be collective
    PetscCall(willWrite(level.w, false, &ones));
    PetscCall(onDevice(0, [&](const device::Queue &queue) { return device::makeUnitColumn(queue, given.A->rmap->n, 1, 0, ones); }));
    for (const bool up : {false, true})
      if (!up || level.inverse[1] != level.inverse[0]) PetscCall(PCApply(given.smoother(up)->pc, level.w, level.inverse[up]));
    const Native *inverse = nullptr;
    PetscCall(willRead(level.inverse[0], &inverse));
    PetscCall(level.A->recognise(inverse));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Horner's rule, with one launch for each product. With `again`, x holds a guess.
PetscErrorCode DeviceCycle::smooth(Level &level, bool up, Vec b, bool again, Vec x)
{
  const Polynomial &p = level.description.polynomials[up];
  const Vec         w = level.w, inverse = level.inverse[up], guess = again ? x : nullptr;
  Vec               sum    = w; // so far, over this factor
  Real              factor = p.c[p.terms - 1];

  PetscFunctionBegin;
  PetscCall(level.A->run(launcher_, {guess, w, -1, b, inverse}));
  if (p.terms == 1) PetscCall(level.A->run(launcher_, {nullptr, x, 0, nullptr, nullptr, {{factor, w}, {1, guess}}}));
  for (int k = p.terms - 2; k >= 0; --k) {
    const Vec next = k ? level.horner[(p.terms - k) % 2] : x;
    PetscCall(
        level.A->run(launcher_, {sum, next, factor, nullptr, inverse, {{p.c[k], w}, {-p.centre * factor, sum}, {1, k ? nullptr : guess}}}));
    sum    = next;
    factor = 1;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceCycle::solveCoarsest(Vec b, Vec x)
{
  const KSP solver = levels_[0].description.smoother(false);
  bool      bare;

  PetscFunctionBegin;
  PetscCall(launcher_.flush());
  PetscCall(isBarePreconditioner(solver, &bare));
  if (bare) PetscFunctionReturn(PCApply(solver->pc, b, x));
  PetscCall(VecSet(x, 0.0));
  PetscCall(KSPSolve(solver, b, x));
  PetscCall(KSPCheckSolve(solver, pc_, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceCycle::cycle(std::size_t l, Vec b, bool again, Vec x)
{
  Level &level = levels_[l];

  PetscFunctionBegin;
  if (!l) PetscFunctionReturn(solveCoarsest(b, x));
  const PC_MG_Levels &coarser = *levels_[l - 1].description.source;
  PetscCall(smooth(level, false, b, again, x));
  PetscCall(level.A->run(launcher_, {x, level.w, -1, b}));
  PetscCall(launcher_.flush());
  if (kScatterRacesTheStream && !hasType(b, VECSEQCUDA)) PetscCall(Stream().wait());
  PetscCall(MatRestrict(level.description.source->restrct, level.w, coarser.b));
  for (int k = 0; k < level.description.visits; ++k) PetscCall(cycle(l - 1, coarser.b, k > 0, coarser.x));
  PetscCall(level.interpolation.run(launcher_, {coarser.x, x, 1, x}));
  PetscCall(smooth(level, true, b, true, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceCycle::apply(Vec b, Vec x)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.cycle, 0, 0, 0, 0));
  launcher_.clear();
  for (int k = 0; k < repeats_; ++k) PetscCall(cycle(levels_.size() - 1, b, k > 0, x));
  PetscCall(launcher_.flush());
  PetscCall(PetscLogEventEnd(events.cycle, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t DeviceCycle::bytes() const
{
  std::size_t sum = vectorBytes_;
  for (const Level &level : levels_) sum += level.own.bytes() + level.interpolation.bytes();
  return sum;
}

} // namespace sstepcg
