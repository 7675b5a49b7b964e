#include "exec/operator.hpp"

#include "exec/host/matrix.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

const Registration *registrations = nullptr;

const Registration *registrationOf(PC pc)
{
  for (const Registration *entry = registrations; entry; entry = entry->next)
    for (PCType type : entry->types)
      if (type && hasType(pc, type)) return entry;
  return nullptr;
}

class PetscPreconditioner final : public Operator {
public:
  PetscPreconditioner(PC pc, const char *obstacle) : pc_(pc), obstacle_(obstacle) {}

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle_; }
  const char *obstacle() const override { return obstacle_; }
  bool        communicates() const override { return true; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    PetscCall(throughPetsc(in, out, [this](Vec x, Vec y) { return PCApply(pc_, x, y); }));
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode load(bool *) override { return PETSC_SUCCESS; }

  PC          pc_;
  const char *obstacle_;
};

} // namespace

Registration::Registration(std::array<PCType, 3> itsTypes, Costs itsCosts, Create itsCreate) noexcept
    : types(itsTypes), costs(itsCosts), create(itsCreate), next(std::exchange(registrations, this))
{
}

const Costs *costsOf(PC pc)
{
  const Registration *entry = registrationOf(pc);
  return entry ? &entry->costs : nullptr;
}

// After new values, PETSc sets a preconditioner up again only inside its next application.
PetscErrorCode createOperator(PC pc, Inspection &inspection, std::unique_ptr<Operator> &result)
{
  const Registration *entry    = registrationOf(pc);
  const char         *obstacle = "its type has no fast form";

  PetscFunctionBegin;
  result.reset();
  PetscCall(PCSetUp(pc));
  inspection.addStructure(object(pc)->id, entry);
  if (entry) PetscCall(entry->create(pc, inspection, result, &obstacle));
  inspection.addStructure(!result);
  if (!result) result = std::make_unique<PetscPreconditioner>(pc, obstacle);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode NullSpaces::read(KSP solver)
{
  Mat A;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(solver, &A, nullptr));
  PetscCall(MatGetNullSpace(A, &right));
  PetscCall(MatGetTransposeNullSpace(A, &left));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Operator::reorder(const Rows &A, Ordering &ordering)
{
  if (!SlicedMatrix::mostlyDiagonal(A.local)) ordering = bandOrdering(A, plan(1).blockSize);
  return PETSC_SUCCESS;
}

// Each power is made from the one before. The first two join x in one pass.
PetscErrorCode Operator::smooth(const Polynomial &polynomial, const SmoothingPass &pass)
{
  MatrixOperator &A = *space_.smoothed;
  Scalar *power = pass.work[0], *next = pass.work[1], *const spare = pass.work[2];

  PetscFunctionBegin;
  if (pass.guess) PetscCall(A.residual(pass.b, pass.guess, spare));
  PetscCall(apply(pass.guess ? spare : pass.b, power, {}));
  if (polynomial.terms == 1 || polynomial.undamped)
    kernels().combine(0, padded(), {power, nullptr, pass.x, polynomial.undamped ? 1 : polynomial.c[0], {{1, pass.guess}}});
  for (int k = 1; k < polynomial.terms && polynomial.undamped; ++k) {
    PetscCall(A.residual(pass.b, pass.x, spare));
    PetscCall(apply(spare, power, {}));
    kernels().combine(0, padded(), {power, nullptr, pass.x, 1, {{1, pass.x}}});
  }
  for (int k = 1; k < polynomial.terms && !polynomial.undamped; ++k, std::swap(power, next)) {
    PetscCall(A.apply(power, spare, {}));
    PetscCall(apply(spare, next, {}));
    kernels().combine(0, padded(), {next, nullptr, next, 1, {{-polynomial.centre, power}}});
    kernels().combine(
        0, padded(),
        {next, nullptr, pass.x, polynomial.c[k], {{1, k > 1 ? pass.x : pass.guess}, {polynomial.c[0], k > 1 ? nullptr : power}}});
  }
  if (pass.r) PetscCall(A.residual(pass.b, pass.x, pass.r, pass.after));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Inspection::signatureOf(Mat A, Signature *result)
{
  const auto [place, fresh] = matrices_.try_emplace(A);
  Rows::Format format;
  Rows         rows;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(A, &format));
  if (fresh && format == Rows::Format::kAij && !A->factortype) {
    PetscCall(rows.open(A));
    rows.checksums(&place->second.structure, &place->second.values);
  } else if (fresh) place->second.structure = mix(object(A)->id, object(A)->state);
  *result = place->second;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Inspection::addMatrix(Mat A)
{
  Signature matrix;

  PetscFunctionBegin;
  PetscCall(signatureOf(A, &matrix));
  addStructure(object(A)->id, matrix.structure);
  addValues(matrix.values);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
