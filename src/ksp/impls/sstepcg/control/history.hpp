// What the latest solves teach about the length of the next.
#pragma once

#include "dense/small.hpp"

#include <array>

namespace sstepcg {

// How the tested norm has fallen in one solve. Distances are logarithms of ratios of norms.
class Progress {
public:
  // Solves of up to this many steps are short.
  static constexpr PetscInt kShort = 3;

  void observe(PetscInt step, Real norm);

  Real firstNorm() const { return firstNorm_; }
  Real norm() const { return norm_; }
  Real distance() const;
  Real pace() const { return pace_; }   // the greatest distance a step, over the first few
  Real reach() const { return reach_; } // the greatest distance within the steps of a short solve

private:
  Real firstNorm_ = 0, norm_ = 0, pace_ = 0, reach_ = 0;
};

class SolveHistory {
public:
  void learn(PetscInt steps, const Progress &progress);

  // Notes that a block left little but rounding after that step, as with a nearly exact preconditioner
  void exhaustedAt(PetscInt steps);

  // The steps that a solve should therefore leave to plain CG
  PetscInt plainSteps() const { return count_ < exhaustedUntil_ ? plainSteps_ : 0; }

  // Notes that a solve's first block had only so many usable columns, and says how many the next should have at most
  void narrowStart(int width) { firstWidth_ = width; }
  int  firstWidth() const { return firstWidth_; }

  bool     empty() const { return !count_; }
  PetscInt latest() const { return solves_[(count_ - 1) % kMemory].steps; }
  PetscInt shortest() const; // 0 if there is none

  // The steps for that distance at the rate of the latest solve, or 0 if it had none
  Real likeLatest(Real distance) const;

  // The fewest steps that a solve is likely to take over that distance, if it has shown that pace so far
  Real leastSteps(Real distance, Real pace) const;

private:
  // Whether there are solves, and each of them has outlasted a short one without covering that distance
  bool outlastsShort(Real distance) const;

  static constexpr std::size_t kMemory = 8;

  struct Solve {
    PetscInt steps;
    Real     distance, pace, reach;
  };

  std::array<Solve, kMemory> solves_{};
  std::size_t                count_ = 0, exhaustedUntil_ = 0;
  PetscInt                   plainSteps_ = 0;
  int                        firstWidth_ = kMaxS;
};

} // namespace sstepcg
