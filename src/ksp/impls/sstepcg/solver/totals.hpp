// What the solves of some KSPs came to, and the text that says so.
#pragma once

#include "timesheet.hpp"

#include <map>
#include <string>

namespace sstepcg {

// The number of solves to which each remark applies
using Tally = std::map<std::string, std::int64_t>;

struct Totals {
  std::int64_t ksps = 0, solves = 0, steps = 0, reductions = 0;
  Tally        failures;    // by converged reason
  Tally        fixedCounts; // by the count of steps
  Tally        shortenings; // by cause

  // Of the solves that took a step: why the operator was PETSc's, or "" where it was native
  Tally       matrix, preconditioner;
  std::size_t nativeBytes = 0; // the most that one KSP held

  Times times;
  bool  itemised = true;
  bool  onDevice = false; // where a call returns before its work is done, so that PETSc's operators cannot be timed
  bool  parallel = false;

  // For advice on s: the one that the latest solve had, or 0 if it was not the user's; and the steps that were taken in blocks, with a
  // native matrix on the host, and without multigrid
  int          s        = 0;
  std::int64_t leanable = 0;
  bool         oneNode  = false;

  // The set-ups of the preconditioner for the same matrix as the one before
  std::int64_t   repeatedSetUps  = 0;
  PetscLogDouble repeatedSeconds = 0;

  std::string describe() const;
};

} // namespace sstepcg
