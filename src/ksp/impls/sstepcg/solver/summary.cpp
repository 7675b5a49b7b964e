#include "summary.hpp"

#include "context.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Smoothers, inner solves and eigensolvers ask for up to this many steps, and do not expect to converge. A higher limit is a safety net.
constexpr PetscInt kFewSteps = 30;

struct Group {
  Totals                   totals;
  std::optional<Signature> setUpFor; // as in a Summary, for whichever KSP was set up last
};

std::map<std::string, Group> groups;             // by title
bool                         registered = false; // the finalizer, until PETSc ends

std::string titleOf(KSP ksp)
{
  const char *prefix = object(ksp)->prefix, *pc = object(ksp->pc)->type_name;
  return (prefix ? std::string("KSP ") + prefix : "KSP") + " with " + (pc ? pc : "no preconditioner");
}

bool ranFixedCount(KSP ksp)
{
  if (ksp->its < ksp->max_it) return false;
  const bool noTolerance = ksp->rtol < kEpsilon * kEpsilon && ksp->abstol < kEpsilon * kEpsilon;
  return ksp->reason == KSP_CONVERGED_ITS || (ksp->reason == KSP_DIVERGED_ITS && (ksp->max_it <= kFewSteps || noTolerance));
}

void addOutcome(KSP ksp, const SolveRecord &record, Totals &totals)
{

  ++totals.solves;
  totals.steps += ksp->its;
  totals.reductions += record.counts[KSP_SSTEPCG_COUNT_REDUCTIONS];
  if (ranFixedCount(ksp)) ++totals.fixedCounts[std::to_string(ksp->max_it)];
  else if (ksp->reason < 0) ++totals.failures[KSPConvergedReasons[ksp->reason]];
  if (record.shortenedBecause) ++totals.shortenings[record.shortenedBecause];
}

// The selector's reasons end with the option that overrules them, which is no advice: the selector expects it to lose time. And a solve
// that is repeated after a breakdown switches the native operators off by itself.
std::string plainReason(const char *reason, const Context &data)
{
  const std::string text = reason ? reason : "";
  if (data.record.shortenedBecause && data.settings.fused != KSP_SSTEPCG_FUSED_OFF && text.find("fused off") != std::string::npos)
    return data.record.shortenedBecause;
  return text.substr(0, text.find("; -ksp_sstepcg_fused on"));
}

// A type that has no native operator is the reason, however long the solve was.
void addOperators(KSP ksp, Mat A, Totals &totals)
{
  const Context &data   = context(ksp);
  const auto     byType = [](PetscObject subject) { return std::string("its type, ") + subject->type_name + ", has no native operator"; };

  ++totals.matrix[describeMatrix(A).format == Format::kUnknown ? byType(object(A)) : plainReason(data.selector.whyNoMatrix(), data)];
  ++totals.preconditioner[costsOf(ksp->pc) ? plainReason(data.selector.whyNoPreconditioner(), data) : byType(object(ksp->pc))];
  if (!data.record.multilevel && !data.record.lean && !data.selector.whyNoMatrix()) totals.leanable += ksp->its;
  if (data.selector.served()) totals.nativeBytes = std::max(totals.nativeBytes, data.selector.bytes());
}

// A shell can change unseen, a program's own preconditioner may depend on anything, and a matrix on a device would have to be fetched.
PetscErrorCode sign(PC pc, Mat P, std::optional<Signature> &signature)
{
  PetscFunctionBegin;
  signature.reset();
  if (describeMatrix(P).isPetscOnHost() && !hasType(pc, PCSHELL, PCPYTHON)) PetscCall(Inspection(pc).signatureOf(P, &signature.emplace()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode sayThatNothingRan()
{
  PetscBool   wanted = PETSC_FALSE, replaces = PETSC_FALSE;
  PetscMPIInt rank, ranks;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-ksp_sstepcg_summary", &wanted, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-sstepcg_replace_cg", &replaces, nullptr));
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &ranks));
  if (!wanted || rank) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "sstepcg summary: nothing was replaced, and no solve%s ran in sstepcg\n  %s\n",
                        ranks > 1 ? " of the first rank" : "",
                        replaces ? "-sstepcg_replace_cg takes the solves of type cg, except PETSc's estimates of eigenvalues and complex "
                                   "symmetric systems.\n  -ksp_view, with the solver's prefix, shows the type that it has."
                                 : "Add -sstepcg_replace_cg, or -ksp_type sstepcg with the solver's prefix."));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode Summary::printAtFinalize()
{
  PetscBool given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsHasName(nullptr, nullptr, "-ksp_sstepcg_summary", &given)); // or -options_left, which comes first, may list it
  if (!std::exchange(registered, true)) PetscCall(PetscRegisterFinalize(printAll)); // the library may be both linked and loaded
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Summary::watch(KSP ksp)
{
  return wanted ? guarded([&] { return timesheet_.watch(ksp); }) : PETSC_SUCCESS;
}

PetscErrorCode Summary::add(KSP ksp, const SolveRecord &record)
{
  const Times times = timesheet_.take();
  PetscMPIInt rank, ranks;
  Mat         A, P;

  PetscFunctionBegin;
  if (!wanted) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm(object(ksp)), &rank));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(ksp)), &ranks));
  if (rank) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCGetOperators(ksp->pc, &A, &P));

  const std::string title  = titleOf(ksp);
  const bool        joins  = std::exchange(title_, title) != title;
  Group            &group  = groups[title];
  Totals           &totals = group.totals;

  totals.ksps += joins;
  totals.itemised &= timesheet_.itemised();
  totals.onDevice |= !worksOnHost(ksp->vec_sol);
  totals.parallel |= ranks > 1;
  totals.oneNode = ranks == 1 || runsOnOneNode();
  totals.s       = context(ksp).record.chosenS || context(ksp).settings.autoS ? 0 : context(ksp).settings.s;
  totals.times.setUps += times.setUps;
  for (int account = 0; account < Times::kAccounts; ++account) totals.times.seconds[account] += times.seconds[account];
  addOutcome(ksp, record, totals);
  if (ksp->its) addOperators(ksp, A, totals);
  if (!times.setUps) PetscFunctionReturn(PETSC_SUCCESS);

  const std::optional<Signature> before = joins ? group.setUpFor : setUpFor_;
  PetscCall(sign(ksp->pc, P, setUpFor_));
  group.setUpFor = setUpFor_;
  if (!before || !setUpFor_ || *before != *setUpFor_) PetscFunctionReturn(PETSC_SUCCESS);
  totals.repeatedSetUps += times.setUps;
  totals.repeatedSeconds += times.seconds[Times::kPCSetUp];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Summary::printAll()
{
  return guarded([]() -> PetscErrorCode {
    PetscFunctionBegin;
    registered = false;
    if (!std::exchange(anySolve, false)) PetscCall(sayThatNothingRan());
    for (const auto &[title, group] : std::exchange(groups, {}))
      PetscCall(PetscPrintf(PETSC_COMM_SELF, "sstepcg summary of %s\n%s", title.c_str(), group.totals.describe().c_str()));
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

} // namespace sstepcg
