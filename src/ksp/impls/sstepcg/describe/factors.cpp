#include "factors.hpp"

namespace sstepcg {

bool OpenFactors::split()
{
  const Csr &matrix = rows.local;

  if (!rows.complete) throw std::bad_alloc();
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
  diagonal.allocate(matrix.rows);
  factors                     = {{matrix}, {matrix}, diagonal.data()};
  factors.lower.entries.end   = end.data();
  factors.upper.entries.start = begin.data();
  return true;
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
