#include "local.hpp"

#include <numeric>

namespace sstepcg {
namespace {

// The rows between a product and its scaling, which stay in the first-level cache: a multiple of any blocks and slices lies below it.
constexpr Index kRunRows = 512;

} // namespace

// Fails unless the matrix is symmetric, and suits that format
bool LocalMatrix::copyUpper(const Csr &matrix, const Ordering &order)
{
  std::vector<PetscInt> end, begin;
  Csr                   lower = matrix, upper = matrix;

  if (!splitRows(matrix, end, begin)) return false;
  lower.end   = end.data();
  upper.start = begin.data();
  if (!UpperRows::suits(upper)) return false;
  diagonal_.allocate(matrix.rows);
  for (Index row = 0; row < matrix.rows; ++row) diagonal_[row] = PetscAbsScalar(matrix.value[end[row]]);
  const auto alike = [value = matrix.value, size = diagonal_.data(), tolerance = asymmetry_](Index row, Index k, Index column, Index j) {
    return mirrors(value[k], value[j], PetscRealPart(size[row]), PetscRealPart(size[column]), tolerance);
  };
  if (!areMirrorImages(lower, upper, alike) || (upper_.empty() && !upper_.layOut(upper, order))) return false;
  upper_.fill({upper}, order);
  for (Index row = 0; row < matrix.rows; ++row) diagonal_[row] = matrix.value[end[order.originalOf(row)]];
  return true;
}

void LocalMatrix::build(Executor &executor, const Csr &matrix, const Ordering &order, Index cacheBytes, const SeriesPlan &plan)
{
  const int size = matrix.rows == matrix.columns ? BlockMatrix::blockSizeOf(matrix) : 1;

  *this      = {};
  rows_      = roundUpToSlices(matrix.rows);
  asymmetry_ = plan.asymmetry;
  if (size > 1 && blocks_.layOut(matrix, size, true, order, order) && !blocks_.fillUpper(matrix, order, asymmetry_)) blocks_ = {};
  if (blocks_.size()) executor.allocate(mirrored_, Index{matrix.rows} / size * kBlockLanes * plan.depth);
  else if (plan.swept && copyUpper(matrix, order)) executor.allocate(mirrored_, rows_ * plan.depth);
  else {
    diagonal_ = {};
    slices_.buildSymmetric(matrix, order, order, cacheBytes);
  }
}

bool LocalMatrix::refill(const Csr &matrix, const Ordering &rows)
{
  if (!upper_.empty()) return copyUpper(matrix, rows);
  return blocks_.size() ? blocks_.fillUpper(matrix, rows, asymmetry_) : slices_.refill(matrix, rows);
}

void LocalMatrix::narrow()
{
  slices_.narrow();
  blocks_.narrow();
  upper_.narrow();
}

Index LocalMatrix::granule() const
{
  return std::lcm<Index>(kSliceRows, std::max(blocks_.size(), 1));
}

void LocalMatrix::multiply(const SparseKernels &kernels, Index begin, Index end, FusedSpmv product, const HostDiagonal *scaling, int stream,
                           bool soonAgain) const
{
  const bool byBlocks = scaling && scaling->size > 1 && product.next;

  product.scaling = scaling && !byBlocks ? scaling->values() : nullptr;
  if (!inOrder() && !byBlocks) return kernels.multiply(begin, end, slices_.view(soonAgain), product);

  const Index        unit = std::max<Index>(1, std::lcm<Index>(granule(), byBlocks ? scaling->size : 1)), length = kRunRows / unit * unit;
  const Index        breadth = kernels.breadth;
  alignas(64) Scalar work[2][kRunRows * kMaxBreadth];
  for (Index first = begin, last; first < end; first = last) {
    last                = std::min(end, first + length);
    Scalar *const image = product.image ? product.image : work[0] - first * breadth, *const scaled = work[1] - first * breadth;
    if (!inOrder()) kernels.multiply(first, last, slices_.view(soonAgain), {product.input, image});
    else if (!upper_.empty()) {
      const UpperView view = upper_.view();
      const Index     stop = std::clamp(view.rows, first, last);
      kernels.rows.multiply(first, stop, view, diagonal_.data(), product.input, mirrored_.data() + stream * rows_ * breadth, image);
      clearRows(kernels, image, stop, last);
    } else {
      const BlockView view = blocks_.view();
      kernels.blocks.multiplyUpper(first, last, view, product.input, mirrored_.data() + stream * view.nodes * kBlockLanes * breadth, image);
      clearRows(kernels, image, std::clamp(view.nodes * view.size, first, last), last);
    }
    if (!product.next) continue;
    FusedSpmv rest = product;
    rest.input     = byBlocks ? scaled : image;
    rest.image     = nullptr;
    if (byBlocks) scaling->multiply(first, last, image, scaled);
    kernels.combine(first, last, rest);
  }
}

Index LocalMatrix::lastColumn(Index begin, Index end) const
{
  if (blocks_.size()) return blocks_.lastColumn(begin, end);
  if (!upper_.empty()) return upper_.lastColumn(begin, end);
  Index last = 0;
  for (Index row = begin; row < end; row += kSliceRows)
    slices_.forEachColumn(row / kSliceRows, [&](Index column) { last = std::max(last, column); });
  return last;
}

std::string LocalMatrix::describe() const
{
  const std::string size = std::to_string(blocks_.size());
  if (blocks_.size()) return "in blocks of " + size + " by " + size + ", by its upper half";
  if (!upper_.empty()) return "in rows, by its upper half";
  return slices_.upperHalfOnly() ? "in slices, by its upper half" : "in slices";
}

} // namespace sstepcg
