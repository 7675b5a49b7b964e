// Hybrid Gauss-Seidel and Jacobi in one colour or two: each colour has one exchange, whose values stay frozen for its sweeps.
#pragma once

#include "algorithms/cycle.hpp"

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

// In two colours, the way down relaxes the rows whose marker is 1 and then those with -1, and the way up the reverse. Any other row, and
// one with nothing to divide by, is left as it is.
struct Colouring {
  int                           colours = 1;
  std::function<int(Index row)> marker;

  // The colour of each row, which is `colours` if it is left as it is
  std::vector<std::uint8_t> of(const Csr &local, const Relaxation &down, const Relaxation &up) const;
};

// Each row has its diagonal entry first. The size is this rank's: it chooses the kernels, which all make the same exchanges.
std::unique_ptr<Smoother> createHybridSmoother(std::unique_ptr<ForeignMatrix> A, Index rows, Index entries, Colouring colouring,
                                               Relaxation down, Relaxation up);
std::unique_ptr<Smoother> createSlicedSweeps(std::unique_ptr<ForeignMatrix> A, Colouring colouring, Relaxation down, Relaxation up);

} // namespace sstepcg
