#include "timesheet.hpp"

#include "petsc/private.hpp"

#include <algorithm>
#include <vector>

namespace sstepcg {
namespace {

// All that watch a KSP; and those whose KSP is in a solve, from the outermost
std::vector<Timesheet *> watching, solving;

} // namespace

Timesheet::~Timesheet()
{
  if (ksp_) watching.erase(std::find(watching.begin(), watching.end(), this));
}

PetscErrorCode Timesheet::watch(KSP ksp)
{
  PetscFunctionBegin;
  if (!ksp_) watching.push_back(this);
  ksp_ = ksp;
  PetscCall(listenToLog(hear, &itemised_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

Timesheet::Solve::Solve(Timesheet &sheet) : sheet_(sheet)
{
  solving.push_back(&sheet);
  sheet.openPCSetUps_ = sheet.openNativeSetUps_ = sheet.openOperators_ = sheet.openReductions_ = 0; // an error leaves calls open
  sheet.lap();
}

Timesheet::Solve::~Solve()
{
  sheet_.times_.seconds[sheet_.account()] += sheet_.lap();
  solving.pop_back();
}

// The seconds since the lap before
PetscLogDouble Timesheet::lap()
{
  const PetscLogDouble before = lastLap_;
  (void)PetscTime(&lastLap_);
  return lastLap_ - before;
}

// The comparison of a native operator with PETSc's is part of our set-up.
Times::Account Timesheet::account() const
{
  if (openPCSetUps_) return Times::kPCSetUp;
  if (openNativeSetUps_) return Times::kNativeSetUp;
  return openOperators_ ? outermostOperator_ : openReductions_ ? Times::kReductions : Times::kMethod;
}

void Timesheet::noteInSolve(const LogEntry &entry)
{
  const auto count = [&](int &open) { open = std::max(0, open + (entry.begins ? 1 : -1)); };

  times_.seconds[account()] += lap();
  if (entry.kind == LogEntry::kPCSetUp || entry.kind == LogEntry::kFurtherPCSetUp) count(openPCSetUps_);
  else if (entry.kind == LogEntry::kReduction) count(openReductions_);
  else if (entry.kind != LogEntry::kNativeSetUp) {
    if (!openOperators_) outermostOperator_ = entry.kind == LogEntry::kProduct ? Times::kProducts : Times::kApplications;
    count(openOperators_);
  } else if (entry.subject == object(ksp_)) count(openNativeSetUps_);
}

void Timesheet::hear(const LogEntry &entry)
{
  for (Timesheet *sheet : solving) sheet->noteInSolve(entry);
  if ((entry.kind != LogEntry::kPCSetUp && entry.kind != LogEntry::kFurtherPCSetUp) || !entry.subject ||
      entry.subject->classid != PC_CLASSID)
    return;

  const auto found =
      std::find_if(watching.begin(), watching.end(), [&](Timesheet *sheet) { return object(sheet->ksp_->pc) == entry.subject; });
  if (found == watching.end()) return;
  Timesheet &owner = **found;
  owner.times_.setUps += entry.kind == LogEntry::kPCSetUp && !entry.begins;
  if (std::find(solving.begin(), solving.end(), &owner) != solving.end()) return;
  const PetscLogDouble seconds = owner.lap();
  if (!entry.begins) owner.times_.seconds[Times::kPCSetUp] += seconds;
}

} // namespace sstepcg
