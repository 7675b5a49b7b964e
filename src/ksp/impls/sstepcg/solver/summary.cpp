#include "summary.hpp"

#include "context.hpp"

#include <algorithm>
#include <cstdio>

namespace sstepcg {
namespace {

std::vector<Summary *> unprinted;
bool                   finalizerSet = false;

std::string number(double value)
{
  char text[32];
  (void)std::snprintf(text, sizeof text, value < 1e3 ? "%.3g" : "%.0f", value);
  return text;
}

std::string describeOperators(const Selector &selector)
{
  if (!selector.served()) return std::string("  native operators: none, as ") + selector.reason() + "\n";

  std::string text = std::string("  native operators: the matrix") + (selector.preconditionerServed() ? " and the preconditioner" : "");
  text += "; set up in " + number(selector.setUpSeconds()) + " s, " + number(static_cast<double>(selector.bytes()) / (1 << 20));
  text += " MB on the first rank\n";
  if (selector.gain() > 0) text += "    timed at " + number(selector.gain()) + " times the speed of PETSc's operators\n";
  if (!selector.preconditionerServed())
    text += std::string("    the preconditioner is PETSc's own, as ") + selector.preconditionerReason() + "\n";
  return text;
}

} // namespace

Summary::~Summary()
{
  if (solves_) unprinted.erase(std::remove(unprinted.begin(), unprinted.end(), this), unprinted.end());
}

PetscErrorCode Summary::add(KSP ksp, PetscLogDouble seconds)
{
  const char *prefix = object(ksp)->prefix, *pc = object(ksp->pc)->type_name;
  PetscMPIInt rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm(object(ksp)), &rank));
  if (!wanted || rank) PetscFunctionReturn(PETSC_SUCCESS);
  if (!std::exchange(finalizerSet, true)) PetscCall(PetscRegisterFinalize(printAll));
  if (!solves_++) unprinted.push_back(this);
  failures_ += ksp->reason < 0;
  steps_ += ksp->its;
  reductions_ += context(ksp).record.counts[KSP_SSTEPCG_COUNT_REDUCTIONS];
  seconds_ += seconds;
  title_ = (prefix ? std::string("KSP ") + prefix : "KSP") + " with " + (pc ? pc : "no preconditioner");
  if (context(ksp).backend && (ksp->its || operators_.empty())) operators_ = describeOperators(context(ksp).selector);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Summary::print()
{
  PetscFunctionBegin;
  if (!solves_) PetscFunctionReturn(PETSC_SUCCESS);
  unprinted.erase(std::remove(unprinted.begin(), unprinted.end(), this), unprinted.end());
  PetscCall(PetscPrintf(PETSC_COMM_SELF,
                        "sstepcg summary of %s\n  %" PetscInt64_FMT " solves (%" PetscInt64_FMT " failed), %" PetscInt64_FMT
                        " steps, %" PetscInt64_FMT " reductions, %.3g s\n%s",
                        title_.c_str(), static_cast<PetscInt64>(std::exchange(solves_, 0)), static_cast<PetscInt64>(failures_),
                        static_cast<PetscInt64>(steps_), static_cast<PetscInt64>(reductions_), seconds_, operators_.c_str()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Summary::printAll()
{
  PetscFunctionBegin;
  finalizerSet = false;
  while (!unprinted.empty()) PetscCall(unprinted.front()->print());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
