// The tuned constants that several rules share. The others stand beside their rule.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

// A block of this width errs little more than CG does, on any evenly filled spectrum.
constexpr int kUsualWidth = 4;

// A solve of fewer steps is brief: they are likely to be dearer than any reduction, and too few for an error to delay them.
constexpr PetscInt kBriefSolve = 20;

// The relative error in its recurrences that CG bears without delay. Lost conjugacy stays near 100 epsilon where all is well.
constexpr Real kBearable = 3e-11;

// An error of this size takes longer to do harm than a solve that is closing has left. No sound block makes a larger one at once.
constexpr Real kClosingError = 1e-7;

// A block keeps what holds in exact arithmetic to a few digits. No rounding explains an error of this share.
constexpr Real kGross = 1e-3;

// Noise only adds time, so blocks are judged by the fastest of this many.
constexpr int kTimedBlocks = 3;

} // namespace sstepcg
