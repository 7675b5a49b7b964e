// One pass of the loop in the paper's Algorithm 1, with one reduction.
#pragma once

#include "safeguards.hpp"

namespace sstepcg {

class Blocks : Part {
public:
  enum class Outcome {
    kDone,        // steps were taken, or the solve has ended, or the caller is to plan again
    kNeedsPlain,  // a pivot cannot be trusted, and a plain step is to judge it as KSPCG would
    kUnsymmetric, // and no step was taken
    kStrayed,     // the same, but earlier blocks have left KSPCG's steps, and their directions are of no use
    kNonFinite    // after the steps that were taken, if any
  };

  Blocks(const Part &part, Meter &meter, Reporter &reporter, Course &course, Safeguards &safeguards)
      : Part(part), meter_(meter), reporter_(reporter), course_(course), safeguards_(safeguards)
  {
  }

  // The block size in force. In a solve that is `closing`, an error has no time to do harm.
  int            widest() const;
  PetscErrorCode take(const Outlook &outlook, bool closing, Outcome *outcome);

private:
  PetscErrorCode advance(int width);
  bool           overflowed(Shape shape, int finite) const;
  bool           misaligned(Shape shape) const;

  Meter      &meter_;
  Reporter   &reporter_;
  Course     &course_;
  Safeguards &safeguards_;
  Block       block_;
  bool        widened_ = false; // some block had several steps
};

// Prints a block's line of -ksp_sstepcg_gram_monitor, if that is on
PetscErrorCode monitorGram(KSP ksp, PetscInt step, const Block &block, int width);

} // namespace sstepcg
