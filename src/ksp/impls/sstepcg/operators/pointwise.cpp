#include "pointwise.hpp"

#include "form.hpp"

#include <numeric>

namespace sstepcg {
namespace {

// Larger blocks are better left to PETSc. Slices of diagonals read this far beyond a block, with factors of zero.
constexpr Index kLargestBlock = 16;
// The rows between a product and its scaling, which stay in the first-level cache
constexpr Index kRunRows = 256;

class JacobiForm final : public Form {
public:
  explicit JacobiForm(bool blocks) : blocks_(blocks) {}

  std::string describe() const override { return blocks_ ? "point-block Jacobi in the wavefront" : "its diagonal in the wavefront"; }
  std::size_t bytes() const override { return pointwise_.bytes(); }
  Probe       probe() const override { return blocks_ ? Probe::kNoise : Probe::kNone; }
  Pointwise  *pointwise() override { return &pointwise_; }

  // A copy of the values costs about 3 of CG's steps and an analysis 10, and the wavefront saves 40% of a step or more.
  Costs costs() const override { return blocks_ ? Costs{8, 12, 28} : Costs{6, 6, 24}; }

  PetscErrorCode knows(PC pc, bool *answer) const override
  {
    PetscInt size;

    PetscFunctionBegin;
    PetscCall(Pointwise::blockSizeOf(pc, &size));
    *answer = size > 0;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(Site &site, bool *loaded) override { return pointwise_.load(site.pc(), site.ordering, site.in, site.out, loaded); }

  PetscErrorCode apply(Site &site, const Scalar *in, Scalar *out, const Product *then, const RowVisitor &after) override
  {
    PetscInt rows;

    PetscFunctionBegin;
    PetscCall(VecGetLocalSize(site.in, &rows));
    pointwise_.apply(*site.kernels, 0, roundUpToSlices(rows), {in, nullptr, out});
    if (then) PetscCall(site.matrix.multiply(*site.kernels, *then, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  bool      blocks_;
  Pointwise pointwise_;
};

} // namespace

PetscErrorCode Pointwise::blockSizeOf(PC pc, PetscInt *size)
{
  Mat P;

  PetscFunctionBegin;
  *size = hasType(pc, PCNONE, PCJACOBI) ? 1 : 0;
  if (!hasType(pc, PCPBJACOBI)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCGetOperators(pc, nullptr, &P));
  PetscCall(MatGetBlockSize(P, size));
  if (*size > kLargestBlock) *size = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Pointwise::setUnitColumn(Vec vector, PetscInt size, PetscInt column)
{
  PetscInt rows;
  Scalar  *values;

  PetscFunctionBegin;
  PetscCall(VecSet(vector, size == 1 ? 1.0 : 0.0));
  if (size == 1) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetLocalSize(vector, &rows));
  PetscCall(VecGetArray(vector, &values));
  for (PetscInt row = column; row < rows; row += size) values[row] = 1;
  PetscCall(VecRestoreArray(vector, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Pointwise::load(PC pc, const Ordering &ordering, Vec in, Vec out, bool *loaded)
{
  PetscInt   rows;
  const bool identity = hasType(pc, PCNONE);
  OwnedCsr   inverse;

  PetscFunctionBegin;

  PetscCall(blockSizeOf(pc, &size_));
  PetscCall(VecGetLocalSize(in, &rows));
  *loaded = size_ > 0 && rows % size_ == 0;
  if (identity) diagonal_ = {};
  if (identity) PetscFunctionReturn(PETSC_SUCCESS);

  const Index padded = roundUpToSlices(rows);
  *loaded            = *loaded && fitsInMemory([&] {
    diagonal_.allocate(padded);
    if (size_ > 1) inverse.allocate(rows, rows, Index{rows} * size_);
  });
  PetscCall(readColumns(pc, size_, in, out, [&](PetscInt column) -> PetscErrorCode {
    PetscFunctionBegin;
    if (*loaded) PetscCall(ordering.read(out, diagonal_.data()));
    for (PetscInt row = 0; row < inverse.rows; ++row) {
      inverse.start[row + 1]               = (row + 1) * size_;
      inverse.column[row * size_ + column] = row - row % size_ + column;
      inverse.value[row * size_ + column]  = diagonal_[row];
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }));
  if (*loaded) std::fill(diagonal_.data() + rows, diagonal_.data() + padded, Scalar(0));
  if (*loaded && size_ > 1)
    *loaded = fitsInMemory([&] {
      diagonal_ = {};
      blocks_.build(inverse.view());
      image_.allocateZeros(roundUp(kRunRows, granule()) + 2 * kLargestBlock);
    });
  PetscFunctionReturn(PETSC_SUCCESS);
}

Index Pointwise::granule() const
{
  return std::lcm<Index>(size_, kSliceRows);
}

void Pointwise::apply(const SparseKernels &kernels, Index begin, Index end, Product product) const
{
  product.scaling = diagonal_.data();
  if (size_ == 1) kernels.combine(begin, end, product);
  else kernels.multiply(begin, end, {blocks_.view()}, product);
}

void Pointwise::applyAfter(const SparseKernels &kernels, const DistributedMatrix &matrix, const Task &task, Product product) const
{
  if (size_ == 1 || !product.next) {
    product.scaling = diagonal_.data();
    matrix.run(kernels, task, product);
    return;
  }
  const Index length = roundUp(kRunRows, granule());
  for (Task run = task; run.begin < task.end; run.begin = run.end) {
    run.end              = static_cast<std::int32_t>(std::min<Index>(task.end, run.begin + length));
    Scalar *const image  = image_.data() + kLargestBlock - run.begin;
    Product       scaled = product;
    std::fill_n(image + run.end, kLargestBlock, Scalar(0));
    matrix.run(kernels, run, {product.input, image, product.image});
    scaled.input = image;
    scaled.image = nullptr;
    apply(kernels, run.begin, run.end, scaled);
  }
}

std::unique_ptr<Form> createJacobiForm(bool blocks)
{
  return std::make_unique<JacobiForm>(blocks);
}

} // namespace sstepcg
