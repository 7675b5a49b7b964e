// Views of triangular factors.
#pragma once

#include "core/ordering.hpp"
#include "rows.hpp"

#include <vector>

namespace sstepcg {

// A strict triangle, whose entries are those of a matrix times a sign, and a factor for the row or for the column unless that is null
struct ScaledTriangle {
  Csr           entries;
  Real          sign  = 1;
  const Scalar *byRow = nullptr, *byColumn = nullptr;

  // Calls use(value), where value(row, k) gives the row's entry k, and has no branch
  template <class Use>
  void withValues(const Use &use) const
  {
    if (byRow) use([self = *this](Index row, Index k) { return self.sign * self.entries.value[k] * self.byRow[row]; });
    else if (byColumn)
      use([self = *this](Index, Index k) { return self.sign * self.entries.value[k] * self.byColumn[self.entries.column[k]]; });
    else use([self = *this](Index, Index k) { return self.sign * self.entries.value[k]; });
  }
};

// Of a strict triangle for a sweep in that direction, the entries of each row that lie further from the diagonal than its `border`; or
// all, if there is none
inline Csr farPart(Csr entries, int direction, const std::vector<PetscInt> &border)
{
  if (!border.empty()) (direction > 0 ? entries.end : entries.start) = border.data();
  return entries;
}

// The operator inv(I - U) D inv(I - L). Each row's columns ascend.
struct Factors {
  ScaledTriangle lower, upper;
  const Scalar  *diagonal = nullptr;

  // Whether L is the transpose of U, to rounding. Factors that show no L are so by their kind.
  bool symmetric() const;
};

// Finds where each row's strict lower triangle ends, and its upper one begins. Fails if a row lacks its diagonal entry, or its columns do not ascend.
bool splitRows(const Csr &matrix, std::vector<PetscInt> &end, std::vector<PetscInt> &begin);

// Factors, and whatever their views need
struct OpenFactors {
  Factors  factors;
  Ordering numbering; // of the factors' rows, among the matrix's
  bool     valid    = false;
  bool     byBlocks = false; // they stand for SOR on blocks of rows

  Rows                  rows;
  std::vector<PetscInt> begin, end;
  AlignedArray<Scalar>  diagonal, scaling, values;
  OwnedCsr              transposed;

  // Parts the local block of `rows` into its strict triangles, if splitRows() can
  bool split();

  // Makes L from U, if the factors show none
  void showLower();

  // After that, eliminates within its pattern: all of ILU(0); or, given each row's block, only what makes block SOR a product of triangles
  void eliminate(const std::vector<PetscInt> &blocks = {});
};

} // namespace sstepcg
