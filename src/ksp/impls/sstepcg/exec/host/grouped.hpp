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

  // entry(k) gives the column and the value of the row's entry k.
  template <class Entry>
  void fill(Index row, Index length, Index spare, const Entry &entry)
  {
    Group *const groups = groups_.data() + start_[row];
    for (int lane = 0; length && lane < kGroup; ++lane) groups[(length - 1) / kGroup].set(lane, {spare, 0});
    for (std::size_t k = 0; k < static_cast<std::size_t>(length); ++k) groups[k / kGroup].set(k % kGroup, entry(k));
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
      fill(k, matrix.length(rows[k]), matrix.column[first], [&](Index j) { return std::pair(matrix.column[first + j], matrix.value[first + j]); });
    }
  }

  // A row times x, in a sweep that ascends (1) or descends (-1)
  template <int Direction = 1>
  Scalar dot(Index row, const Scalar *x) const
  {
    Scalar          sums[kGroup] = {};
    for (const Group *group = groups_.data() + start_[row], *end = groups_.data() + start_[row + 1]; group != end; ++group) {
      __builtin_prefetch(reinterpret_cast<const char *>(group) + Direction * kAhead);
      for (int lane = 0; lane < kGroup; ++lane) sums[lane] += group->value[lane] * x[group->column[lane]];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
  }

  // sums += a row times a factor, by its columns
  void scatter(Index row, Scalar factor, Scalar *sums) const
  {
    for (const Group *group = groups_.data() + start_[row], *end = groups_.data() + start_[row + 1]; group != end; ++group) {
      __builtin_prefetch(reinterpret_cast<const char *>(group) + kAhead);
      for (int lane = 0; lane < kGroup; ++lane) sums[group->column[lane]] += group->value[lane] * factor;
    }
  }

  std::size_t bytes() const { return start_.bytes() + groups_.bytes(); }

private:
  static constexpr Index kAhead = 2048; // bytes

  struct Group {
    Scalar value[kGroup];
    Column column[kGroup];

    void set(std::size_t lane, const std::pair<Index, Scalar> &entry)
    {
      column[lane] = static_cast<Column>(entry.first);
      value[lane]  = entry.second;
    }
  };

  AlignedArray<std::int32_t> start_;
  AlignedArray<Group>        groups_;
};

} // namespace sstepcg
