// Hybrid Gauss-Seidel and Jacobi in one colour or two: each colour has one exchange, whose values stay frozen for its sweeps.
#pragma once

#include "cycle.hpp"

namespace sstepcg {

struct Relaxation {
  enum Kind {
    kForward,
    kBackward,
    kSymmetric,
    kJacobi
  };

  Kind        kind     = kSymmetric;
  int         sweeps   = 1;
  const Real *divisors = nullptr; // in the place of the diagonal, as the l1 variants have them
  Real        weight   = 1;       // of Jacobi
};

// A matrix that another library holds
class ForeignMatrix {
public:
  ForeignMatrix()                                 = default;
  ForeignMatrix(const ForeignMatrix &)            = delete;
  ForeignMatrix &operator=(const ForeignMatrix &) = delete;
  virtual ~ForeignMatrix()                        = default;

  // Collective. Gives the halo its pattern, for the local columns in that order.
  virtual PetscErrorCode connect(Halo &halo, const Ordering &columns, bool *loaded) const = 0;

  // Calls use(the local columns, the ghosts' columns). It may throw std::bad_alloc.
  virtual void read(const std::function<void(const Csr &, const Csr &)> &use) const = 0;
};

// Each row has its diagonal entry first. With `coloured`, the way down relaxes the rows that `markers` gives 1 and then those that it
// gives -1, and the way up the reverse. Any other row, and one with nothing to divide by, is left as it is.
std::unique_ptr<Smoother> createHybridSmoother(std::unique_ptr<ForeignMatrix> A, Index rows, bool coloured,
                                               std::function<int(Index row)> markers, Relaxation down, Relaxation up);

} // namespace sstepcg
