// A diagonal or block diagonal matrix on the host. Its values are stored row by row.
#pragma once

#include "executor.hpp"

namespace sstepcg {

class HostDiagonal final : public OnHost<Diagonal> {
public:
  using OnHost::OnHost;

  const Diagonal *pointwise() const override { return this; }

  // A row of the product, given the vector's entries in that row's block
  template <class Row>
  Row rowTimes(Index row, const Row *block) const
  {
    if (!values()) return *block;
    Row sum{};
    for (int c = 0; c < size; ++c) sum += values()[row * size + c] * block[c];
    return sum;
  }

  // Adds a multiple of a column to a vector
  template <class Row>
  void addColumn(Index column, const Row &factor, Row *vector) const
  {
    if (size == 1) vector[column] += rowTimes(column, &factor);
    else
      for (Index place = column % size, row = column - place, end = row + size; row < end; ++row)
        vector[row] += values()[row * size + place] * factor;
  }

  void multiply(Index begin, Index end, const Scalar *in, Scalar *out) const override;

private:
  PetscErrorCode load(bool *loaded) override;
};

} // namespace sstepcg
