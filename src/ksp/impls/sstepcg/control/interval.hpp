// The interval of the Chebyshev basis: given, or taken from Ritz values, and mended by them.
#pragma once

#include "dense/fit.hpp"

namespace sstepcg {

class Interval {
public:
  enum class Source {
    kNone,
    kGuess,
    kUser,
    kPowerMethod,
    kRitz
  };

  void set(Source source, Real lower, Real upper)
  {
    source_   = source;
    basis_    = {lower, upper};
    fittedTo_ = 0;
  }

  // Starts a solve. Whatever interval there is counts as given, until this solve's Ritz values refute it.
  void start();

  // Whether it is time for observe() after that many steps
  bool due(PetscInt steps) const { return steps >= nextLook_; }

  // Takes in extreme Ritz values. `rankLost` says that the basis lost rank. Returns whether
  // the interval was found to be wrong.
  bool observe(PetscInt steps, Real smallest, Real largest, bool rankLost);

  // Whether the basis should be fitted to that many Ritz values: once it proves `uneven`, and again as they grow in number
  bool wantsFit(PetscInt count, bool uneven) const;
  void fit(const std::vector<Real> &ritzValues);

  // Fits it to the next residual alone, until the next solve
  void fit(const Lanczos &lanczos);

  // The widest block that the interval can be trusted for after that many steps
  int trustedWidth(PetscInt steps) const;

  const Polynomials &basis() const { return basis_; }
  bool               given() const { return given_ && source_ != Source::kGuess; }
  Source             source() const { return source_; }

private:
  Source      source_ = Source::kNone;
  Polynomials basis_;
  bool        given_    = false;
  Real        smallest_ = 0, largest_ = 0; // magnitudes of this solve's Ritz values
  PetscInt    nextLook_ = 0, fittedTo_ = 0;
  bool        momentary_ = false; // the basis suits one residual
  bool        uneven_    = false; // Chebyshev's polynomials have cancelled too much
};

} // namespace sstepcg
