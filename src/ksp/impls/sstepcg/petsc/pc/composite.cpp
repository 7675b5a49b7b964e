// PCFIELDSPLIT, PCCOMPOSITE and PCKSP, whose parts each span all ranks. They are read through PETSc's public functions.
#include "reader.hpp"

#include <algorithm>
#include <set>

namespace sstepcg {
namespace {

using describe::Schwarz;

// Null for a composition that is no Schwarz method, such as a Schur complement's
std::optional<Schwarz::Order> orderOf(PCCompositeType type)
{
  if (type == PC_COMPOSITE_ADDITIVE) return Schwarz::kAdditive;
  if (type == PC_COMPOSITE_MULTIPLICATIVE) return Schwarz::kMultiplicative;
  if (type == PC_COMPOSITE_SYMMETRIC_MULTIPLICATIVE) return Schwarz::kSymmetric;
  return std::nullopt;
}

// What one of the three types holds: solvers, or else bare preconditioners
struct Contents {
  std::optional<Schwarz::Order> order = Schwarz::kAdditive;
  std::vector<KSP>              solvers;
  std::vector<PC>               pcs;
  PetscBool                     residualsWithA = PETSC_FALSE; // and not with Pmat

  PetscErrorCode read(PC pc);
};

PetscErrorCode Contents::read(PC pc)
{
  PCCompositeType type;
  PetscInt        count  = 0;
  KSP            *fields = nullptr;

  PetscFunctionBegin;
  if (hasType(pc, PCKSP)) PetscCall(PCKSPGetKSP(pc, &solvers.emplace_back()));
  else if (hasType(pc, PCFIELDSPLIT)) {
    PetscCall(PCFieldSplitGetType(pc, &type));
    PetscCall(PCFieldSplitGetOffDiagUseAmat(pc, &residualsWithA));
    order = orderOf(type);
    if (order) PetscCall(PCFieldSplitGetSubKSP(pc, &count, &fields));
    solvers.assign(fields, fields + count);
    PetscCall(PetscFree(fields));
  } else if (hasType(pc, PCCOMPOSITE)) {
    PetscCall(PCCompositeGetType(pc, &type));
    PetscCall(PCGetUseAmat(pc, &residualsWithA));
    PetscCall(PCCompositeGetNumberPC(pc, &count));
    order = orderOf(type);
    for (PetscInt k = 0; order && k < count; ++k) PetscCall(PCCompositeGetPC(pc, k, &pcs.emplace_back()));
  }
  for (KSP solver : solvers) PetscCall(KSPGetPC(solver, &pcs.emplace_back()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A program may give a rank's share of a field rows of other ranks.
PetscErrorCode readField(PC pc, PetscInt index, Inspection &inspection, describe::Part &part)
{
  PetscInt begin, end, least, most;

  PetscFunctionBegin;
  PetscCall(PCFieldSplitGetISByIndex(pc, index, &part.rows));
  PetscCall(MatGetOwnershipRange(pc->pmat, &begin, &end));
  PetscCall(ISGetMinMax(part.rows, &least, &most));
  if (part.matrix.rows && (least < begin || most >= end)) inspection.veto = "a field has rows on another rank than the matrix has them";
  inspection.addStructure(object(part.rows)->id, object(part.rows)->state);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc finds a field's rows by its name, and so gives those of the first field that has the name.
bool repeatsRows(const Schwarz &schwarz)
{
  std::set<IS> seen;
  return std::any_of(schwarz.parts.begin(), schwarz.parts.end(),
                     [&](const describe::Part &part) { return !seen.insert(part.rows).second; });
}

PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  const bool split = hasType(pc, PCFIELDSPLIT);
  Contents   contents;

  PetscFunctionBegin;
  PetscCall(contents.read(pc));
  result.obstacle = "its native operator does not know its options: it serves additive and multiplicative compositions";
  if (!contents.order || contents.pcs.empty()) PetscFunctionReturn(PETSC_SUCCESS);

  Schwarz schwarz{split ? "fields" : "parts", {}, *contents.order, describeMatrix(pc->pmat), true};
  inspection.addStructure(schwarz.order, object(pc->pmat)->id, contents.pcs.size());
  if (schwarz.order != Schwarz::kAdditive)
    PetscCall(inspection.readMultiplied(contents.residualsWithA ? pc->mat : pc->pmat, schwarz.matrix));
  // A split forms its residuals with copies that its set-up made, and we with the matrix itself.
  if (split && schwarz.order != Schwarz::kAdditive &&
      (schwarz.matrix.handle != pc->pmat || recordedState(pc->matstate) != object(pc->pmat)->state))
    inspection.veto = "the blocks between its fields may be older than the matrix";
  for (std::size_t k = 0; k < contents.pcs.size(); ++k) {
    const PC inner = contents.pcs[k];
    if (contents.solvers.empty()) {
      PetscCall(PCSetReusePreconditioner(inner, pc->reusepreconditioner)); // as its application would
      const PC outer = std::exchange(inspection.outer, inner);             // only a solver passes a failure on
      PetscCall(inspection.read(inner, schwarz.parts.emplace_back().preconditioner));
      inspection.outer        = outer;
      schwarz.parts[k].matrix = describeMatrix(inner->pmat);
    } else PetscCall(readInnerSolver(contents.solvers[k], inspection, schwarz));
    schwarz.parts[k].whole = !split;
    if (split) PetscCall(readField(pc, static_cast<PetscInt>(k), inspection, schwarz.parts[k]));
  }
  result.obstacle = "two of its fields share a name, or their rows";
  if (split && repeatsRows(schwarz)) PetscFunctionReturn(PETSC_SUCCESS);
  result.kind = std::move(schwarz);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Parts that cost more than a cycle say so by their effort.
const Reader kComposite({PCFIELDSPLIT, PCCOMPOSITE, PCKSP}, kCycleCosts, read);

} // namespace

PetscErrorCode isMultilevel(PC pc, bool *answer)
{
  Contents contents;

  PetscFunctionBegin;
  *answer = hasType(pc, PCMG, PCGAMG, PCHYPRE, PCML, PCHMG);
  if (hasType(pc, PCFIELDSPLIT, PCCOMPOSITE, PCKSP) && !pc->setupcalled) PetscCall(PCSetUp(pc));
  PetscCall(contents.read(pc));
  for (std::size_t k = 0; k < contents.pcs.size() && !*answer; ++k)
    if (contents.solvers.empty() || hasType(contents.solvers[k], KSPPREONLY)) PetscCall(isMultilevel(contents.pcs[k], answer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
