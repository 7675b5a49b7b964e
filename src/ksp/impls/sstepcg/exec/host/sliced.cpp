#include "sliced.hpp"

#include <limits>

namespace sstepcg {
namespace {

using Offsets = std::vector<std::int32_t>;

// Consecutive slices have their values in this many parts of the array, in turn, unless they are few enough to stay in cache.
constexpr int   kStreams   = 4;
constexpr Index kFewSlices = 1024;
// A band must take no more than this share of what the slices would.
constexpr Real kMostHalved = 0.75;
// More diagonals than this are more streams than a processor fetches well, and their mirror images leave its own caches.
constexpr Index kMostDiagonals = 8;

// A matrix shares the cache with others and with the vectors, and does not stay there if it takes more than one part in this many.
constexpr Index kCacheParts = 3;

// The rows of one slice
struct Span {
  Index first, end, height;

  Span(const Csr &matrix, Index from, Index rows) : first(from), end(std::min<Index>(from + rows, matrix.rows)), height(rows) {}
};

Index longestRow(const Csr &matrix, const Ordering &rows, const Span &span)
{
  PetscInt longest = 0;
  for (Index row = span.first; row < span.end; ++row) longest = std::max(longest, matrix.length(rows.originalOf(row)));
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

// Whether each row has that length, and is the one before it moved by a column, as most of a grid's are. The rows may be stored in
// descending order, as those of PETSc's upper factors are.
bool repeats(const Csr &matrix, const Span &span, Index length)
{
  const PetscInt first = matrix.start[span.first], stride = span.end - span.first > 1 ? matrix.start[span.first + 1] - first : 0;
  PetscInt       difference = 0;
  for (Index row = span.first; row < span.end; ++row)
    difference |= (matrix.length(row) != length) | (matrix.start[row] != first + (row - span.first) * stride);
  if (difference || !stride) return false;
  const PetscInt *column = matrix.column + std::min(first, matrix.start[span.end - 1]), step = std::abs(stride), move = stride / step;
  for (Index k = 0, count = (span.end - span.first - 2) * step + length; k < count; ++k) difference |= column[k + step] - column[k] - move;
  return !difference;
}

// Finds the diagonals of a slice, starting from those of an earlier one, and says whether they will do.
// They must stay inside the vector, and be few: 8 bytes for each slot's value against CSR's 12 for an entry.
bool findDiagonals(const Csr &matrix, const Span &span, Index longest, Index readable, Offsets &diagonals, bool *changed)
{
  const auto few = [&] { return 2 * static_cast<Index>(diagonals.size()) <= 3 * longest + 1; };
  const auto fit = [&] {
    bool covered =
        few() && !diagonals.empty() && span.first + diagonals.front() >= 0 && span.first + diagonals.back() + span.height <= readable;
    if (covered && repeats(matrix, span, static_cast<Index>(diagonals.size()))) return covers(diagonals, matrix, span.first);
    for (Index row = span.first; covered && row < span.end; ++row) covered = covers(diagonals, matrix, row);
    return covered;
  };
  if (fit()) return true;

  *changed = true;
  diagonals.clear();
  for (Index row = span.first; row < span.end && few(); ++row) {
    if (covers(diagonals, matrix, row)) continue;
    const auto known = static_cast<Index>(diagonals.size());
    forEachEntry(matrix, row, [&](PetscInt column, const Scalar &) { diagonals.push_back(static_cast<std::int32_t>(column - row)); });
    if (!std::is_sorted(diagonals.begin() + known, diagonals.end())) { // which PETSc's product tolerates
      diagonals.clear();
      return false;
    }
    std::inplace_merge(diagonals.begin(), diagonals.begin() + known, diagonals.end());
    diagonals.erase(std::unique(diagonals.begin(), diagonals.end()), diagonals.end());
  }
  return fit();
}

} // namespace

bool Slices::mostlyDiagonal(const Csr &matrix)
{
  constexpr Index kSamples = 61; // a prime, so as not to fall into step with a grid
  const Index     slices   = roundUp(matrix.rows, kSliceRows) / kSliceRows;
  Offsets         diagonals;
  Index           balance = 0;
  bool            changed;

  for (Index sample = 0; slices && sample < kSamples; ++sample) {
    const Span  span(matrix, sample * slices / kSamples * kSliceRows, kSliceRows);
    const Index longest = longestRow(matrix, {}, span);
    balance += findDiagonals(matrix, span, longest, roundUp(matrix.columns, kSliceRows), diagonals, &changed) ? longest : -longest;
  }
  return balance >= 0;
}

bool Slices::canHold(const Csr &matrix)
{
  constexpr Index kMostEntries = std::numeric_limits<std::int32_t>::max(), kLongest = std::numeric_limits<std::uint16_t>::max() / 2;
  Index           longest = 0, entries = 0;
  for (Index row = 0; row < matrix.rows; ++row) {
    longest = std::max<Index>(longest, matrix.length(row));
    entries += matrix.length(row);
  }
  return longest <= kLongest && std::max(matrix.rows, matrix.columns) < kMostEntries - kSliceRows &&
         std::min(Index{matrix.rows} * longest, entries * kSliceRows) <= 2 * kMostEntries;
}

// A row shorter than the slice is padded with zeros in a column that the slice reads anyway.
void Slices::appendGathered(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index first, Slice &slice)
{
  const Span                span(matrix, first, kSliceRows);
  const Index               count = Index{kSliceRows} * slice.slots;
  std::int32_t              least = std::numeric_limits<std::int32_t>::max(), most = 0;
  const std::int32_t *const position = columns.natural() ? nullptr : columns.position.data();

  fetchAhead(matrix, matrix.column, rows, first, kSliceRows);
  if (static_cast<Index>(work_.size()) < count) work_.resize(count);
  std::int32_t *const work = work_.data();
  std::fill_n(work, count, -1);
  for (Index row = first; row < span.end; ++row) {
    std::int32_t *place = work + (row - first) - kSliceRows;
    forEachEntry(matrix, rows.originalOf(row), [&](PetscInt column, const Scalar &) {
      const std::int32_t at = *(place += kSliceRows) = position ? position[column] : static_cast<std::int32_t>(column);
      least                                          = std::min(least, at);
      most                                           = std::max(most, at);
    });
  }

  const auto base = slice.base = least;
  slice.indices                = static_cast<std::uint32_t>(indices_.size());
  slice.kind                   = most - base <= std::numeric_limits<std::uint16_t>::max() ? Slice::kNear : Slice::kFar;
  indices_.resize(indices_.size() + (slice.kind == Slice::kNear ? count / 2 : count));
  std::int32_t *const offsets = indices_.data() + slice.indices;
  for (Index k = 0; slice.kind == Slice::kFar && k < count; ++k) offsets[k] = std::max(work[k] - base, 0);
  for (Index k = 0; slice.kind == Slice::kNear && k < count; k += kSliceRows) {
    std::uint16_t near[kSliceRows];
    for (Index lane = 0; lane < kSliceRows; ++lane) near[lane] = static_cast<std::uint16_t>(std::max(work[k + lane] - base, 0));
    std::memcpy(offsets + k / 2, near, sizeof near);
  }
}

void Slices::analyse(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index readable)
{
  const bool    structured = rows.natural() && columns.natural() && mostlyDiagonal(matrix);
  Offsets       diagonals;
  std::uint32_t stored  = 0; // where `diagonals` stands in indices_, unless it has changed
  bool          changed = true;

  slices_.assign(roundUp(matrix.rows, kSliceRows) / kSliceRows, Slice{0, 0, 0, 0, Slice::kDiagonal});
  indices_.clear();
  Index entries = 0;
  for (Index row = 0; !structured && row < matrix.rows; ++row) entries += matrix.length(row);
  indices_.reserve(entries / 3 * 2); // for indices of 16 bits, and some padding
  for (Index first = 0; first < matrix.rows; first += kSliceRows) {
    Slice      &slice = slices_[first / kSliceRows];
    const Span  span(matrix, first, kSliceRows);
    const Index longest = longestRow(matrix, rows, span);

    if (!longest) continue;
    if (structured && findDiagonals(matrix, span, longest, readable, diagonals, &changed)) {
      if (std::exchange(changed, false)) {
        stored = static_cast<std::uint32_t>(indices_.size());
        indices_.insert(indices_.end(), diagonals.begin(), diagonals.end());
      }
      slice.base    = static_cast<std::int32_t>(first);
      slice.indices = stored;
      slice.slots   = static_cast<std::uint16_t>(diagonals.size());
    } else {
      slice.slots = static_cast<std::uint16_t>(longest);
      appendGathered(matrix, rows, columns, first, slice);
    }
  }
  placeValues(true);
}

// A processor fetches several streams faster than one, and ascending ones faster than descending.
void Slices::placeValues(bool diagonals, int direction)
{
  const int streams = slices() > kFewSlices ? kStreams : 1;
  slots_            = 0;
  for (int stream = 0; stream < streams; ++stream)
    for (Index index = stream; index < slices(); index += streams) {
      Slice     &slice = slices_[direction > 0 ? index : slices() - 1 - index];
      const bool own   = diagonals || slice.kind != Slice::kDiagonal;
      slice.values     = own ? static_cast<std::uint32_t>(std::exchange(slots_, slots_ + slice.slots)) : 0;
    }
}

// The middle of the outermost cluster of diagonals, in the fullest diagonal slice
Index Slices::period() const
{
  const auto fullness = [](const Slice &slice) { return slice.kind == Slice::kDiagonal ? slice.slots : 0; };
  const auto fullest =
      std::max_element(slices_.begin(), slices_.end(), [&](const Slice &a, const Slice &b) { return fullness(a) < fullness(b); });
  if (fullest == slices_.end() || !fullness(*fullest)) return 0;

  const std::int32_t *begin = indices_.data() + fullest->indices, *end = begin + fullest->slots;
  const Index         outermost = end[-1];
  return outermost > 0 ? (*std::upper_bound(begin, end, outermost / 2) + outermost) / 2 : 0;
}

void SlicedMatrix::layOut(const Csr &matrix, const Ordering &ordering, int direction)
{
  analyse(matrix, ordering, ordering, roundUpToSlices(matrix.columns));
  placeValues(true, direction);
  values_.allocate(valueCount());
}

void SlicedMatrix::build(const Csr &matrix, const Ordering &rows, const Ordering &columns)
{
  analyse(matrix, rows, columns, roundUpToSlices(matrix.columns));
  values_.allocate(valueCount());
  fill(matrix, rows, 0, matrix.rows);
}

void SlicedMatrix::fill(const Csr &matrix, const Ordering &rows, Index begin, Index end)
{
  fill(matrix, rows, begin, end, [from = matrix.value](Index, Index k) { return from[k]; });
}

void SlicedMatrix::narrow()
{
  values_.narrow();
  band_.values().narrow();
}

void SlicedMatrix::widen()
{
  values_.widen();
  band_.values().widen();
}

SlicedView SlicedMatrix::view(bool soonAgain) const
{
  const bool passing = !soonAgain && bypassPays() && kCacheParts * static_cast<Index>(bytes()) > cacheShare();
  return {slices_.data(), values_.view(), indices_.data(), band_.values().view(), places_.data(), passing};
}

bool SlicedMatrix::keepUpperHalf(const Csr &matrix)
{
  Offsets           distances{0};
  std::vector<bool> isOffset(indices_.size());
  Index             slots = 0;

  for (const Slice &slice : slices_) {
    if (slice.kind != Slice::kDiagonal || !slice.slots) continue;
    slots += slice.slots;
    for (Index k = slice.indices; k < Index{slice.indices} + slice.slots && !isOffset[k]; ++k) {
      isOffset[k] = true;
      distances.push_back(std::abs(indices_[k]));
    }
  }
  std::sort(distances.begin(), distances.end());
  distances.erase(std::unique(distances.begin(), distances.end()), distances.end());
  const auto diagonals = static_cast<Index>(distances.size());
  if (diagonals > kMostDiagonals || !(static_cast<Real>(diagonals * slices()) < kMostHalved * static_cast<Real>(slots)) ||
      !Band::canHold(matrix.rows, diagonals))
    return false;

  band_.layOut(matrix.rows, std::move(distances));
  places_.resize(indices_.size());
  for (std::size_t k = 0; k < places_.size(); ++k) places_[k] = isOffset[k] ? band_.placeOf(indices_[k]) : 0;
  placeValues(false);
  values_.allocate(valueCount());
  return refill(matrix, {});
}

// The mirror images of a Hermitian matrix would need conjugating.
void SlicedMatrix::buildSymmetric(const Csr &matrix, const Ordering &rows, const Ordering &columns, Index cacheBytes)
{
  analyse(matrix, rows, columns, roundUpToSlices(matrix.columns));
  if (!PetscDefined(USE_COMPLEX) && matrix.rows == matrix.columns &&
      static_cast<Index>(patternBytes() + valueCount() * sizeof(Scalar)) > cacheBytes && keepUpperHalf(matrix))
    return;
  band_   = {};
  places_ = {};
  placeValues(true);
  values_.allocate(valueCount());
  fill(matrix, rows, 0, matrix.rows);
}

bool SlicedMatrix::refill(const Csr &matrix, const Ordering &rows)
{
  widen();
  if (!upperHalfOnly()) {
    fill(matrix, rows, 0, matrix.rows);
    return true;
  }
  std::vector<Scalar> slots;
  for (Index first = 0; first < matrix.rows; first += kSliceRows) {
    const Slice slice = slices_[first / kSliceRows];
    if (slice.kind != Slice::kDiagonal) {
      fill(matrix, rows, first, first + 1);
      band_.writeRows(first, matrix);
      continue;
    }
    slots.resize(std::max(slots.size(), std::size_t{slice.slots} * kSliceRows));
    forEachValue(matrix, rows, first, first + 1,
                 [to = slots.data(), from = matrix.value](Index place, Index, Index k) { to[place] = k < 0 ? Scalar(0) : from[k]; });
    if (!band_.writeSlots(first, slice.slots, indices_.data() + slice.indices, places_.data() + slice.indices, slots.data())) return false;
  }
  return true;
}

} // namespace sstepcg
