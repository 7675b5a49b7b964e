// Where CG stands: its scalars, and what the columns of Q hold. Blocks and plain steps take turns with it.
#pragma once

#include "dense/block.hpp"

#include <utility>

namespace sstepcg {

class CGState {
public:
  enum class Directions {
    kConjugate, // CG's latest directions, of unit A-norm
    kRaw,       // a block as in the paper: only their span is CG's
    kPlain      // CG's latest direction, as plain CG scales it
  };

  // What KSPCG would make of an inner product
  enum class Verdict {
    kFine,
    kNonFinite,
    kExhausted, // it is too small for floating point, in a solve that has gained every digit there is
    kIndefinitePC,
    kIndefiniteMatrix
  };

  // These take r'z and p'Ap. `mayVanish` says that a residual of zero would be no surprise.
  Verdict acceptRho(Scalar rho, bool mayVanish);
  Verdict acceptCurvature(Real curvature);

  // Whether that r'z has changed its sign in a residual that is mostly rounding
  bool flipsInRounding(Scalar rho) const;

  // Notes (Aq)'z and q'r for the latest direction q
  void couple(Scalar coupling, Scalar overlap)
  {
    coupling_ = coupling;
    overlap_  = overlap;
  }

  // CG's recurrences presume q'r = 0 and p'Aq = 0, and carry a relative error in either to the end of the solve. So the first
  // two plain steps after a block or a new residual take their factors from those two products, which removes both errors.
  bool settling() const { return unsettled_ > 0 && history_ && symmetric_ && directions_ != Directions::kRaw; }

  // From here on the next direction is KSPCG's own, which it takes whether or not that is conjugate to the last.
  void presumeNoSymmetry() { symmetric_ = false; }

  // The column of Q and the factor that make the next direction from z; or -1, for z alone
  std::pair<int, Scalar> nextDirection() const;

  // p'r for the direction with that factor
  Real slope(Scalar beta) const { return rho_ + (settling() ? PetscRealPart(PetscConj(beta) * overlap_) : 0); }

  // Notes new directions, which follow `keep` old ones, and the steps along them
  void addDirections(int keep, int added, Directions directions, const Step *steps);

  // The latest direction has a fresh image. The older ones are of no more use: they would hand their errors on.
  void refreshed() { refreshed_ = true; }
  bool fresh() const { return refreshed_; }

  void restart();
  void residualReplaced(bool settle);

  // Whether the residual has been replaced since the latest step
  bool detached() const { return history_ && last_.length == 0; }

  // The sign of A, which is that of the first curvature seen
  Real sign(Real curvature);

  int         history() const { return history_; }
  Directions  directions() const { return directions_; }
  bool        measured() const { return measured_; } // rho() belongs to the current residual
  Real        rho() const { return rho_; }
  Real        firstRho() const { return firstRho_; }
  bool        indefinite() const { return indefinite_; } // r'z has changed its sign
  const Step &lastStep() const { return last_; }

  const Step *steps() const { return steps_.entry; } // along the columns of Q

  // Column j of a block must be made conjugate to the last j + 1 directions, whichever blocks they came from.
  int widestBlock() const { return refreshed_ ? 1 : complete_ ? kMaxS : history_; }

private:
  bool exhausted(Real product) const;

  int         history_    = 0;    // columns of Q
  bool        complete_   = true; // they are all the directions since the last restart
  Directions  directions_ = Directions::kConjugate;
  bool        measured_ = false, symmetric_ = true, indefinite_ = false, refreshed_ = false;
  Real        rho_ = 0, firstRho_ = 0;
  Real        sign_      = 0;
  Real        curvature_ = 0; // of the latest plain step
  Scalar      coupling_ = 0, overlap_ = 0;
  int         unsettled_ = 0;
  Step        last_{0, 0};
  Small<Step> steps_{};
};

} // namespace sstepcg
