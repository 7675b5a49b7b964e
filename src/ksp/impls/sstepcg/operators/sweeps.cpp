// ILU(0), ICC(0) and symmetric SOR, alone or as a rank's one block of block Jacobi. Each is a forward and a backward
// sweep with the pattern of the matrix, and for a symmetric matrix ICC(0) is ILU(0).
#include "factors.hpp"
#include "form.hpp"

#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

enum class Kind {
  kUnknown,
  kFactors,
  kRelaxation
};

// What this rank's preconditioner does. Options that it does not ask about show in the comparison with PCApply().
PetscErrorCode identify(PC pc, Kind *kind, Real *omega)
{
  PetscFunctionBegin;
  *kind = Kind::kUnknown;
  if (hasType(pc, PCBJACOBI)) {
    PetscInt    count = 0;
    PetscMPIInt ranks = 0;
    KSP        *solvers;
    if (pc->setupcalled) PetscCall(PCBJacobiGetSubKSP(pc, &count, nullptr, &solvers));
    if (count == 1) PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(solvers[0])), &ranks));
    if (ranks != 1 || !hasType(solvers[0], KSPPREONLY)) PetscFunctionReturn(PETSC_SUCCESS);
    pc = solvers[0]->pc;
  }
  if (hasType(pc, PCILU, PCICC)) {
    PetscInt levels;
    PetscCall(PCFactorGetLevels(pc, &levels));
    if (!levels) *kind = Kind::kFactors;
  } else if (hasType(pc, PCSOR)) {
    MatSORType sweep;
    PetscInt   outer, inner;
    PetscCall(PCSORGetSymmetric(pc, &sweep));
    PetscCall(PCSORGetIterations(pc, &outer, &inner));
    PetscCall(PCSORGetOmega(pc, omega));
    if ((sweep == SOR_SYMMETRIC_SWEEP || sweep == SOR_LOCAL_SYMMETRIC_SWEEP) && outer * inner == 1) *kind = Kind::kRelaxation;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

class SweepForm final : public Form {
public:
  std::string describe() const override { return kind_ == Kind::kFactors ? "sweeps with incomplete factors" : "sweeps of symmetric SOR"; }
  Probe       probe() const override { return Probe::kNoise; }
  std::size_t bytes() const override { return pair_.bytes(); }

  // The factors cost about 7 of CG's steps and the matrix 4, and they save a third of a step.
  Costs costs() const override { return {8, 24, 36}; }

  // PETSc's sweeps multiply whole blocks, and need one index for each.
  bool paysOnBlocks() const override { return false; }

  PetscErrorCode knows(PC pc, bool *answer) const override
  {
    Kind         kind;
    Real         omega;
    Rows::Format format;

    PetscFunctionBegin;
    PetscCall(identify(pc, &kind, &omega));
    PetscCall(Rows::formatOf(pc->pmat, &format));
    *answer = kind != Kind::kUnknown && format != Rows::Format::kUnknown;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode reorder(PC pc, const Rows &rows, Ordering &ordering) const override
  {
    Rows other;

    PetscFunctionBegin;
    if (pc->pmat != rows.matrix) PetscCall(other.open(pc->pmat, true));
    (void)fitsInMemory([&] { ordering = sweepOrdering(other.matrix ? other : rows); });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(Site &site, bool *loaded) override
  {
    Rows rows;
    Real omega = 1;

    PetscFunctionBegin;
    PetscCall(knows(site.pc(), loaded));
    if (!*loaded) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(identify(site.pc(), &kind_, &omega));
    PetscCall(rows.open(site.pc()->pmat, true));
    const auto omegaIfAny = kind_ == Kind::kRelaxation ? std::optional(omega) : std::nullopt;
    *loaded               = false;
    if (rows.complete && SlicedMatrix::canHold(rows.local))
      (void)fitsInMemory([&] { *loaded = factor(rows.local, site.ordering, omegaIfAny, pair_); });
    entries_ = rows.local.entries();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode apply(Site &site, const Scalar *in, Scalar *out, const Product *then, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.sweeps, site.pc(), 0, 0, 0));
    pair_.solve(*site.kernels, in, out);
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
    PetscCall(PetscLogEventEnd(events.sweeps, site.pc(), 0, 0, 0));
    if (then) PetscCall(site.matrix.multiply(*site.kernels, *then, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  Kind           kind_ = Kind::kUnknown;
  TriangularPair pair_;
  Index          entries_ = 0;
};

} // namespace

std::unique_ptr<Form> createSweepForm()
{
  return std::make_unique<SweepForm>();
}

} // namespace sstepcg
