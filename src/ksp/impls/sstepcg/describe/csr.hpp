// Sparse rows in compressed form.
#pragma once

#include "core/memory.hpp"

#include <vector>

namespace sstepcg {

// A view. With `end` apart from `start`, it can show a part of each row.
struct Csr {
  PetscInt        rows = 0, columns = 0;
  const PetscInt *start = nullptr, *end = nullptr, *column = nullptr;
  const Scalar   *value = nullptr;

  PetscInt length(Index row) const { return end[row] - start[row]; }
  PetscInt entries() const { return rows ? end[rows - 1] : 0; } // if the rows are whole
};

// What an assembly that sums in another order leaves between an entry and its mirror image
constexpr Real kAsymmetry = 4 * kEpsilon;
// The same for the long sums of a coarse matrix, or of an elimination
constexpr Real kGalerkinAsymmetry = 64 * kAsymmetry;

// Whether an entry's mirror image can stand for it, where their rows have diagonal entries of those sizes. The change must be lost in the
// rounding of both rows: a penalty in one of them excuses nothing in the other.
inline bool mirrors(Scalar entry, Scalar image, Real diagonal, Real otherDiagonal, Real tolerance)
{
  return PetscAbsScalar(entry - image) <= tolerance * std::max<Real>(PetscAbsScalar(entry), std::min(diagonal, otherDiagonal));
}

struct OwnedCsr {
  PetscInt               rows = 0, columns = 0;
  AlignedArray<PetscInt> start, column;
  AlignedArray<Scalar>   value;

  // Makes room for that many entries, with every row empty
  void allocate(Index rowCount, Index columnCount, Index entries);

  Csr view() const { return rows ? Csr{rows, columns, start.data(), start.data() + 1, column.data(), value.data()} : Csr{0, columns}; }
};

// Fills a matrix of that size from generate(add), which is called twice and calls add(row, column, value) for each
// entry. A row keeps the order of those calls.
template <class Generate>
OwnedCsr collectEntries(Index rows, Index columns, const Generate &generate)
{
  OwnedCsr matrix;
  matrix.allocate(rows, columns, 0);
  PetscInt *next = matrix.start.data() + 1;
  generate([&](Index row, Index, const Scalar &) { ++next[row]; });
  PetscInt entries = 0;
  for (Index row = 0; row < rows; ++row) entries += std::exchange(next[row], entries);
  matrix.column.allocate(entries);
  matrix.value.allocate(entries);
  generate([&](Index row, Index column, const Scalar &value) {
    matrix.column[next[row]]  = static_cast<PetscInt>(column);
    matrix.value[next[row]++] = value;
  });
  return matrix;
}

inline void OwnedCsr::allocate(Index rowCount, Index columnCount, Index entries)
{
  start.allocateZeros(rowCount + 1);
  column.allocate(entries);
  value.allocate(entries);
  rows    = static_cast<PetscInt>(rowCount);
  columns = static_cast<PetscInt>(columnCount);
}

// Calls visit(column, value) for each entry of a row
template <class Visit>
void forEachEntry(const Csr &matrix, Index row, const Visit &visit)
{
  for (PetscInt k = matrix.start[row], end = matrix.end[row]; k < end; ++k) visit(matrix.column[k], matrix.value[k]);
}

// Whether one strict triangle has the pattern of the other's transpose, and alike(row, its entry k, column, that row's entry j) holds for
// each entry of the lower one and its mirror image. The columns of the upper one must ascend.
template <class Alike>
bool areMirrorImages(const Csr &lower, const Csr &upper, const Alike &alike)
{
  struct Rest {
    PetscInt next, end;
  };
  std::vector<Rest> rests(upper.rows);
  bool              same = true;

  for (Index row = 0; row < lower.rows && same; ++row) {
    rests[row] = {upper.start[row], upper.end[row]};
    for (Index k = lower.start[row], end = lower.end[row]; k < end; ++k) {
      const Index column = lower.column[k], j = rests[column].next++;
      if (j >= rests[column].end) return false;
      same &= (upper.column[j] == row) & alike(row, k, column, j);
    }
  }
  return same && std::all_of(rests.begin(), rests.end(), [](const Rest &rest) { return rest.next == rest.end; });
}

} // namespace sstepcg
