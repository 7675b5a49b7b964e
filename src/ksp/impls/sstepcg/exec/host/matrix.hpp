// The fast form of a matrix: a copy of it, for the kernels in sparse/.
#pragma once

#include "exec/operator.hpp"

namespace sstepcg {

class MatrixOperator final : public Operator {
public:
  // Whether the type can be copied, which all ranks answer alike; and whether this rank's product is still that of the type
  static PetscErrorCode serves(Mat A, bool *type, bool *product);

  MatrixOperator(Mat A, const SeriesPlan &plan) : A_(A), plan_(plan) {}

  // The next load follows this matrix, which has the same pattern.
  void setSource(Mat A) { A_ = A; }

  // Collective. The first load, for one who has opened the rows to order them.
  PetscErrorCode load(const Space &space, const Rows &rows, bool *loaded);
  using Operator::load;

  std::string    describe() const override { return copy_.describe(); }
  std::size_t    bytes() const override { return copy_.bytes(); }
  bool           communicates() const override { return true; }
  SeriesPlan     plan(int) const override { return plan_; }
  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override;

  // Collective. r = b - Ax
  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after = {})
  {
    return copy_.multiply(kernels(), {x, nullptr, r, -1, {{1, b}}}, after);
  }

  Mat                source() const { return A_; }
  DistributedMatrix &copy() { return copy_; }
  Index              entries() const { return copy_.entries(); }
  bool               analysed() const { return analysed_; } // the latest load did more than copy values

private:
  PetscErrorCode load(bool *loaded) override;

  Mat               A_;
  SeriesPlan        plan_;
  DistributedMatrix copy_;
  bool              built_ = false, analysed_ = false;
};

} // namespace sstepcg
