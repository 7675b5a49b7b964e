#include "sliced.hpp"

#include <algorithm>
#include <limits>

namespace sstepcg {
namespace {

using Offsets = std::vector<std::int32_t>;

Index lanesAt(const Csr &matrix, Index first)
{
  return std::min<Index>(kSliceRows, matrix.rows - first);
}

Index longestRow(const Csr &matrix, const Ordering &rows, Index first)
{
  PetscInt longest = 0;
  for (Index lane = 0; lane < lanesAt(matrix, first); ++lane) longest = std::max(longest, matrix.length(rows.originalOf(first + lane)));
  return longest;
}

// Whether every entry of a row lies on one of the diagonals
bool covers(const Offsets &diagonals, const Csr &matrix, Index row)
{
  const PetscInt *column = matrix.column + matrix.start[row];
  const Index     length = matrix.length(row), count = static_cast<Index>(diagonals.size());
  if (length == count) {
    PetscInt difference = 0;
    for (Index k = 0; k < length; ++k) difference |= (column[k] - static_cast<PetscInt>(row)) ^ diagonals[k];
    return !difference;
  }
  Index k = 0;
  for (Index slot = 0; slot < count && k < length; ++slot) k += column[k] - row == diagonals[slot];
  return k == length;
}

// Finds the diagonals of a slice, starting from those of an earlier one, and says whether they will do.
// They must stay inside the vector, and be few: 8 bytes for each slot's value against CSR's 12 for an entry.
bool findDiagonals(const Csr &matrix, Index first, Index longest, Index readable, Offsets &diagonals, bool *changed)
{
  const Index end = first + lanesAt(matrix, first);
  const auto  few = [&] { return 2 * static_cast<Index>(diagonals.size()) <= 3 * longest; };
  const auto  fit = [&] {
    bool covered = few() && !diagonals.empty() && first + diagonals.front() >= 0 && first + diagonals.back() + kSliceRows <= readable;
    for (Index row = first; covered && row < end; ++row) covered = covers(diagonals, matrix, row);
    return covered;
  };
  if (fit()) return true;

  *changed = true;
  diagonals.clear();
  for (Index row = first; row < end && few(); ++row) {
    if (covers(diagonals, matrix, row)) continue;
    for (PetscInt k = matrix.start[row]; k < matrix.start[row + 1]; ++k)
      diagonals.push_back(static_cast<std::int32_t>(matrix.column[k] - row));
    std::sort(diagonals.begin(), diagonals.end());
    diagonals.erase(std::unique(diagonals.begin(), diagonals.end()), diagonals.end());
  }
  return fit(); // fails for a row whose columns are not sorted, which PETSc's product tolerates
}

} // namespace

bool SlicedMatrix::mostlyDiagonal(const Csr &matrix)
{
  constexpr Index kSamples = 61; // a prime, so as not to fall into step with a grid
  const Index     slices   = roundUpToSlices(matrix.rows) / kSliceRows;
  Offsets         diagonals;
  Index           balance = 0;
  bool            changed;

  for (Index sample = 0; slices && sample < kSamples; ++sample) {
    const Index first = sample * slices / kSamples * kSliceRows, longest = longestRow(matrix, {}, first);
    balance += findDiagonals(matrix, first, longest, roundUpToSlices(matrix.columns), diagonals, &changed) ? longest : -longest;
  }
  return balance >= 0;
}

// A row shorter than the slice is padded with zeros in a column that the slice reads anyway.
void SlicedMatrix::appendGathered(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index first, Slice &slice)
{
  constexpr std::int32_t kUnset = std::numeric_limits<std::int32_t>::min();
  const Index            count  = Index{kSliceRows} * slice.slots;
  std::int32_t           any = 0, reach = 0;

  slice.indices = static_cast<std::uint32_t>(indices_.size());
  indices_.resize(slice.indices + count, kUnset);
  std::int32_t *offsets = indices_.data() + slice.indices;
  for (Index lane = 0; lane < lanesAt(matrix, first); ++lane) {
    const Index row = rows.originalOf(first + lane);
    for (Index k = 0; k < matrix.length(row); ++k) {
      any                            = static_cast<std::int32_t>(columns.positionOf(matrix.column[matrix.start[row] + k]) - first);
      offsets[k * kSliceRows + lane] = any;
      reach                          = std::max(reach, std::abs(any));
    }
  }
  std::replace(offsets, offsets + count, kUnset, any);

  slice.kind = reach <= std::numeric_limits<std::int16_t>::max() ? Slice::kNear : Slice::kFar;
  if (slice.kind == Slice::kFar) return;
  for (Index k = 0; k < count; k += 2) {
    const std::int16_t pair[2] = {static_cast<std::int16_t>(offsets[k]), static_cast<std::int16_t>(offsets[k + 1])};
    std::memcpy(offsets + k / 2, pair, sizeof pair);
  }
  indices_.resize(slice.indices + count / 2);
}

PetscErrorCode SlicedMatrix::analyse(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index readable)
{
  Offsets       diagonals;
  std::uint32_t stored  = 0; // where `diagonals` stands in indices_, unless it has changed
  bool          changed = true;

  PetscFunctionBegin;
  slices_.assign(roundUpToSlices(matrix.rows) / kSliceRows, Slice{0, 0, 0, Slice::kDiagonal});
  indices_.clear();
  if (!rows.natural()) indices_.reserve(matrix.entries());
  slots_ = 0;
  for (Index first = 0; first < matrix.rows; first += kSliceRows) {
    Slice      &slice   = slices_[first / kSliceRows];
    const Index longest = longestRow(matrix, rows, first);
    if (!longest) continue;
    if (rows.natural() && columns.natural() && findDiagonals(matrix, first, longest, readable, diagonals, &changed)) {
      if (std::exchange(changed, false)) {
        stored = static_cast<std::uint32_t>(indices_.size());
        indices_.insert(indices_.end(), diagonals.begin(), diagonals.end());
      }
      slice.indices = stored;
      slice.slots   = static_cast<std::uint16_t>(diagonals.size());
    } else {
      slice.slots = static_cast<std::uint16_t>(longest);
      appendGathered(matrix, rows, columns, first, slice);
    }
    slice.values = slots_;
    slots_ += slice.slots;
  }
  indices_.shrink_to_fit();
  PetscCall(values_.allocate(slots_ * kSliceRows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void SlicedMatrix::fill(const Csr &matrix, const Ordering &rows)
{
  for (Index first = 0; first < matrix.rows; first += kSliceRows) {
    const Slice        &slice   = slices_[first / kSliceRows];
    const std::int32_t *offsets = indices_.data() + slice.indices;
    for (Index lane = 0; slice.slots && lane < kSliceRows; ++lane) {
      const bool      real   = first + lane < matrix.rows;
      const Index     row    = real ? rows.originalOf(first + lane) : 0;
      const Index     length = real ? matrix.length(row) : 0;
      const Scalar   *from   = matrix.value + matrix.start[row];
      const PetscInt *column = matrix.column + matrix.start[row];
      Scalar         *to     = values_.data() + slice.values * kSliceRows + lane;
      if (length == slice.slots) {
        for (Index slot = 0; slot < length; ++slot) to[slot * kSliceRows] = from[slot];
        continue;
      }
      for (Index slot = 0, k = 0; slot < slice.slots; ++slot) {
        const bool present    = k < length && (slice.kind != Slice::kDiagonal || column[k] - row == offsets[slot]);
        to[slot * kSliceRows] = present ? from[k++] : Scalar(0);
      }
    }
  }
}

// The middle of the outermost cluster of diagonals, in the fullest diagonal slice
Index SlicedMatrix::period() const
{
  const auto fullness = [](const Slice &slice) { return slice.kind == Slice::kDiagonal ? slice.slots : 0; };
  const auto fullest =
      std::max_element(slices_.begin(), slices_.end(), [&](const Slice &a, const Slice &b) { return fullness(a) < fullness(b); });
  if (fullest == slices_.end() || !fullness(*fullest)) return 0;

  const std::int32_t *begin = indices_.data() + fullest->indices, *end = begin + fullest->slots;
  const Index         outermost = end[-1];
  return outermost > 0 ? (*std::upper_bound(begin, end, outermost / 2) + outermost) / 2 : 0;
}

} // namespace sstepcg
