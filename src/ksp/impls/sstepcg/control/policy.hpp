// Whether native operators pay: beforehand by the steps that are to come, and on a device afterwards by the clock.
#pragma once

#include "describe/costs.hpp"
#include "remaining.hpp"

#include <algorithm>

namespace sstepcg {

// Steps that earlier solves took without the native operators count towards a set-up, as in the rule for renting or buying. The present solve's
// own cannot be won back, and only stand in for a forecast that they have outlasted.
class Policy {
public:
  // After a set-up in vain, the next must be repaid this many times over. Operators that keep changing under solves too brief to follow
  // them are looked at in one solve of this many.
  static constexpr int kBackoff = 16;

  void beginSolve(bool forced);
  bool forced() const { return forced_; }

  // Whether to look at the operators, when native operators are `held` or are not
  bool worthLook(const RemainingWork &work, const Costs &costs, bool held) const;

  // Notes a look, and whether the operators had changed since the last: in their values, or so that all must be `rebuilt`
  void looked(bool changed, bool rebuilt, const Costs &costs);

  // Whether the rest of the solve repays that many steps; for a `retry`, of what has failed before
  bool repays(const RemainingWork &work, const Costs &costs, Real steps, bool retry) const;

  // Notes what a look has shown a set-up to cost, so that the next waits until that may be repaid
  void quoted(Real steps) { price_ = steps; }

  void wentWithout(const RemainingWork &work, const Costs &costs);
  void attempted(bool succeeded);

private:
  Real prospect(const RemainingWork &work) const;

  bool forced_ = false;
  Real credit_ = 0, missed_ = 0; // of earlier solves, and of this one
  Real price_    = 0;
  Real distrust_ = 1;              // multiplies the cost of a retry
  int  unseen_ = 0, patience_ = 0; // solves since the last look; and how many brief ones may pass before the next
};

// Compares the time of a step with the native operators and without, which all ranks share. Noise only adds time, so the least counts.
class Stopwatch {
public:
  // A block with PETSc's operators may take twice as long, and the first is cold. So two are timed, once the native operators have served so many
  // that this costs under 2%. Until then the native operators are trusted, as they move fewer bytes in fewer launches.
  static constexpr int kSamples = 128, kComparisons = 2;

  enum class Verdict {
    kKeep,
    kCompare, // the next block is to run with PETSc's operators
    kDrop
  };

  void    observe(bool native, Real seconds);
  Verdict verdict() const;
  bool    settled() const { return comparisons_ == kComparisons; }

  // PETSc's time over ours; 0 if either is unknown
  Real gain() const { return samples_ && theirs_ < PETSC_MAX_REAL ? theirs_ / ours_ : 0; }

private:
  Real ours_ = PETSC_MAX_REAL, theirs_ = PETSC_MAX_REAL;
  int  samples_ = 0, comparisons_ = 0; // blocks of ours, and then of PETSc's
};

} // namespace sstepcg
