#include "audit.hpp"

#include <petsc/private/vecimpl.h>

namespace sstepcg {
namespace {

// A product differs by the order of its sums alone. Triangular solves and coarse solves magnify rounding.
constexpr Real kProductTolerance = 1e3 * kEpsilon, kFormTolerance = 1e6 * kEpsilon;

// Overwrites `work` with the form's result less PETSc's. Without a null space it is not collective, as VecAXPY() would be.
PetscErrorCode compare(const Site &site, const Scalar *ours, Vec theirs, Vec work, MatNullSpace apartFrom, Real *error, Real *size)
{
  Scalar        squares[2], *difference;
  const Scalar *expected;

  PetscFunctionBegin;
  PetscCall(site.ordering.write(ours, work));
  PetscCall(VecGetArray(work, &difference));
  PetscCall(VecGetArrayRead(theirs, &expected));
  std::transform(difference, difference + work->map->n, expected, difference, std::minus<>());
  PetscCall(VecRestoreArrayRead(theirs, &expected));
  PetscCall(VecRestoreArray(work, &difference));
  if (apartFrom) PetscCall(MatNullSpaceRemove(apartFrom, work));
  PetscCall(localDots(work, 1, &work, &squares[0]));
  PetscCall(localDots(theirs, 1, &theirs, &squares[1]));
  *error = PetscRealPart(squares[0]);
  *size  = PetscRealPart(squares[1]);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

bool Findings::formAgrees() const
{
  return unloaded == 0 && error <= PetscSqr(kFormTolerance) * size && size < PETSC_MAX_REAL &&
         PetscAbsReal(skew) <= kFormTolerance * scale && scale < PETSC_MAX_REAL;
}

PetscErrorCode printProduct(Site &site, std::uint64_t *print)
{
  const Scalar *values;
  PetscInt      rows;

  PetscFunctionBegin;
  PetscCall(fillWithNoise(site.in, 1));
  PetscCall(MatMult(site.system->A, site.in, site.out));
  PetscCall(VecGetLocalSize(site.out, &rows));
  PetscCall(VecGetArrayRead(site.out, &values));
  *print = checksum(0, values, rows * sizeof(Scalar));
  PetscCall(VecRestoreArrayRead(site.out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode auditProduct(Site &site, Findings &findings)
{
  Real error, size;

  PetscFunctionBegin;
  PetscCall(site.ordering.read(site.in, site.probe.data()));
  PetscCall(site.matrix.multiply(*site.kernels, {site.probe.data(), site.response.data()}));
  PetscCall(compare(site, site.response.data(), site.out, site.in, nullptr, &error, &size));
  findings.wrongProduct = vote(!(error <= PetscSqr(kProductTolerance) * size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode auditForm(Site &site, Form &form, bool loaded, Vec r, Vec z, Findings &findings)
{
  MatNullSpace nullSpace = nullptr;
  PetscInt     rows;

  PetscFunctionBegin;
  findings.unloaded = vote(!loaded);
  if (!loaded) PetscFunctionReturn(PETSC_SUCCESS);
  if (form.probe() == Form::Probe::kResidual) PetscCall(MatGetNullSpace(site.system->A, &nullSpace));
  PetscCall(VecGetLocalSize(r, &rows));
  std::fill_n(site.response.data(), roundUpToSlices(rows), Scalar(0));
  PetscCall(site.ordering.read(r, site.probe.data()));
  PetscCall(form.apply(site, site.probe.data(), site.response.data()));
  PetscCall(compare(site, site.response.data(), z, site.in, nullSpace, &findings.error, &findings.size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void auditSymmetry(const Site &site, const Scalar *in, const Scalar *out, Findings &findings)
{
  const Scalar *r = site.probe.data(), *z = site.response.data();
  for (Index row = 0, rows = static_cast<Vec>(site.in)->map->n; row < rows; ++row) {
    const Scalar theirs = PetscConj(z[row]) * in[row], ours = PetscConj(r[row]) * out[row];
    findings.skew += PetscRealPart(theirs - ours);
    findings.scale += PetscAbsScalar(theirs);
  }
}

} // namespace sstepcg
