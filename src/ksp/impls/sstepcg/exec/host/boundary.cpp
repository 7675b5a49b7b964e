#include "boundary.hpp"

namespace sstepcg {

// The rows near a boundary lie apart, and are fetched this many ahead.
constexpr Index kAhead = 16;

Csr RowList::select(const Csr &matrix) const
{
  return {static_cast<PetscInt>(rows_.size()), matrix.columns, start_.data(), end_.data(), matrix.column, matrix.value};
}

void RowList::build(const Csr &matrix, std::vector<std::int32_t> rows, const Ordering &rowOrder, const Ordering &columnOrder)
{
  rows_ = std::move(rows);
  start_.resize(rows_.size());
  end_.resize(rows_.size());
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    start_[k] = matrix.start[rowOrder.originalOf(rows_[k])];
    end_[k]   = matrix.end[rowOrder.originalOf(rows_[k])];
  }
  slices_.build(select(matrix), {}, columnOrder);
}

void RowList::refill(const Csr &matrix)
{
  slices_.widen();
  slices_.fill(select(matrix), {}, 0, size());
}

void RowList::multiply(const SparseKernels &kernels, Index count, const FusedSpmv &product) const
{
  kernels.multiply(0, roundUpToSlices(count), slices_.view(), product);
}

void GhostColumns::build(Executor &executor, const Csr &halo, const Ordering &rowOrder, const Ordering &ghostOrder, int streams)
{
  std::vector<std::int32_t> rows;
  for (std::int32_t row = 0; row < halo.rows; ++row)
    if (halo.length(rowOrder.originalOf(row))) rows.push_back(row);
  list_.build(halo, std::move(rows), rowOrder, ghostOrder);
  executor.allocate(shares_, streams * roundUpToSlices(list_.size()));
}

void GhostColumns::formShare(const SparseKernels &kernels, const Scalar *ghosts, int stream) const
{
  list_.multiply(kernels, list_.size(), {ghosts, share(kernels, stream)});
}

void GhostColumns::addShare(const SparseKernels &kernels, Index begin, Index end, const FusedSpmv &product, const HostDiagonal *scaling,
                            int stream) const
{
  const std::int32_t *const row = rows().data(), *const last = row + list_.size();
  withBreadth(kernels.breadth, [&](auto zero) {
    using Row               = decltype(zero);
    const Row *const values = asRows<Row>(share(kernels, stream));
    Row *const image = asRows<Row>(product.image), *const next = asRows<Row>(product.next);
    for (Index k = std::lower_bound(row, last, begin) - row; row + k < last && row[k] < end; ++k) {
      if (image) image[row[k]] += values[k];
      if (next && scaling) scaling->addColumn<Row>(row[k], product.scale * values[k], next);
      else if (next) next[row[k]] += product.scale * values[k];
    }
  });
}

void BoundaryLayers::find(const Csr &local, const Ordering &order, const std::vector<std::int32_t> &sent,
                          const std::vector<std::int32_t> &reading, int blockSize, int layers)
{
  std::vector<std::uint8_t> seen(local.rows);
  const auto                visit = [&](Index row) {
    if (seen[row]) return;
    for (Index member = row - row % blockSize, end = member + blockSize; member < end; ++member) {
      seen[member] = true;
      rows_.push_back(static_cast<std::int32_t>(member));
    }
  };

  *this = {};
  for (const auto *list : {&sent, &reading}) std::for_each(list->begin(), list->end(), visit);
  for (Index begin = 0;; begin = ends_.rbegin()[0]) {
    std::sort(rows_.begin() + begin, rows_.end());
    ends_.push_back(static_cast<Index>(rows_.size()));
    if (static_cast<int>(ends_.size()) >= layers) return;
    for (Index k = begin; k < ends_.back(); ++k)
      forEachEntry(local, order.originalOf(rows_[k]), [&](PetscInt column, const Scalar &) { visit(order.positionOf(column)); });
  }
}

void BoundaryLayers::copy(Executor &executor, const Csr &local, const Ordering &order, int layers)
{
  rows_.resize(within(layers));
  list_.build(local, std::exchange(rows_, {}), order, order);
  executor.allocate(image_, roundUpToSlices(list_.size()));
}

void BoundaryLayers::multiply(const SparseKernels &kernels, int layers, const FusedSpmv &product, const HostDiagonal *scaling) const
{
  const std::int32_t *const rows      = list_.rows().data();
  const Index               count     = within(layers);
  const Scalar *const       vectors[] = {product.image, product.next, product.terms[0].vector, product.terms[1].vector};
  const Scalar *const       diagonal  = scaling && scaling->size == 1 ? scaling->values() : nullptr;

  list_.multiply(kernels, count, {product.input, image_.data()});
  withBreadth(kernels.breadth, [&](auto zero) {
    using Row              = decltype(zero);
    const Row *const image = asRows<Row>(image_.data());
    for (Index k = 0, place = 0; k < count; ++k) {
      const Index row = rows[k], later = rows[std::min(k + kAhead, count - 1)];
      for (const Scalar *vector : vectors)
        if (vector) __builtin_prefetch(asRows<Row>(vector) + later);
      if (diagonal) __builtin_prefetch(diagonal + later);
      if (product.image) asRows<Row>(product.image)[row] = image[k];
      if (!product.next) continue;
      Row sum = product.scale * (scaling ? scaling->rowTimes(row, &image[k - place]) : image[k]);
      for (const Term &term : product.terms)
        if (term.vector) sum += term.factor * asRows<Row>(term.vector)[row];
      asRows<Row>(product.next)[row] = sum;
      if (scaling && ++place == scaling->size) place = 0;
    }
  });
}

} // namespace sstepcg
