// Incomplete factors, and what symmetric SOR shares with them: a forward and a backward sweep over this rank's rows.
#pragma once

#include "executor.hpp"
#include "triangular.hpp"

namespace sstepcg {

class Sweeps : public OnHost<Operator> {
public:
  Sweeps(HostExecutor &executor, const describe::Sweeps &source) : OnHost(executor), source_(source) {}

  std::string    describe() const override { return "sweeps with incomplete factors" + format(); }
  Real           effort(Real) const override { return source_.factorises ? 2 : 1; }
  std::size_t    bytes() const override { return pair_.bytes() + in_.bytes() + out_.bytes(); }
  bool           usesWorkVecs() const override { return false; }
  SeriesPlan     plan(int) const override { return {1, 0, 1, kAsymmetry, true}; }
  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override;
  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override;

protected:
  PetscErrorCode load(bool *loaded) override;

  // Whether it forms products with the triangles
  virtual bool multiplies() const { return false; }

  // Null unless the sweeps act on the space's own vectors
  const TriangularPair *direct() const { return laidOut_ && detour_.natural() ? &pair_ : nullptr; }

  std::string format() const { return pair_.blockSize() ? ", in dense blocks" : pair_.inRows() ? ", by the rows of one triangle" : ""; }

  // Runs both sweeps, as `body` does them
  template <class Body>
  PetscErrorCode logged(const Body &body) const
  {
    PetscFunctionBegin;
    PetscCall(PetscLogEventBegin(events.sweeps, 0, 0, 0, 0));
    body();
    PetscCall(executor_.logFlops(2 * entries_));
    PetscCall(PetscLogEventEnd(events.sweeps, 0, 0, 0, 0));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  const describe::Sweeps &source_;
  bool                    byBlocks_ = false; // as the factors last said

private:
  PetscErrorCode openOnce();
  bool           layOut();
  Ordering       orderOf(const Csr &graph) const;

  std::unique_ptr<OpenFactors> open_; // from reorder() until load()
  TriangularPair               pair_;
  Ordering                     order_;    // of the factors' rows in the sweeps
  Ordering                     detour_;   // of the space's rows in the sweeps, if they cannot keep its order
  WorkVector                   in_, out_; // in that order
  Index                        entries_ = 0;
  bool                         byRows_  = false;                 // the open factors are symmetric, and suit that format
  bool                         laidOut_ = false, suits_ = false; // the space has the order that reorder() gave
};

} // namespace sstepcg
