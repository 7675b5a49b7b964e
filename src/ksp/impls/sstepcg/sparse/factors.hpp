// Views of triangular factors.
#pragma once

#include "csr.hpp"

namespace sstepcg {

// A strict triangle, whose entries are those of a matrix times a sign, and a factor for the row or for the column unless that is null
struct ScaledTriangle {
  Csr           entries;
  Real          sign  = 1;
  const Scalar *byRow = nullptr, *byColumn = nullptr;

  Scalar value(Index row, Index k) const
  {
    return sign * entries.value[k] * (byRow ? byRow[row] : byColumn ? byColumn[entries.column[k]] : Scalar(1));
  }

  // Calls use(a function that does the same without a branch)
  template <class Use>
  void withValues(const Use &use) const
  {
    if (byRow) use([self = *this](Index row, Index k) { return self.sign * self.entries.value[k] * self.byRow[row]; });
    else if (byColumn)
      use([self = *this](Index, Index k) { return self.sign * self.entries.value[k] * self.byColumn[self.entries.column[k]]; });
    else use([self = *this](Index, Index k) { return self.sign * self.entries.value[k]; });
  }
};

// The operator inv(I - U) D inv(I - L). Each row's columns ascend.
struct Factors {
  ScaledTriangle lower, upper;
  const Scalar  *diagonal = nullptr;
};

} // namespace sstepcg
