#include "lanczos.hpp"

#include "core/traps.hpp"

#include <petscblaslapack.h>

#include <algorithm>

namespace sstepcg {
namespace {

// PETSc's default iteration limit. A solve that is longer and keeps every step grows the arrays.
constexpr PetscInt kMaxReserved = 10000;

// Overwrites the diagonal with the eigenvalues, ascending
PetscErrorCode tridiagonalEigenvalues(PetscInt n, Real *diagonal, Real *offDiagonal)
{
  PetscBLASInt order, one = 1, info = 0;

  PetscFunctionBegin;
  PetscCall(PetscBLASIntCast(n, &order));
  const HeldTraps held;
  PetscCallBLAS("LAPACKREALsteqr", LAPACKREALsteqr_("N", &order, diagonal, offDiagonal, nullptr, &one, nullptr, &info));

  PetscCheck(!info, PETSC_COMM_SELF, PETSC_ERR_LIB, "LAPACK's steqr failed with code %d", static_cast<int>(info));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

void Lanczos::start(bool whole, PetscInt steps)
{
  whole_ = whole;
  restart();
  for (auto *entries : {&diagonal_, &subdiagonal_}) {
    entries->clear();
    entries->reserve(whole ? std::min(steps, kMaxReserved) : 2 * kRecent);
  }
}

void Lanczos::append(const Step &step)
{
  if (!whole_ && size() == 2 * kRecent)
    for (auto *entries : {&diagonal_, &subdiagonal_}) entries->erase(entries->begin(), entries->begin() + kRecent);

  const bool first = last_.rho == 0;
  const Real beta  = first ? 0 : PetscAbsReal(step.rho / last_.rho);
  diagonal_.push_back(1 / step.alpha + (first ? 0 : beta / last_.alpha));
  subdiagonal_.push_back(first ? 0 : PetscSqrtReal(beta) / last_.alpha);
  last_ = step;
}

Lanczos::Row Lanczos::typicalRow() const
{
  const auto median = [count = std::min<PetscInt>(size(), kMaxS)](const std::vector<Real> &entries) {
    Small<Real> latest{};
    std::transform(entries.end() - count, entries.end(), latest.entry, [](Real x) { return PetscIsInfOrNanReal(x) ? 0 : x; });
    std::nth_element(latest.entry, latest.entry + count / 2, latest.entry + count);
    return latest.entry[count / 2];
  };
  return size() ? Row{median(diagonal_), PetscAbsReal(median(subdiagonal_))} : Row{0, 0};
}

bool Lanczos::steady(Real share) const
{
  const Row typical = typicalRow();
  int       count   = 0;
  for (PetscInt j = std::max<PetscInt>(0, size() - kMaxS); j < size(); ++j)
    count += PetscAbsReal(row(j).diagonal - typical.diagonal) + PetscAbsReal(row(j).coupling - typical.coupling) <
             share * PetscAbsReal(typical.diagonal);
  return 2 * count > kMaxS;
}

PetscErrorCode Lanczos::eigenvalues(PetscInt steps, Real *values) const
{
  PetscFunctionBegin;
  if (!steps) PetscFunctionReturn(PETSC_SUCCESS);
  std::vector<Real> work(subdiagonal_);
  std::copy_n(diagonal_.begin(), steps, values);
  PetscCall(tridiagonalEigenvalues(steps, values, work.data() + 1));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Lanczos::recentValues(PetscInt most, std::vector<Real> &values) const
{
  const PetscInt n                 = std::min<PetscInt>({size(), most, kRecent});
  Real           work[kRecent + 1] = {};
  bool           finite            = n > 0;

  PetscFunctionBegin;
  values.assign(diagonal_.end() - n, diagonal_.end());
  std::copy(subdiagonal_.end() - n, subdiagonal_.end(), work);
  for (PetscInt i = 0; i < n; ++i) finite = finite && !PetscIsInfOrNanReal(values[i] + work[i]);
  if (finite) PetscCall(tridiagonalEigenvalues(n, values.data(), work + 1));
  else values.clear();
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
