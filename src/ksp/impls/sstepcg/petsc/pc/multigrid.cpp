// PCMG and PCGAMG. PETSc builds the hierarchy; this describes each level's smoothers as polynomials, where they are such.
#include "petsc/system.hpp"
#include "smoother_model.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcmgimpl.h>

namespace sstepcg {
namespace {

PetscErrorCode readPolynomials(SmootherModel &model, Inspection &inspection, describe::Level &level)
{
  const Mat A      = level.A.handle;
  bool      usable = level.A.format != Format::kUnknown;

  PetscFunctionBegin;
  for (const bool up : {false, true}) {
    const KSP             smoother   = level.solvers[up];
    describe::Polynomial &polynomial = level.polynomials[up];
    if (up && smoother == level.solvers[0]) polynomial = level.polynomials[0];
    else if (smoother->pc->mat == A && level.residual == PCMGResidualDefault) PetscCall(model.read(smoother, &polynomial));
    inspection.addStructure(polynomial.terms, polynomial.undamped, polynomial.inPlace);
    inspection.addValues(polynomial.centre, polynomial.c);
    // Of the preconditioners that sweep in place only SOR is native, and PETSc's then sweeps with Pmat alone.
    usable = usable && polynomial.terms && (!polynomial.inPlace || (hasType(smoother->pc, PCSOR) && smoother->pc->pmat == A));
  }
  inspection.addStructure(usable);
  if (!usable) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(inspection.readMultiplied(A, level.A));
  for (const bool up : {false, true})
    if (!up || level.solvers[1]->pc != level.solvers[0]->pc)
      PetscCall(inspection.read(level.solvers[up]->pc, level.inverses.emplace_back()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc tells by its size whether either matrix is to be transposed. Executors take only those with the fine level's rows.
PetscErrorCode readTransfer(Mat matrix, PetscInt fineSize, Inspection &inspection, describe::Matrix &result)
{
  PetscFunctionBegin;
  result = describeMatrix(matrix);
  inspection.addStructure(object(matrix)->id);
  if (matrix->rmap->N != fineSize || matrix->cmap->N == fineSize || (result.format != Format::kAij && !result.onDevice()))
    result.format = Format::kUnknown;
  else PetscCall(inspection.readMultiplied(matrix, result));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Whether no solver in it iterates. One that does may diverge on a probe, which need not lie in the range of a singular matrix, and PETSc
// would then fail every later cycle. The ranks may differ on block Jacobi, whose application is then not collective.
// Sets `watched` if the program, perhaps on this rank alone, would miss the calls of one.
PetscErrorCode isDirect(KSP solver, bool *direct, bool *watched)
{
  KSP      redundant, *inner = &redundant;
  PetscInt count = 1;

  PetscFunctionBegin;
  *direct  = hasType(solver, KSPPREONLY);
  *watched = *watched || isWatched(solver);
  if (!*direct) PetscFunctionReturn(PETSC_SUCCESS);
  if (!hasType(solver->pc, PCREDUNDANT, PCBJACOBI)) {
    *direct = hasType(solver->pc, PCLU, PCCHOLESKY, PCSVD, PCILU, PCICC, PCSOR, PCJACOBI, PCNONE);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(KSPSetUp(solver));
  if (hasType(solver->pc, PCREDUNDANT)) PetscCall(PCRedundantGetKSP(solver->pc, &redundant));
  else PetscCall(PCBJacobiGetSubKSP(solver->pc, &count, nullptr, &inner));
  for (PetscInt k = 0; k < count && *direct; ++k) PetscCall(isDirect(inner[k], direct, watched));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A collapse keeps what a small direct solve does, and nothing but its results shows all that this depends on. So one result is signed,
// rounded to floats, since a parallel solver may not repeat its last digits.
PetscErrorCode signDirectSolve(Inspection &inspection, describe::Level &level)
{
  const KSP     solver = level.solvers[0];
  NullSpaces    spaces;
  PetscMPIInt   ranks;
  const Scalar *values;
  bool          watched = false;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(solver)), &ranks));
  level.isFixed = ranks > 1 && level.A.format == Format::kAij && level.A.handle->rmap->N <= describe::Level::kMostProbed &&
                  hasType(solver->pc, PCLU, PCCHOLESKY, PCSVD, PCREDUNDANT, PCBJACOBI);
  if (level.isFixed) PetscCall(isDirect(solver, &level.isFixed, &watched));
  inspection.addValues(level.isFixed, watched);
  if (!level.isFixed) PetscFunctionReturn(PETSC_SUCCESS);
  level.isFixed = !watched;
  PetscCall(spaces.read(solver));
  for (MatNullSpace space : {spaces.right, spaces.left}) inspection.addValues(space ? object(space)->id : 0);
  PetscCall(fillWithNoise(level.b, 1));
  PetscCall(PCApply(solver->pc, level.b, level.x));
  PetscCall(VecGetArrayRead(level.x, &values));
  for (Index row = 0; row < level.A.rows; ++row) {
    int        exponent = 0;
    const auto digits   = static_cast<float>(std::frexp(PetscRealPart(values[row]), &exponent));
    inspection.addValues(digits, exponent);
  }
  PetscCall(VecRestoreArrayRead(level.x, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A direct solve stays PETSc's. Another multigrid cycle, as below a p-multigrid, is worth a description.
PetscErrorCode readCoarseSolver(Inspection &inspection, describe::Level &level)
{
  describe::Schwarz schwarz{"solvers", {}, describe::Schwarz::kAdditive, level.A, true};
  bool              cycles;

  PetscFunctionBegin;
  PetscCall(isMultilevel(level.solvers[0]->pc, &cycles));
  cycles = cycles && hasType(level.solvers[0], KSPPREONLY);
  inspection.addStructure(cycles);
  if (!cycles) PetscFunctionReturn(signDirectSolve(inspection, level));
  PetscCall(readInnerSolver(level.solvers[0], inspection, schwarz));
  schwarz.parts[0].whole = true;
  level.coarse           = {level.solvers[0]->pc, nullptr, kCycleCosts, std::move(schwarz)};
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The full and the Kaskade cycles are not symmetric.
PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  const PC_MG  &data = *static_cast<const PC_MG *>(pc->data);
  SmootherModel model;

  PetscFunctionBegin;
  result.obstacle = "its native operator does not know its options: it serves multiplicative and additive cycles of two levels or more";
  if ((data.am != PC_MG_MULTIPLICATIVE && data.am != PC_MG_ADDITIVE) || data.nlevels < 2) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt l = 1; l < data.nlevels; ++l)
    if (const PC_MG_Levels &level = *data.levels[l]; level.cr || !level.residual || !level.interpolate || !level.restrct)
      PetscFunctionReturn(PETSC_SUCCESS);

  describe::Multigrid multigrid{"the multigrid cycle", std::vector<describe::Level>(data.nlevels), static_cast<int>(data.cyclesperpcapply),
                                data.am == PC_MG_ADDITIVE, PetscObjectComm(object(pc))};
  inspection.addStructure(data.am, data.cyclesperpcapply, data.nlevels);
  for (PetscInt l = 0; l < data.nlevels; ++l) {
    const PC_MG_Levels &source = *data.levels[l];
    describe::Level    &level  = multigrid.levels[l];
    Mat                 A      = source.A;
    for (const bool up : {false, true}) {
      const KSP smoother = level.solvers[up] = up ? source.smoothu : source.smoothd;
      PetscCall(KSPSetUp(smoother));
      if (isWatched(smoother)) inspection.veto = "the program watches a level's smoother, by a monitor, a viewer or a history";
      inspection.addStructure(object(smoother)->id);
    }
    if (!A) PetscCall(KSPGetOperators(source.smoothd, &A, nullptr)); // as PCMG's next application would
    inspection.addStructure(&source, object(A)->id, source.cycles, source.residual);
    if (l + 1 < data.nlevels) inspection.addStructure(object(source.b)->id, object(source.x)->id);
    level.A        = describeMatrix(A);
    level.visits   = l > 1 ? static_cast<int>(source.cycles) : 1;
    level.outer    = inspection.outer;
    level.residual = source.residual;
    level.b        = source.b;
    level.x        = source.x;
    level.r        = source.r;
    if (!l) PetscCall(readCoarseSolver(inspection, level));
    if (!l) continue;
    inspection.addStructure(source.r ? object(source.r)->id : 0);
    PetscCall(readPolynomials(model, inspection, level));
    PetscCall(readTransfer(source.interpolate, A->rmap->N, inspection, level.interpolation));
    PetscCall(readTransfer(source.restrct, A->rmap->N, inspection, level.restriction));
  }
  result.kind = std::move(multigrid);
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Reader kMultigrid({PCGAMG, PCMG}, kCycleCosts, read);

} // namespace
} // namespace sstepcg
