// The widest block that is safe at present. The safeguards lower it, and it rises again when the trouble has passed.
#pragma once

#include "dense/lanczos.hpp"
#include "safeguards.hpp"

namespace sstepcg {

class WidthLimit {
public:
  explicit WidthLimit(int s = kPlain) : s_(s), width_(s) {}

  void apply(const Decision &decision);

  // These leave the next steps, or the rest of the solve, to plain CG.
  void pause() { narrow(kPlain); }
  void giveUp() { s_ = width_ = kPlain; }

  // Notes the latest step of the Lanczos matrix. Blocks return once the basis would suit the steps, or once those are steady.
  void recordStep(const Lanczos &lanczos, const Polynomials &basis, bool exceedsMatrixOrder);

  int  width() const { return width_; }
  bool isolated() const { return isolated_; } // a few eigenvalues lie so far out that each block needs a basis of its own
  bool intervalIsRough() const;

private:
  void narrow(int width);

  int      s_, width_;
  int      calm_        = 0; // blocks in a row that could have been wider
  bool     isolated_    = false;
  PetscInt steps_       = 0;
  Real     basisGrowth_ = 1; // of the latest steps
  PetscInt patience_    = 0; // quiet steps to wait before leaving plain CG
  PetscInt quiet_ = 0, waited_ = 0;
};

} // namespace sstepcg
