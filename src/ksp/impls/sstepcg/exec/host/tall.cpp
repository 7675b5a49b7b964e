#include "tall.hpp"

#include <limits>

namespace sstepcg {

// A slice's rows take turns, so that a sum need not wait for the one before it.
void TallMatrix::List::build(const Csr &matrix, const Ordering &rows, const Ordering &columnOrder)
{
  columns = matrix.columns;
  start.clear();
  if (!matrix.entries()) return;
  start.reserve(roundUpToSlices(matrix.rows) / kSliceRows + 1);
  row.allocate(matrix.entries() + 1);
  column.allocate(matrix.entries() + 1);
  values.allocate(matrix.entries() + 1);

  PetscInt next = 0;
  for (Index first = 0; first < matrix.rows; first += kSliceRows) {
    PetscInt from[kSliceRows] = {}, length[kSliceRows] = {};
    for (Index lane = 0; lane < std::min<Index>(kSliceRows, matrix.rows - first); ++lane) {
      length[lane] = matrix.length(rows.originalOf(first + lane));
      from[lane]   = matrix.start[rows.originalOf(first + lane)];
    }
    start.push_back(next);
    for (PetscInt slot = 0, slots = *std::max_element(length, length + kSliceRows); slot < slots; ++slot)
      for (Index lane = 0; lane < kSliceRows; ++lane) { // without a branch: an absent entry is written, and then overwritten
        const PetscInt present = slot < length[lane], k = present * (from[lane] + slot);
        row[next]    = static_cast<std::uint8_t>(first + lane);
        column[next] = static_cast<std::uint32_t>(columnOrder.positionOf(matrix.column[k]));
        values[next] = matrix.value[k];
        next += present;
      }
  }
  start.push_back(next);
  values[next] = 0;
}

// hypre's new values come with a new hierarchy, so its matrices are loaded once.
PetscErrorCode TallMatrix::load(const describe::Matrix &source, const Ordering &rowOrder, const Ordering &columnOrder, bool single,
                                bool *loaded)
{
  Rows rows;

  PetscFunctionBegin;
  if (built_ && !source.handle) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(source.open(Access::kWhole, rows));
  *loaded = *loaded && rows.complete && std::max(rows.local.columns, rows.halo.columns) <= std::numeric_limits<std::int32_t>::max();
  if (!std::exchange(built_, true)) PetscCall(halo_.setUp(rows, rowOrder, columnOrder, loaded));
  *loaded = *loaded && fitsInMemory([&] {
    copy(rows, rowOrder, columnOrder);
    if (!single) return;
    for (List *list : {&local_, &outside_}) list->values.narrow();
    blocks_.narrow();
  });
  PetscFunctionReturn(PETSC_SUCCESS);
}

void TallMatrix::copy(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder)
{
  const Csr &local = rows.local;
  const int  size  = BlockMatrix::blockSizeOf(local);

  blocks_ = {};
  if (size > 1 && blocks_.layOut(local, size, false, rowOrder, columnOrder)) {
    blocks_.fill(local, rowOrder);
    executor_.allocate(sums_, Index{local.columns} / size * kBlockLanes);
  }
  local_.build(blocks_.size() ? Csr{0, local.columns} : local, rowOrder, columnOrder);
  outside_.build(rows.halo, rowOrder, halo_.ghostOrder());
}

PetscErrorCode TallMatrix::startProduct(const Scalar *in)
{
  PetscFunctionBegin;
  PetscCall(halo_.begin(in));
  PetscCall(halo_.end());
  PetscCall(halo_.flush());
  PetscCall(executor_.logFlops(2 * entries()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void TallMatrix::addProduct(Index begin, Index end, const Scalar *in, Scalar *sum) const
{
  const SparseKernels &kernels = executor_.kernels();

  if (blocks_.size()) kernels.blocks.add(begin, end, blocks_.view(), in, sum);
  kernels.addList(begin, end, local_.view(), in, sum);
  kernels.addList(begin, end, outside_.view(), halo_.ghosts(), sum);
}

void TallMatrix::startTransposed(Scalar *out)
{
  executor_.clear(local_.columns, out);
  executor_.clear(static_cast<Index>(sums_.bytes() / sizeof(Scalar)), sums_.data());
  executor_.clear(outside_.columns, halo_.ghosts());
}

void TallMatrix::addTransposed(Index begin, Index end, const Scalar *in, Scalar *out)
{
  const SparseKernels &kernels = executor_.kernels();

  if (blocks_.size()) kernels.blocks.addTransposed(begin, end, blocks_.view(), in, sums_.data());
  kernels.addListTransposed(begin, end, local_.view(), in, out);
  kernels.addListTransposed(begin, end, outside_.view(), in, halo_.ghosts());
}

PetscErrorCode TallMatrix::endTransposed(Scalar *out)
{
  PetscFunctionBegin;
  PetscCall(halo_.addToOwners(out, [&] {
    for (Index node = 0, size = blocks_.size(); size && node * size < local_.columns; ++node)
      std::copy_n(executor_.rowOf(sums_.data(), node * sumsApart(size, executor_.breadth())), size * executor_.breadth(),
                  executor_.rowOf(out, node * size));
  }));
  PetscCall(executor_.logFlops(2 * entries()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostTransfer::load(bool *loaded)
{
  PetscFunctionBegin;
  if (level_.restriction.handle != level_.interpolation.handle) restriction_ = &other_;
  PetscCall(interpolation_.load(level_.interpolation, ordering(), *coarser.ordering, space_.single, loaded));
  if (restriction_ == &other_) PetscCall(other_.load(level_.restriction, ordering(), *coarser.ordering, space_.single, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RowVisitor HostTransfer::beginRestriction(const Scalar *fine, Scalar *coarse)
{
  restriction_->startTransposed(coarse);
  return [this, fine, coarse](Index begin, Index end) { restriction_->addTransposed(begin, end, fine, coarse); };
}

PetscErrorCode HostTransfer::interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit)
{
  *visit = [this, fine, coarse](Index begin, Index end) { interpolation_.addProduct(begin, end, coarse, fine); };
  return interpolation_.startProduct(coarse);
}

} // namespace sstepcg
