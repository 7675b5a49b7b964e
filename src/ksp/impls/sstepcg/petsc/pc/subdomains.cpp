// Block Jacobi and additive Schwarz, whose subdomains each belong to one rank; and the inner solvers of any preconditioner.
#include "reader.hpp"

#include <petsc/private/pcasmimpl.h>

namespace sstepcg {
namespace {

PetscErrorCode readBlockJacobi(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  describe::Schwarz schwarz{"blocks", {}, describe::Schwarz::kAdditive, describeMatrix(pc->pmat)};
  PetscInt          count, total, first = 0;
  PetscMPIInt       ranks;
  KSP              *solvers;

  PetscFunctionBegin;
  PetscCall(PCBJacobiGetTotalBlocks(pc, &total, nullptr));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(pc)), &ranks));
  result.obstacle = "its blocks span several ranks";
  if (total < ranks) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCBJacobiGetSubKSP(pc, &count, nullptr, &solvers));
  if (count == 1) PetscCall(KSPSetReusePreconditioner(solvers[0], pc->reusepreconditioner)); // as its application would
  for (PetscInt k = 0; k < count; ++k) {
    PetscCall(readInnerSolver(solvers[k], inspection, schwarz));
    schwarz.parts[k].first = std::exchange(first, first + static_cast<PetscInt>(schwarz.parts[k].matrix.rows));
  }
  inspection.addStructure(object(pc->pmat)->id);
  result.kind = std::move(schwarz);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode readAsm(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  const PC_ASM     &data = *static_cast<const PC_ASM *>(pc->data);
  describe::Schwarz schwarz{"overlapping subdomains",
                            {},
                            describe::Schwarz::kAdditive,
                            describeMatrix(pc->pmat),
                            false,
                            true,
                            (data.type & PC_ASM_RESTRICT) != 0,
                            (data.type & PC_ASM_INTERPOLATE) != 0};

  PetscFunctionBegin;
  result.obstacle = "its native operator does not know its options: it adds the subdomains up, with no weights";
  if (data.loctype != PC_COMPOSITE_ADDITIVE || data.type > PC_ASM_BASIC) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt k = 0; k < data.n_local_true; ++k) {
    PetscCall(readInnerSolver(data.ksp[k], inspection, schwarz));
    schwarz.parts[k].rows = data.is[k];
    schwarz.parts[k].kept = data.lprolongation && !schwarz.addsToGhosts ? data.is_local[k] : nullptr;
    inspection.addStructure(object(data.is[k])->id);
  }
  inspection.addStructure(object(pc->pmat)->id, data.type);
  result.kind = std::move(schwarz);
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Reader kBlockJacobi({PCBJACOBI}, kSweepCosts, readBlockJacobi), kAsm({PCASM}, kSweepCosts, readAsm);

} // namespace

// A solver that spans the ranks must be called by all of them or by none. So only its types decide that, and what one rank alone may know
// against passing it by is a veto.
PetscErrorCode readInnerSolver(KSP solver, Inspection &inspection, describe::Schwarz &schwarz)
{
  constexpr const char *kWatched = "the program watches an inner solver, by a monitor, a viewer or a history";

  describe::Part &part    = schwarz.parts.emplace_back();
  const bool      applies = hasType(solver, KSPPREONLY);
  NullSpaces      spaces;
  PCFailedReason  failure;

  PetscFunctionBegin;
  PetscCall(KSPSetUp(solver));
  if (schwarz.collective) PetscCall(KSPSetUpOnBlocks(solver));
  PetscCall(spaces.read(solver));
  part.matrix                  = describeMatrix(solver->pc->pmat);
  part.solver                  = solver;
  part.outer                   = inspection.outer;
  part.projects                = spaces.any();
  part.solverStandsIn          = !schwarz.collective || !applies || !costsOf(solver->pc);
  part.preconditioner.obstacle = applies ? kWatched : "an inner solver is more than one application of its preconditioner";
  if (applies && (schwarz.collective || !isWatched(solver))) PetscCall(inspection.read(solver->pc, part.preconditioner));
  PetscCall(getLocalFailure(solver->pc, &failure));
  if (!part.solverStandsIn && isWatched(solver)) inspection.veto = kWatched;
  if (!part.solverStandsIn && failure != PC_NOERROR) inspection.veto = "the set-up of an inner solver failed";
  inspection.addStructure(object(solver)->id, object(part.matrix.handle)->id, part.preconditioner.obstacle, part.projects);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
