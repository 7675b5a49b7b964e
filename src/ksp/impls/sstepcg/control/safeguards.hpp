// The safeguards: what a block's diagnostics call for, as a pure function. docs/method.md gives each rule in words. How wide a safe block
// should be for economy is the planner's question.
#pragma once

#include "dense/small.hpp"

namespace sstepcg {

// The width that stands for plain CG, whose direction is multiplied by A afresh in every step
constexpr int kPlain = 0;

// How a solve makes its directions conjugate. It only moves down this list.
enum class Mode {
  kFixed,        // by the paper's projection, in blocks of a fixed width and with no safeguards
  kProjection,   // by the same projection
  kDelayed,      // by CG's recurrences, since rounding is lengthening the solve and a projection would lengthen it more
  kConjugacyLost // by CG's recurrences, since conjugacy has been lost and a projection would feed the loss
};

// What the reduced products of a block show, and the facts of the solve that they are judged by
struct Diagnostics {
  int         built = 0, finite = 0; // the columns of the basis, and the leading ones whose products are finite
  int         positive = 0;          // the leading ones whose pivot is positive and whose r'z has kept its sign
  Small<Real> cancellation{};        // of each of those, as Block defines it

  bool residualIsRoundoff = false; // by the function of that name
  Real asymmetry          = 0;     // the largest error in an identity that symmetry implies
  Real inexactness        = 0;     // the same among the block's own columns, which cannot have inherited it
  Real lostConjugacy      = 0;     // the largest A-cosine between directions that should be conjugate

  int  limit              = 1;     // the widest block that was allowed
  bool closing            = false; // the solve is about to end, so an error has no time to do harm
  bool exceedsMatrixOrder = false; // the solve is expected to take more steps than there are rows, which only rounding can cause
  bool multilevel         = false; // an application of inv(M) is a whole cycle
  bool intervalIsRough    = false; // few steps have been taken to find it
  bool isolated           = false; // a few eigenvalues lie so far out that each block has a basis of its own
};

enum class BasisCondition {
  kSound,
  kStrained, // it cancels more than Chebyshev's polynomials do on an evenly filled spectrum
  kRankLost  // some of its columns are of no use
};

struct Decision {
  enum Action {
    kTakeColumns, // or a plain step, if there are none
    kStartAfresh, // from b - Ax
    kRefuse,      // the operators are not symmetric
    kFail         // no column is finite
  };

  // What becomes of later blocks
  enum Outlook {
    kSame,
    kCalm,     // this one could have been wider
    kNarrower, // than `limit` allowed: `width` at most, which may be kPlain for a while
    kNoMore    // in this solve
  };

  Action         action  = kTakeColumns;
  Mode           mode    = Mode::kProjection;
  int            columns = 0;
  BasisCondition basis   = BasisCondition::kSound;
  Outlook        outlook = kSame;
  int            width   = kPlain;
  const char    *cause   = nullptr; // of a narrower outlook, for the user
};

Decision decide(const Diagnostics &block, Mode mode);

inline bool followsCGRecurrences(Mode mode)
{
  return mode == Mode::kDelayed || mode == Mode::kConjugacyLost;
}

// Whether a residual is mostly rounding. `share` is what the old directions add to r'z in p'r, and r'z was `before` a step ago.
bool residualIsRoundoff(Real share, Scalar rho, Real before);

// Whether the image of the latest direction should be formed afresh, if its error is `excess` times a product's
bool imageIsStale(Real excess, int limit, bool closing);

// Whether plain CG should start a new sequence of directions, if it is paused after blocks in that mode and has taken so many steps in all
bool directionsAreSpoiled(Mode mode, PetscInt steps, bool closing);

// The most that a direction may cancel in a block of the usual width
constexpr Real kUsualCancellation = 50;

} // namespace sstepcg
