// Symmetric SOR on this rank's own columns, by points or by blocks. It has no set-up in PETSc, and always sees the present values.
#include "operators/matrix/matrix.hpp"
#include "sweeps.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

// The block of each row, or nothing for points. PETSc relaxes the blocks of BAIJ, and the inodes of AIJ if omega is 1.
PetscErrorCode findBlocks(Mat P, Real omega, std::vector<PetscInt> &blocks)
{
  Mat          local = P;
  PetscInt     count = 0, *sizes = nullptr;
  Rows::Format format;

  PetscFunctionBegin;
  PetscCall(Rows::formatOf(P, &format));
  for (PetscInt row = 0; format == Rows::Format::kBaij && P->rmap->bs > 1 && row < P->rmap->n; ++row) blocks.push_back(row / P->rmap->bs);
  if (format != Rows::Format::kAij || omega != 1) PetscFunctionReturn(PETSC_SUCCESS);
  if (hasType(P, MATMPIAIJ)) PetscCall(MatMPIAIJGetSeqAIJ(P, &local, nullptr, nullptr));
  PetscCall(MatInodeGetInodeSizes(local, &count, &sizes, nullptr));
  for (PetscInt node = 0; sizes && node < count; ++node) // newer releases give the sums of the sizes, from 0
    blocks.insert(blocks.end(), sizes[0] ? sizes[node] : sizes[node + 1] - sizes[node], node);
  if (static_cast<Index>(blocks.size()) != P->rmap->n) blocks.clear();
  PetscFunctionReturn(PETSC_SUCCESS);
}

class Relaxation final : public Sweeps {
public:
  explicit Relaxation(PC pc) : pc_(pc) {}

  std::string describe() const override { return "sweeps of symmetric SOR" + format(); }
  std::size_t bytes() const override { return Sweeps::bytes() + divisors_.bytes() + halfway_.bytes(); }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (!halfway_.bytes()) PetscFunctionReturn(Sweeps::apply(in, out, then));
    PetscCall(logged([&] {
      direct()->forward(kernels(), in, halfway_.data());
      direct()->backward(kernels(), halfway_.data(), out);
    }));
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Eisenstat's trick, which needs no product with this rank's own columns. With F = D / omega and G for the other columns,
  //   A = (F + L) + (F + U) - (2 - omega) F + G,   and (F + U) in = (2 - omega) y for the y that the latest backward sweep began from.
  PetscErrorCode applyAgain(MatrixOperator &A, Real shift, const Scalar *in, Scalar *work, Scalar *out) override
  {
    Scalar *const y = halfway_.data();

    PetscFunctionBegin;
    if (!halfway_.bytes()) PetscFunctionReturn(Operator::applyAgain(A, shift, in, work, out));
    PetscCall(A.copy().addOutside(kernels(), in, work, [&] {
      kernels().combine(0, padded(), {in, nullptr, work, omega_ - 2, {{2 - omega_, y}}, divisors_.data()});
    }));
    PetscCall(logged([&] {
      direct()->forward(kernels(), work, out);
      kernels().combine(0, padded(), {in, nullptr, y, 1, {{1, out}, {-shift, y}}, divisors_.data()});
      direct()->backward(kernels(), y, out);
    }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // The trick is for sweeps by points, on the very matrix that they smooth.
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    PetscCall(Sweeps::load(loaded));
    PetscCall(PCSORGetOmega(pc_, &omega_));
    PetscCall(whileFitting(loaded, [this]() -> PetscErrorCode {
      std::vector<PetscInt> blocks;

      PetscFunctionBegin;
      PetscCall(findBlocks(pc_->pmat, omega_, blocks));
      const bool serves = direct() && blocks.empty() && space_.smoothed == pc_->pmat;
      for (auto *vector : {&divisors_, &halfway_}) vector->allocateZeros(serves ? padded() : 0);
      for (Index row = 0; serves && row < space_.rows; ++row) divisors_[row] = (2 - omega_) / direct()->diagonal()[row];
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode open(OpenFactors &result) const override
  {
    std::vector<PetscInt> blocks;
    Real                  omega;

    PetscFunctionBegin;
    PetscCall(PCSORGetOmega(pc_, &omega));
    PetscCall(findBlocks(pc_->pmat, omega, blocks));
    PetscCall(result.rows.open(pc_->pmat, true));
    result.valid = result.split();
    if (result.valid && !blocks.empty()) result.eliminate(blocks);
    if (!result.valid || !blocks.empty()) PetscFunctionReturn(PETSC_SUCCESS);

    const Csr &matrix = result.rows.local;
    result.scaling.allocate(matrix.rows);
    for (Index row = 0; row < matrix.rows; ++row) {
      result.scaling[row]  = omega / matrix.value[result.end[row]];
      result.diagonal[row] = (2 - omega) * result.scaling[row];
    }
    result.factors.lower.sign = result.factors.upper.sign = -1;
    result.factors.lower.byColumn = result.factors.upper.byRow = result.scaling.data();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PC                   pc_;
  Real                 omega_ = 1;
  AlignedArray<Scalar> divisors_, halfway_; // F and y; empty without the trick
};

// The shift has no getter. It shows in what a copy of the preconditioner does to the number 1.
PetscErrorCode applyToOne(PC pc, Scalar *result)
{
  OwnedMat      one;
  OwnedVec      in, out;
  _p_PC         copy = *pc;
  const Scalar *values;

  PetscFunctionBegin;
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, 1, 1, 1, nullptr, one.put()));
  PetscCall(MatSetValue(one, 0, 0, 1.0, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(one, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(one, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(one, in.put(), out.put()));
  PetscCall(VecSet(in, 1.0));
  copy.mat = copy.pmat = one;
  PetscCall(copy.ops->apply(&copy, in, out));
  PetscCall(VecGetArrayRead(out, &values));
  *result = values[0];
  PetscCall(VecRestoreArrayRead(out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// All ranks answer alike, as a smoother needs: PETSc's own SOR is collective.
PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  MatSORType   sweep;
  PetscInt     outer, inner;
  Real         omega;
  Scalar       response;
  Rows::Format format;

  PetscFunctionBegin;
  PetscCall(PCSORGetSymmetric(pc, &sweep));
  PetscCall(PCSORGetIterations(pc, &outer, &inner));
  PetscCall(PCSORGetOmega(pc, &omega));
  PetscCall(Rows::formatOf(pc->pmat, &format));
  *obstacle = "its fast form does not know its options: it serves one symmetric sweep, with no shift";
  if ((sweep != SOR_SYMMETRIC_SWEEP && sweep != SOR_LOCAL_SYMMETRIC_SWEEP) || outer * inner != 1 || format == Rows::Format::kUnknown)
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(applyToOne(pc, &response));
  if (PetscAbsScalar(response - omega * (2 - omega)) > 4 * kEpsilon) PetscFunctionReturn(PETSC_SUCCESS);
  inspection.addValues(omega);
  PetscCall(inspection.addMatrix(pc->pmat));
  form = std::make_unique<Relaxation>(pc);
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Registration kRelaxation({PCSOR}, kSweepCosts, create);

} // namespace
} // namespace sstepcg
