// A fast form of a preconditioner: the same linear operator as PETSc's, to rounding, on our kernels. A form need not
// know every option of its type, since it is compared with PCApply() before it is used.
#pragma once

#include "sparse/distributed.hpp"
#include "system.hpp"

#include <memory>
#include <string>

namespace sstepcg {

class Pointwise;

// What the forms share. It outlives them.
struct Site {
  const System        *system     = nullptr; // of the present solve
  const SparseKernels *kernels    = nullptr;
  Index                cacheBytes = 0;  // that a wavefront may fill
  Ordering             ordering;        // of all vectors that a form sees
  DistributedMatrix    matrix;          // A
  OwnedVec             in, out;         // for PETSc's operations
  AlignedArray<Scalar> probe, response; // and for ours, to compare with them

  PC pc() const { return system->ksp->pc; }
};

// The numbers of steps that repay parts of a set-up
struct Costs {
  Real check; // making sure that nothing has changed
  Real load;  // following new values
  Real build; // all of it, with the rows in their own order
};

class Form {
public:
  // What a form is compared with PETSc's on, in each solve
  enum class Probe {
    kNone,    // nothing: it is loaded anew, from PETSc's own application
    kNoise,   // which shows every row
    kResidual // PETSc's z(0), which the solve needs anyway. It will do if every row affects every other.
  };

  // The form for a type of preconditioner, or null
  static std::unique_ptr<Form> create(PC pc);

  virtual ~Form() = default;

  virtual std::string describe() const = 0;
  virtual Costs       costs() const    = 0;
  virtual Probe       probe() const    = 0;
  virtual std::size_t bytes() const    = 0;

  // Whether it beats PETSc's own on a BAIJ matrix
  virtual bool paysOnBlocks() const { return true; }

  // Whether this rank's options are of a kind that the form knows
  virtual PetscErrorCode knows(PC, bool *answer) const
  {
    *answer = true;
    return PETSC_SUCCESS;
  }

  // Whether apply() can still run, if not rightly. All ranks answer alike.
  virtual PetscErrorCode canRun(PC, bool *answer) const
  {
    *answer = true;
    return PETSC_SUCCESS;
  }

  // The order that it wants for the rows of A, if they have no diagonal structure
  virtual PetscErrorCode reorder(PC pc, const Rows &rows, Ordering &ordering) const;

  // Collective. Follows the preconditioner as it now is. If `loaded` comes back false on some ranks only, apply() is not collective.
  virtual PetscErrorCode load(Site &site, bool *loaded) = 0;

  // out = inv(M) in; then, if there is one, the product with `out` as its input
  virtual PetscErrorCode apply(Site &site, const Scalar *in, Scalar *out, const Product *then = nullptr, const RowVisitor &after = {}) = 0;

  // Not null if the form can act on a few rows at a time, inside a wavefront
  virtual Pointwise *pointwise() { return nullptr; }
};

std::unique_ptr<Form> createJacobiForm(bool blocks);
std::unique_ptr<Form> createSweepForm();
std::unique_ptr<Form> createMultigridForm();

} // namespace sstepcg
