// What incomplete factors and symmetric SOR share: a forward and a backward sweep over this rank's rows.
#pragma once

#include "exec/operator.hpp"
#include "triangular.hpp"

namespace sstepcg {

// A look costs up to one of CG's steps, the factors about 5 and the matrix 4; and they save a third of a step.
constexpr Costs kSweepCosts{4, 16, 30};

// Factors, and whatever their views need
struct OpenFactors {
  Factors  factors;
  Ordering numbering; // of the factors' rows, among the matrix's
  bool     valid = false;

  Rows                  rows;
  std::vector<PetscInt> begin, end;
  AlignedArray<Scalar>  diagonal, scaling, values;
  OwnedCsr              transposed;

  // Parts the local block of `rows` into its strict triangles. Fails if a row lacks its diagonal entry, or its columns do not ascend.
  bool split();

  // After that, eliminates within its pattern: all of ILU(0); or, given each row's block, only what makes block SOR a product of triangles
  void eliminate(const std::vector<PetscInt> &blocks = {});
};

class Sweeps : public Operator {
public:
  std::size_t    bytes() const override { return pair_.bytes() + in_.bytes() + out_.bytes(); }
  bool           borrows() const override { return false; }
  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override;
  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override;

protected:
  // Not collective. It may throw std::bad_alloc.
  virtual PetscErrorCode open(OpenFactors &result) const = 0;
  PetscErrorCode         load(bool *loaded) override;

  // Whether it forms products with the triangles
  virtual bool multiplies() const { return false; }

  // Null unless the sweeps act on the space's own vectors
  const TriangularPair *direct() const { return laidOut_ && detour_.natural() ? &pair_ : nullptr; }

  std::string format() const { return pair_.blockSize() ? ", in dense blocks" : ""; }

  // Runs both sweeps, as `body` does them
  template <class Body>
  PetscErrorCode logged(const Body &body) const
  {
    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.sweeps, 0, 0, 0, 0));
    body();
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
    PetscCall(PetscLogEventEnd(events.sweeps, 0, 0, 0, 0));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode openOnce();
  bool           layOut();

  std::unique_ptr<OpenFactors> open_; // from reorder() until load()
  TriangularPair               pair_;
  Ordering                     order_;    // of the factors' rows in the sweeps
  Ordering                     detour_;   // of the space's rows in the sweeps, if they cannot keep its order
  AlignedArray<Scalar>         in_, out_; // in that order
  Index                        entries_ = 0;
  bool                         laidOut_ = false, suits_ = false; // the space has the order that reorder() gave
};

} // namespace sstepcg
