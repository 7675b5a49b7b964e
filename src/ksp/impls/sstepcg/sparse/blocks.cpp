#include "blocks.hpp"

#include <cstring>

namespace sstepcg {
namespace {

// Whether the rows of a block have the same columns, which are whole blocks in ascending order
bool inBlocks(const Csr &matrix, Index first, int size)
{
  const PetscInt  length = matrix.length(first);
  const PetscInt *column = matrix.column + matrix.start[first];
  PetscInt        wrong  = length % size;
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

// The rows ascend, so each block's mirror image is the next that its column's row has not yet shown.
bool BlockMatrix::symmetric(const Csr &matrix, int size, Real tolerance)
{
  const Index           nodes = matrix.rows / size;
  std::vector<PetscInt> lower(nodes); // the entries of each row that have been matched
  std::vector<Real>     root(matrix.rows);

  for (Index first = 0; first < matrix.rows; first += size) {
    if (!inBlocks(matrix, first, size)) return false;
    const PetscInt *column = matrix.column + matrix.start[first], *end = column + matrix.length(first);
    const Index     diagonal = std::lower_bound(column, end, first) - column;
    if (column + diagonal == end || column[diagonal] != first) return false;
    for (int r = 0; r < size; ++r) root[first + r] = PetscSqrtReal(PetscAbsScalar(matrix.value[matrix.start[first + r] + diagonal + r]));
  }
  for (Index node = 0, first = 0; node < nodes; ++node, first += size) {
    const PetscInt *column = matrix.column + matrix.start[first];
    if (column[lower[node]] != first) return false;
    bool equal = true;
    for (PetscInt k = lower[node] + size; k < matrix.length(first); k += size) {
      const PetscInt other = column[k], mirror = std::exchange(lower[other / size], lower[other / size] + size);
      if (matrix.column[matrix.start[other] + mirror] != first) return false;
      for (int r = 0; r < size; ++r)
        for (int c = 0; c < size; ++c)
          equal &= PetscAbsScalar(matrix.value[matrix.start[first + r] + k + c] - matrix.value[matrix.start[other + c] + mirror + r]) <=
                   tolerance * root[first + r] * root[other + c];
    }
    if (!equal) return false;
  }
  return true;
}

// A row's diagonal block comes first in the upper half.
bool BlockMatrix::build(const Csr &matrix, int size, bool upper, const Ordering &rows, const Ordering &columns)
{
  *this = {};
  if (!keepsBlocks(rows, size) || !keepsBlocks(columns, size) || matrix.entries() / size > std::numeric_limits<std::int32_t>::max())
    return false;
  for (Index first = 0; !upper && first < matrix.rows; first += size) // which symmetric() has done for the others
    if (!inBlocks(matrix, first, size)) return false;

  const Index nodes = matrix.rows / size, all = matrix.entries() / (size * size), blocks = upper ? (all + nodes) / 2 : all;
  start_.allocate(nodes + 1);
  column_.allocate(blocks);
  source_.allocate(blocks);
  values_.allocate(blocks * size * size);
  std::int32_t next = start_[0] = 0;
  for (Index node = 0; node < nodes; start_[++node] = next) {
    const Index row = rows.originalOf(node * size);
    for (PetscInt k = 0, place = 0; k < matrix.length(row); k += size, ++place) {
      const auto column = static_cast<std::int32_t>(columns.positionOf(matrix.column[matrix.start[row] + k]) / size);
      if (upper && column < node) continue;
      column_[next] = column;
      source_[next] = static_cast<std::uint16_t>(place);
      if (upper && column == node) {
        std::swap(column_[next], column_[start_[node]]);
        std::swap(source_[next], source_[start_[node]]);
      }
      ++next;
    }
  }
  size_  = size;
  nodes_ = nodes;
  refill(matrix, rows);
  return true;
}

void BlockMatrix::refill(const Csr &matrix, const Ordering &rows)
{
  const auto copy = [&](auto size) {
    Scalar *to = values_.data();
    for (Index node = 0; node < nodes_; ++node) {
      const PetscInt *start = matrix.start + rows.originalOf(node * size());
      for (Index block = start_[node]; block < start_[node + 1]; ++block)
        for (int r = 0; r < size(); ++r, to += size())
          std::memcpy(to, matrix.value + start[r] + source_[block] * size(), size() * sizeof(Scalar));
    }
  };
  if (size_ == 2) copy(std::integral_constant<Index, 2>{});
  else if (size_ == 3) copy(std::integral_constant<Index, 3>{});
  else copy(std::integral_constant<Index, kBlockLanes>{});
}

Index BlockMatrix::lastColumn(Index begin, Index end) const
{
  const std::int32_t *first = column_.data() + start_[std::min(nodes_, begin / size_)],
                     *last  = column_.data() + start_[std::min(nodes_, end / size_)];
  return first == last ? 0 : (Index{*std::max_element(first, last)} + 1) * size_ - 1;
}

} // namespace sstepcg
