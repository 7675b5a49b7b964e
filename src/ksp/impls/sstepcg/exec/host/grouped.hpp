// Sparse rows for sweeps that must take them one at a time. Entries come in groups of four: so a row has no odd end, and no sum waits for another.
#pragma once

#include "describe/csr.hpp"
#include "values.hpp"

#include <vector>

namespace sstepcg {

class GroupedRows {
public:
  // First every row's length in turn, then allocate(), and then the entries of each row
  void setRows(Index rows) { start_.allocateZeros((view_.rows = rows) + 1); }
  void setLength(Index row, Index length)
  {
    start_[row + 1] = start_[row] + static_cast<std::uint32_t>(roundUp(length, kGroupEntries) / kGroupEntries);
  }

  void allocate(Index columns)
  {
    const Index entries = Index{start_[view_.rows]} * kGroupEntries;
    if (columns - 1 > std::numeric_limits<std::uint16_t>::max()) far_.allocate(entries);
    else near_.allocate(entries);
    values_.allocate(entries);
    view_ = {view_.rows, start_.data(), near_.data(), far_.data(), values_.view()};
  }

  // entry(k) gives the column and the value of the row's entry k. The padding lies in the column `spare`.
  template <class Entry>
  void fill(Index row, Index length, Index spare, const Entry &entry)
  {
    const Index   first  = Index{start_[row]} * kGroupEntries;
    Scalar *const values = values_.data() + first;
    const auto    write  = [&](auto *columns) {
      using Column = std::decay_t<decltype(*columns)>;
      std::fill_n(columns + roundUp(length, kGroupEntries) - kGroupEntries, kGroupEntries, static_cast<Column>(spare));
      std::fill_n(values + roundUp(length, kGroupEntries) - kGroupEntries, kGroupEntries, Scalar(0));
      for (Index k = 0; k < length; ++k) {
        const auto [column, value] = entry(k);
        columns[k]                 = static_cast<Column>(column);
        values[k]                  = value;
      }
    };
    if (length && far_.data()) write(far_.data() + first);
    else if (length) write(near_.data() + first);
  }

  // All that, for those rows of a matrix, none of which is empty
  void copy(const Csr &matrix, const std::vector<std::int32_t> &rows)
  {
    const auto count = static_cast<Index>(rows.size());
    setRows(count);
    for (Index k = 0; k < count; ++k) setLength(k, matrix.length(rows[k]));
    allocate(matrix.columns);
    for (Index k = 0; k < count; ++k) {
      const Index first = matrix.start[rows[k]];
      fill(k, matrix.length(rows[k]), matrix.column[first],
           [&](Index j) { return std::pair(matrix.column[first + j], matrix.value[first + j]); });
    }
  }

  void narrow()
  {
    values_.narrow();
    view_.values = values_.view();
  }

  const GroupedView &view() const { return view_; }
  std::size_t        bytes() const { return start_.bytes() + near_.bytes() + far_.bytes() + values_.bytes(); }

private:
  AlignedArray<std::uint32_t> start_, far_;
  AlignedArray<std::uint16_t> near_;
  Values                      values_;
  GroupedView                 view_{};
};

} // namespace sstepcg
