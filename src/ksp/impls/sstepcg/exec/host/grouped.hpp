// Sparse rows for sweeps that must take them one at a time. Entries come in groups of four, with their columns beside them: so a
// matrix is one stream, a row has no odd end, and no sum waits for another.
#pragma once

#include "describe/csr.hpp"

#include <vector>

namespace sstepcg {

template <class Column>
class GroupedRows {
public:
  static constexpr int kGroup = 4;

  // First every row's length, then allocate(), then the entries of each row in turn, padded with zeros in the column `spare`
  void setRows(Index rows) { start_.allocateZeros(rows + 1); }
  void setLength(Index row, Index length) { start_[row + 1] = start_[row] + static_cast<std::int32_t>((length + kGroup - 1) / kGroup); }
  void allocate() { groups_.allocate(start_[static_cast<Index>(start_.bytes() / sizeof(std::int32_t)) - 1]); }

  template <class Int>
  void fill(Index row, Index length, const Int *columns, const Scalar *values, Int spare)
  {
    for (Index g = start_[row], k = 0; g < start_[row + 1]; ++g)
      for (int lane = 0; lane < kGroup; ++lane, ++k) {
        groups_[g].column[lane] = static_cast<Column>(k < length ? columns[k] : spare);
        groups_[g].value[lane]  = k < length ? values[k] : Scalar(0);
      }
  }

  // All that, for those rows of a matrix, none of which is empty
  void copy(const Csr &matrix, const std::vector<std::int32_t> &rows)
  {
    const auto count = static_cast<Index>(rows.size());
    setRows(count);
    for (Index k = 0; k < count; ++k) setLength(k, matrix.length(rows[k]));
    allocate();
    for (Index k = 0; k < count; ++k) {
      const Index first = matrix.start[rows[k]];
      fill(k, matrix.length(rows[k]), matrix.column + first, matrix.value + first, matrix.column[first]);
    }
  }

  // A row times x, in a sweep that ascends (1) or descends (-1)
  template <int Direction = 1>
  Scalar dot(Index row, const Scalar *x) const
  {
    constexpr Index kAhead       = 2048; // bytes
    Scalar          sums[kGroup] = {};
    for (const Group *group = groups_.data() + start_[row], *end = groups_.data() + start_[row + 1]; group != end; ++group) {
      __builtin_prefetch(reinterpret_cast<const char *>(group) + Direction * kAhead);
      for (int lane = 0; lane < kGroup; ++lane) sums[lane] += group->value[lane] * x[group->column[lane]];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
  }

  std::size_t bytes() const { return start_.bytes() + groups_.bytes(); }

private:
  struct Group {
    Scalar value[kGroup];
    Column column[kGroup];
  };

  AlignedArray<std::int32_t> start_;
  AlignedArray<Group>        groups_;
};

} // namespace sstepcg
