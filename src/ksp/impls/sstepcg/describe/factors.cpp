#include "factors.hpp"

namespace sstepcg {

// An elimination rounds an entry and its mirror image differently, and hands that on. Each is an entry of the matrix over a pivot.
bool Factors::symmetric() const
{
  bool result = true;

  if (!lower.entries.rows) return true;
  lower.withValues([&](const auto &below) {
    upper.withValues([&](const auto &above) {
      result = areMirrorImages(lower.entries, upper.entries, [&](Index row, Index k, Index column, Index j) {
        return mirrors(below(row, k), above(column, j), 0, 0, kGalerkinAsymmetry) ||
               mirrors(below(row, k), above(column, j), 1, PetscAbsScalar(diagonal[column] / diagonal[row]), kGalerkinAsymmetry);
      });
    });
  });
  return result;
}

bool splitRows(const Csr &matrix, std::vector<PetscInt> &end, std::vector<PetscInt> &begin)
{
  begin.resize(matrix.rows);
  end.resize(matrix.rows);
  for (PetscInt row = 0; row < matrix.rows; ++row) {
    const PetscInt *first = matrix.column + matrix.start[row], *last = matrix.column + matrix.end[row];
    PetscInt        below = 0, descents = 0;
    for (const PetscInt *column = first; column != last; ++column) below += *column < row;
    for (const PetscInt *column = first + 1; column < last; ++column) descents |= column[-1] >= *column;
    if (descents || first + below == last || first[below] != row) return false;
    end[row]   = matrix.start[row] + below;
    begin[row] = end[row] + 1;
  }
  return true;
}

bool OpenFactors::split()
{
  const Csr &matrix = rows.local;

  if (!rows.complete) throw std::bad_alloc();
  if (!splitRows(matrix, end, begin)) return false;
  diagonal.allocate(matrix.rows);
  factors                     = {{matrix}, {matrix}, diagonal.data()};
  factors.lower.entries.end   = end.data();
  factors.upper.entries.start = begin.data();
  return true;
}

void OpenFactors::showLower()
{
  const Csr &upper = factors.upper.entries;

  if (factors.lower.entries.rows) return;
  transposed    = collectEntries(upper.rows, upper.rows, [&](const auto &add) {
    for (PetscInt row = 0; row < upper.rows; ++row)
      forEachEntry(upper, row, [&](PetscInt column, const Scalar &value) { add(column, row, value); });
  });
  factors.lower = {transposed.view()};
}

// A row is spread out in `scaling`. What falls outside its pattern is never read.
void OpenFactors::eliminate(const std::vector<PetscInt> &blocks)
{
  const Csr &matrix = rows.local;

  values.allocate(matrix.entries());
  scaling.allocateZeros(matrix.rows);
  for (PetscInt row = 0; row < matrix.rows; ++row) {
    forEachEntry(matrix, row, [&](PetscInt column, const Scalar &value) { scaling[column] = value; });
    for (Index k = matrix.start[row]; k < end[row]; ++k) {
      const PetscInt pivot = matrix.column[k];
      const Scalar   entry = scaling[pivot];
      const bool     whole = blocks.empty() || blocks[pivot] == blocks[row];
      values[k]            = -entry * diagonal[pivot];
      for (Index j = begin[pivot]; j < matrix.end[pivot] && (whole || blocks[matrix.column[j]] == blocks[pivot]); ++j)
        scaling[matrix.column[j]] += entry * values[j];
    }
    diagonal[row] = Real(1) / scaling[row];
    for (Index k = begin[row]; k < matrix.end[row]; ++k) values[k] = -diagonal[row] * scaling[matrix.column[k]];
  }
  factors.lower.entries.value = factors.upper.entries.value = values.data();
}

} // namespace sstepcg
