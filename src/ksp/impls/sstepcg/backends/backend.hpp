// The n-by-s side of the method: the work vectors and the kernels on them. No back end reduces.
#pragma once

#include "system.hpp"

#include <memory>
#include <vector>

namespace sstepcg {

// Where each group of work vectors starts among a back end's columns
struct Layout {
  int  s          = 0;
  bool identityPC = false;

  int basis(int j = 0) const { return j; }                  // Z
  int image(int j = 0) const { return s + j; }              // AZ
  int direction(int j = 0) const { return 2 * s + j; }      // Q
  int directionImage(int j = 0) const { return 3 * s + j; } // AQ
  int residual() const { return 4 * s; }                    // r
  int scratch(int j = 0) const { return 4 * s + 1 + j; }
  int size() const { return scratch(identityPC ? 1 : 2); }

  // zp(j), of which the recurrence needs only the latest two
  int unpreconditioned(int j) const
  {
    if (identityPC) return basis(j);
    return j == 0 ? residual() : scratch(j % 2);
  }

  // The squared norm of a type is the product of these two columns.
  int normLeft(KSPNormType type) const { return type == KSP_NORM_UNPRECONDITIONED ? residual() : basis(); }
  int normRight(KSPNormType type) const { return type == KSP_NORM_PRECONDITIONED ? basis() : residual(); }
};

// Local facts that a back end wants summed over the ranks, in the next block's reduction
constexpr int kBallotSize = 6;
using Ballot              = std::array<Real, kBallotSize>;

// What the reduced values say of the rest of a solve
struct Outlook {
  Real steps;   // expected to remain
  bool trusted; // by a measured rate of convergence
  int  width;   // of the next block
  int  widest;  // that the solve allows at present
};

class Backend {
public:
  // Chooses the back end for vectors like `model`, and keeps the given one if it is that
  static PetscErrorCode select(const Settings &settings, Layout layout, Vec model, std::unique_ptr<Backend> &backend);

  virtual ~Backend() = default;

  virtual PetscErrorCode view(PetscViewer viewer) const = 0;

  virtual PetscErrorCode begin(const System &system, const Settings &settings);

  // r = b - Ax
  PetscErrorCode computeResidual(bool zeroSolution);

  // z(0) = inv(M) r, unless it is that already
  PetscErrorCode preconditionResidual();

  // The matrix powers kernel (Algorithm 2), then this rank's share of the products that Shape lists
  virtual PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, Scalar *products);

  virtual PetscErrorCode update(const Update &update);

  // A back end may hold work back, and keep the rows in an order of its own. After settle(), inner
  // products of the columns are valid, and x is too if asked for. After release(), everything is.
  virtual PetscErrorCode settle(bool /* solution */) { return PETSC_SUCCESS; }
  virtual PetscErrorCode release() { return PETSC_SUCCESS; }

  // Called before each block, and with the summed ballot after its reduction. If the ballot refutes what
  // the block presumed, tally() clears `valid`, and the block must be built again.
  virtual PetscErrorCode prepare(const Outlook &, Ballot &) { return PETSC_SUCCESS; }
  virtual PetscErrorCode tally(const Ballot &, bool * /* valid */) { return PETSC_SUCCESS; }

  const Layout &layout() const { return layout_; }
  Vec           column(int index) const { return columns_[index]; }

  // To be called by whoever changes r through column()
  void residualChanged() { preconditioned_ = false; }

protected:
  virtual PetscErrorCode allocate(Vec model);

  // Column `next` = step.scale * `image` - step.shift * `current` - step.back * `previous`. Here
  // `previous` is not read when step.back is 0, and may be `next`.
  virtual PetscErrorCode recur(const Recurrence &step, int image, int current, int previous, int next) = 0;
  virtual PetscErrorCode localProducts(Shape shape, Scalar *products)                                  = 0;
  virtual PetscErrorCode applyUpdate(const Update &update)                                             = 0;

  // The operation counts of the three kernels
  PetscLogDouble recurFlops(const Recurrence &step) const;
  PetscLogDouble productFlops(Shape shape) const;
  PetscLogDouble updateFlops(Shape shape) const;

  Layout                layout_;
  PetscInt              rows_ = 0;
  System                system_;
  std::vector<OwnedVec> columns_;
  bool                  preconditioned_ = false; // z(0) belongs to the current r

private:
  PetscErrorCode fits(Layout layout, Vec model, bool *answer) const;

  KSPSStepCGBackend kind_ = KSP_SSTEPCG_BACKEND_AUTO;
};

} // namespace sstepcg
