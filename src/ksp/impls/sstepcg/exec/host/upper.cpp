#include "upper.hpp"

#include "sliced.hpp"

namespace sstepcg {
namespace {

template <class T>
bool equal(const AlignedArray<T> &one, const AlignedArray<T> &other)
{
  return one.bytes() == other.bytes() && (!one.bytes() || !std::memcmp(one.data(), other.data(), one.bytes()));
}

// Writes entry(row, its place, k) for each entry k, in groups that zeros fill up
template <class T, class Entry>
void writeGroups(const Csr &triangle, const Ordering &order, const std::uint32_t *start, T *to, const Entry &entry)
{
  for (Index place = 0; place < triangle.rows; ++place) {
    const Index row = order.originalOf(place), first = triangle.start[row], length = triangle.length(row);
    T *const    own = to + Index{start[place]} * kGroupEntries;
    std::fill_n(to + Index{start[place + 1] - 1} * kGroupEntries, kGroupEntries, T(0));
    for (Index k = 0; k < length; ++k) own[k] = static_cast<T>(entry(row, place, first + k));
  }
}

} // namespace

bool UpperRows::suits(const Csr &triangle)
{
  Index entries = 0;
  for (Index row = 0; row < triangle.rows; ++row) entries += triangle.length(row);
  return !PetscDefined(USE_COMPLEX) && entries > kLongRow * triangle.rows && !SlicedMatrix::mostlyDiagonal(triangle);
}

bool UpperRows::layOut(const Csr &triangle, const Ordering &order)
{
  const auto pattern = std::make_shared<Pattern>();
  Index      groups = 0, least = 1, most = 0;

  *this         = {};
  pattern->rows = triangle.rows;
  pattern->start.allocate(triangle.rows + 1);
  for (Index place = 0; place < triangle.rows; ++place) {
    pattern->start[place] = static_cast<std::uint32_t>(groups);
    groups += std::max<Index>(1, (triangle.length(order.originalOf(place)) + kGroupEntries - 1) / kGroupEntries);
  }
  pattern->start[triangle.rows] = static_cast<std::uint32_t>(groups);
  pattern->last.allocateZeros(groups);
  for (Index place = 1; place <= triangle.rows; ++place) pattern->last[pattern->start[place] - 1] = 1;

  const auto write = [&](auto &distances) {
    distances.allocate(groups * kGroupEntries);
    writeGroups(triangle, order, pattern->start.data(), distances.data(), [&](Index, Index place, Index k) {
      const Index distance = order.positionOf(triangle.column[k]) - place;
      least                = std::min(least, distance);
      most                 = std::max(most, distance);
      return distance;
    });
  };
  write(pattern->near);
  if (least < 1) return false;
  if (most > std::numeric_limits<std::uint16_t>::max()) {
    pattern->near = {};
    write(pattern->far);
  }
  values_.allocate(groups * kGroupEntries);
  pattern_ = pattern;
  return true;
}

void UpperRows::fill(const ScaledTriangle &triangle, const Ordering &order)
{
  values_.widen();
  triangle.withValues([&](const auto &value) {
    writeGroups(triangle.entries, order, pattern_->start.data(), values_.data(),
                [value](Index row, Index, Index k) { return value(row, k); });
  });
}

bool UpperRows::sharePattern(const UpperRows &other)
{
  if (empty() || other.empty()) return false;
  if (const Pattern &theirs = *other.pattern_; std::exchange(compared_, other.pattern_).lock() != other.pattern_)
    if (equal(pattern_->start, theirs.start) && equal(pattern_->near, theirs.near) && equal(pattern_->far, theirs.far))
      pattern_ = other.pattern_;
  return pattern_ == other.pattern_;
}

Index UpperRows::lastColumn(Index begin, Index end) const
{
  const Pattern &pattern = *pattern_;
  Index          last    = 0;
  for (Index row = begin; row < std::min(end, pattern.rows); ++row)
    for (Index k = Index{pattern.start[row]} * kGroupEntries; k < Index{pattern.start[row + 1]} * kGroupEntries; ++k)
      last = std::max(last, row + (pattern.far.data() ? Index{pattern.far[k]} : Index{pattern.near[k]}));
  return last;
}

UpperView UpperRows::view() const
{
  return {{pattern_->rows, pattern_->start.data(), pattern_->near.data(), pattern_->far.data(), values_.view()}, pattern_->last.data()};
}

std::size_t UpperRows::bytes() const
{
  return empty() ? 0
                 : (pattern_->start.bytes() + pattern_->last.bytes() + pattern_->near.bytes() + pattern_->far.bytes()) /
                           std::max(1L, pattern_.use_count()) +
                       values_.bytes();
}

} // namespace sstepcg
