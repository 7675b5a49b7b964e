#include "blocks.hpp"

#include <cstring>

namespace sstepcg {
namespace {

// Whether the rows of a block have the same columns, which are whole blocks in ascending order
template <class Size>
bool inBlocks(const Csr &matrix, Index first, Size size)
{
  const PetscInt  length = matrix.length(first);
  const PetscInt *column = matrix.column + matrix.start[first];
  Index           wrong  = length % size;
  for (Index row = first + 1; row < first + size && !wrong; ++row)
    wrong = matrix.length(row) != length || std::memcmp(column, matrix.column + matrix.start[row], length * sizeof(PetscInt)) != 0;
  for (PetscInt k = 0; k < length && !wrong; k += size) {
    wrong = column[k] % size | (k && column[k] <= column[k - 1]);
    for (int c = 1; c < size; ++c) wrong |= column[k + c] - column[k] - c;
  }
  return !wrong && length / size <= std::numeric_limits<std::uint16_t>::max();
}

bool keepsBlocks(const Ordering &ordering, int size)
{
  for (std::size_t row = 0; row < ordering.original.size(); row += size)
    for (int k = 0; k < size; ++k)
      if (ordering.original[row + k] != ordering.original[row] + k || ordering.original[row] % size) return false;
  return true;
}

} // namespace

// A larger block is several of these, which its kernel multiplies as fast.
int BlockMatrix::blockSizeOf(const Csr &matrix)
{
  constexpr Index kSamples = 31;
  if (PetscDefined(USE_COMPLEX) || !matrix.entries()) return 1;
  for (const int size : {kBlockLanes, 3, 2}) {
    bool fits = matrix.rows % size == 0 && matrix.columns % size == 0;
    for (Index sample = 0; fits && sample < kSamples; ++sample)
      fits = inBlocks(matrix, sample * (matrix.rows / size) / kSamples * size, size);
    if (fits) return size;
  }
  return 1;
}

// A row's diagonal block comes first in the upper half.
bool BlockMatrix::layOut(const Csr &matrix, int size, bool upper, const Ordering &rows, const Ordering &columns)
{
  const Index nodes = matrix.rows / size;
  Index       all   = 0;
  bool        fits  = true;

  *this = {};
  for (Index node = 0; node < nodes; ++node) all += matrix.length(node * size) / size;
  if (!keepsBlocks(rows, size) || !keepsBlocks(columns, size) || all * size > std::numeric_limits<std::int32_t>::max()) return false;
  const Index blocks = upper ? (all + nodes) / 2 : all;
  start_.allocate(nodes + 1);
  column_.allocate(blocks);
  source_.allocate(blocks);
  withSize(size, [&](auto n) {
    std::int32_t next = start_[0] = 0;
    for (Index node = 0; node < nodes && fits; start_[++node] = next) {
      const Index row = rows.originalOf(node * n());
      fits            = inBlocks(matrix, row, n);
      for (Index place = 0; fits && place * n() < matrix.length(row); ++place) {
        const auto column = static_cast<std::int32_t>(columns.positionOf(matrix.column[matrix.start[row] + place * n()]) / n());
        if (upper && column < node) continue;
        fits = next < blocks;
        if (!fits) break;
        column_[next] = column;
        source_[next] = static_cast<std::uint16_t>(place);
        if (upper && column == node) {
          std::swap(column_[next], column_[start_[node]]);
          std::swap(source_[next], source_[start_[node]]);
        }
        ++next;
      }
      fits = fits && (!upper || (next > start_[node] && column_[start_[node]] == node));
    }
    fits = fits && next == blocks && (!upper || 2 * blocks == all + nodes);
  });
  if (!fits) *this = {};
  if (!fits) return false;
  values_.allocate(blocks * size * size);
  size_  = size;
  nodes_ = nodes;
  return true;
}

void BlockMatrix::fill(const Csr &matrix, const Ordering &rows)
{
  fill(matrix, rows, 0, nodes_, [from = matrix.value](Index, Index k) { return from[k]; });
}

// A block below the diagonal is compared with the copy of its mirror image, which was made a little earlier. There are as many of each.
bool BlockMatrix::fillUpper(const Csr &matrix, const Ordering &order, Real tolerance)
{
  std::vector<Real> diagonal(matrix.rows);
  bool              equal = true;

  withSize(size_, [&](auto n) {
    for (Index node = 0; node < nodes_ && equal; ++node) {
      const PetscInt *const start = matrix.start + order.originalOf(node * n());
      fill(matrix, order, node, node + 1, [from = matrix.value](Index, Index k) { return from[k]; });
      for (Index r = 0; r < n(); ++r) diagonal[node * n() + r] = PetscAbsScalar(values_[(start_[node] * n() + r) * n() + r]);
      for (Index k = 0; k < matrix.length(start - matrix.start); k += n()) {
        const Index other = order.positionOf(matrix.column[start[0] + k]) / n();
        if (other >= node) continue;
        const Index block = std::find(&column_[start_[other]], &column_[start_[other + 1]], node) - column_.data();
        equal &= block < start_[other + 1];
        if (!equal) break;
        for (Index r = 0; r < n(); ++r)
          for (Index c = 0; c < n(); ++c)
            equal &= mirrors(matrix.value[start[r] + k + c], values_[(block * n() + c) * n() + r], diagonal[node * n() + r],
                             diagonal[other * n() + c], tolerance);
      }
    }
  });
  return equal;
}

Index BlockMatrix::lastColumn(Index begin, Index end) const
{
  const std::int32_t *first = column_.data() + start_[std::min(nodes_, begin / size_)],
                     *last  = column_.data() + start_[std::min(nodes_, end / size_)];
  return first == last ? 0 : (Index{*std::max_element(first, last)} + 1) * size_ - 1;
}

} // namespace sstepcg
