// Decides from the signs of trouble in each block how long the next may be.
//
// Lost conjugacy that creeps in is met by CG's own recurrences, under which it stays as it is. A sudden loss, or one that inexact
// operators feed, has another cause than a block's rounding, and leads to plain CG.
#pragma once

#include "dense/lanczos.hpp"

#include <algorithm>

namespace sstepcg {

enum class BasisCondition {
  kSound,
  kStrained, // it cancels more than Chebyshev's polynomials do on an evenly filled spectrum
  kRankLost  // some of its columns are of no use
};

class BlockSizeLimiter {
public:
  // The limit that stands for plain CG, whose direction is multiplied by A afresh in every step
  static constexpr int kPlain = 0;

  void start(int s, bool adaptive);

  // Notes a block's lost conjugacy, before anything else is asked about it. A solve is `delayed` if rounding is likely to lengthen it.
  void inspect(const Block &block, bool delayed);

  // The number of its `built` columns that are safe to use. In a solve that is `closing`, an error has no time to do harm.
  int usable(const Block &block, int built, bool closing) const;

  static BasisCondition condition(const Block &block, int built, int used);

  // Reviews a block of which `used` of `built` columns were usable. Returns why the limit fell, or null.
  const char *review(const Block &block, int built, int used);

  // Reviews a block's asymmetry. If it is too large, says so, and leaves the rest of the solve to plain CG.
  bool refuses(Real asymmetry);

  // Notes the asymmetry among a block's own columns, which they cannot have inherited
  void noteInexactness(Real asymmetry);

  // Whether a residual is mostly rounding, if the old directions add that much to r'z in p'r, and r'z was `before` a step ago
  static bool misaligned(Real share, Scalar rho, Real before);

  // These leave the next steps, or the rest of the solve, to plain CG.
  void interrupt() { shorten(kPlain, 1); }
  void giveUp() { s_ = limit_ = kPlain; }

  // Notes the latest step of the Lanczos matrix. Blocks return once the basis would suit the steps, or once those are steady.
  void follow(const Lanczos &lanczos, const Polynomials &basis, bool delayed);

  int  limit() const { return limit_; }
  bool isolated() const { return isolated_; } // a few eigenvalues lie so far out that each block needs a basis of its own
  bool strayed() const { return strayed_; }   // the directions have lost conjugacy
  bool broke() const { return broke_; }       // so much that it led to plain CG
  bool recurs() const { return recurs_; }     // blocks are to follow CG's recurrences

private:
  void shorten(int width, int least); // to plain CG if the width is less

  int      s_ = 1, limit_ = 1;
  bool     adaptive_ = true, strayed_ = false, broke_ = false, recurs_ = false, isolated_ = false;
  bool     delayed_ = false, inexact_ = false, unbearable_ = false; // by the latest block
  int      calm_        = 0;                                        // blocks in a row that could have been longer
  PetscInt steps_       = 0;
  Real     basisGrowth_ = 1; // of the latest steps
  PetscInt patience_    = 0; // quiet steps to wait before leaving plain CG
  PetscInt quiet_ = 0, waited_ = 0;
};

} // namespace sstepcg
