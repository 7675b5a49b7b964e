// Symmetric SOR on this rank's own columns, by points or by blocks. It has no set-up in PETSc, and always sees the present values.
#include "matrix.hpp"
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
  std::size_t bytes() const override { return Sweeps::bytes() + 3 * divisors_.bytes(); }

  // Horner's rule by Eisenstat's trick, which needs no product with this rank's own columns. With F = D / omega and G for the other columns,
  //   A = (F + L) + (F + U) - (2 - omega) F + G,   and (F + U) sum = (2 - omega) y for the y that the backward sweep to `sum` began from.
  PetscErrorCode smooth(const Polynomial &polynomial, const SmoothingPass &pass) override
  {
    Scalar *const sum = pass.work[0], *const t = pass.work[1], *const swept = pass.work[2], *y = first_.data();
    Real scale = polynomial.c[polynomial.terms - 1]; // of sum and y

    PetscFunctionBegin;
    if (polynomial.inPlace) PetscFunctionReturn(sweepInPlace(polynomial.terms, pass));
    if (!divisors_.bytes()) PetscFunctionReturn(Operator::smooth(polynomial, pass));
    if (pass.guess) PetscCall(halves() ? subtractUpper(pass, t) : space_.smoothed->residual(pass.b, pass.guess, t));
    PetscCall(logged([&] {
      direct()->forward(kernels(), pass.guess ? t : pass.b, y);
      if (pass.guess && halves()) combine({pass.guess, nullptr, y, -1, {{1, y}}, divisors_.data()});
      direct()->backward(kernels(), y, sum);
    }));
    for (int k = polynomial.terms - 2; k >= 0; --k, scale = 1, y = later_.data()) {
      PetscCall(subtractOutside(sum, t, [&] { combine({sum, nullptr, t, 2 - omega_, {{omega_ - 2, y}}, divisors_.data()}); }));
      PetscCall(logged([&] {
        direct()->forward(kernels(), t, swept);
        combine({sum,
                 nullptr,
                 later_.data(),
                 scale,
                 {{-scale, swept}, {-scale * polynomial.centre, y}, {polynomial.c[k], first_.data()}},
                 divisors_.data()});
        direct()->backward(kernels(), later_.data(), sum);
      }));
    }
    combine({sum, nullptr, pass.x, scale, {{1, pass.guess}}});
    if (pass.r)
      PetscCall(halves() && !pass.guess ? subtractLower(pass, {(omega_ - 2) * scale, y})
                                        : space_.smoothed->residual(pass.b, pass.x, pass.r, pass.after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // A triangle is half of the matrix, unless the copy of that is too.
  bool multiplies() const override { return admitsTrick_ && (space_.inPlace || !space_.smoothed->copy().halved()); }
  bool halves() const { return !space_.smoothed->copy().halved() && !direct()->blockSize(); }
  void combine(const Product &product) const { kernels().combine(0, padded(), product); }

  PetscErrorCode subtractOutside(const Scalar *in, Scalar *sum, const std::function<void()> &meanwhile) const
  {
    return space_.smoothed->copy().subtractOutside(kernels(), in, sum, meanwhile);
  }

  // Each sweep replaces x. With v = ((1 - omega) F - U) x, which after a sweep is (2 - omega) (F x - y),
  //   (F + L) x' = b - G x + v,   y = F x' - v / (2 - omega),   (F + U) x" = (2 - omega) y.
  PetscErrorCode sweepInPlace(int sweeps, const SmoothingPass &pass)
  {
    Scalar *const v = pass.work[0], *const t = pass.work[1], *const y = first_.data();
    const bool    native = divisors_.bytes() && !direct()->blockSize();
    const Scalar *x      = pass.guess;

    PetscFunctionBegin;
    for (int sweep = 0; sweep < sweeps; ++sweep, x = pass.x) {
      if (!native) {
        PetscCall(x ? sweepByPetsc(pass, x) : apply(pass.b, pass.x, {}));
        continue;
      }
      if (x)
        PetscCall(subtractOutside(x, t, [&] {
          if (!sweep) direct()->multiply(kernels(), true, {x, nullptr, v, 1, {{1 - omega_, x}}});
          combine({sweep ? x : v, nullptr, v, sweep ? 2 - omega_ : 1, {{omega_ - 2, sweep ? y : nullptr}}, divisors_.data()});
          combine({v, nullptr, t, 1, {{1, pass.b}}});
        }));
      PetscCall(logged([&] {
        direct()->forward(kernels(), x ? t : pass.b, y);
        if (x) combine({v, nullptr, y, 1 / (omega_ - 2), {{1, y}}});
        direct()->backward(kernels(), y, pass.x);
      }));
    }
    if (pass.r)
      PetscCall(native && halves() ? subtractLower(pass, {omega_ - 2, y}) : space_.smoothed->residual(pass.b, pass.x, pass.r, pass.after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Sweeps by blocks keep no triangle of A itself. This makes the same exchange as the other ranks' sweeps, and then PETSc's local one.
  PetscErrorCode sweepByPetsc(const SmoothingPass &pass, const Scalar *guess) const
  {
    Scalar *const t = pass.work[1];
    Mat           local;

    PetscFunctionBegin;
    PetscCall(MatGetDiagonalBlock(pc_->pmat, &local));
    PetscCall(subtractOutside(guess, t, [&] { std::copy_n(pass.b, padded(), t); }));
    PetscCall(ordering().write(guess, space_.out));
    PetscCall(throughPetsc(t, pass.x, [&](Vec b, Vec x) { return local->ops->sor(local, b, omega_, SOR_SYMMETRIC_SWEEP, 0, 1, 1, x); }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // t = b - A guess, but for (F + L) guess, which a forward sweep turns into F guess. The stored triangle is -inv(F) U.
  PetscErrorCode subtractUpper(const SmoothingPass &pass, Scalar *t) const
  {
    return subtractOutside(pass.guess, t, [&] {
      direct()->multiply(kernels(), true, {pass.guess, nullptr, t, 1, {{1 - omega_, pass.guess}}});
      combine({t, nullptr, t, 1, {{1, pass.b}}, divisors_.data()});
    });
  }

  // r = b - Ax, where `upper` is -(F + U) x. The stored triangle is -L inv(F).
  PetscErrorCode subtractLower(const SmoothingPass &pass, const Term &upper) const
  {
    Scalar *const scaled = pass.work[1];

    PetscFunctionBegin;
    PetscCall(subtractOutside(pass.x, pass.r, [&] {
      combine({pass.x, nullptr, scaled, 1, {}, divisors_.data()});
      direct()->multiply(kernels(), false, {scaled, nullptr, pass.r, 1, {{1, pass.b}, upper, {1 - omega_, scaled}}});
    }));
    if (pass.after) pass.after(0, padded());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The trick is for sweeps by points, on the very matrix that they smooth.
  PetscErrorCode load(bool *loaded) override
  {
    std::vector<PetscInt> blocks;

    PetscFunctionBegin;
    PetscCall(PCSORGetOmega(pc_, &omega_));
    PetscCall(whileFitting(loaded, [&] { return findBlocks(pc_->pmat, omega_, blocks); }));
    admitsTrick_ = blocks.empty() && space_.smoothed && space_.smoothed->source() == pc_->pmat;
    PetscCall(Sweeps::load(loaded));
    *loaded = *loaded && fitsInMemory([this] {
      const bool serves = admitsTrick_ && direct();
      for (auto *vector : {&divisors_, &first_, &later_}) vector->allocateZeros(serves ? padded() : 0);
      for (Index row = 0; serves && row < space_.rows; ++row) divisors_[row] = (2 - omega_) / direct()->diagonal()[row];
    });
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
  Real                 omega_       = 1;
  bool                 admitsTrick_ = false;
  AlignedArray<Scalar> divisors_, first_, later_; // F, and y of w and of the later sums; empty without the trick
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

// PETSc's relaxation is slower than its triangular solves, so the form saves over half of a step.
const Registration kRelaxation({PCSOR}, {3, 8, 16}, create);

} // namespace
} // namespace sstepcg
