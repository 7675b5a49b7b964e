// The diagonals of a symmetric matrix, of which only those from the main one upwards are stored. A product reads a
// lower diagonal from its mirror image, a few rows back and so from cache, which halves what it fetches from memory.
#pragma once

#include "describe/csr.hpp"
#include "values.hpp"

#include <vector>

namespace sstepcg {

class Band {
public:
  // Makes room for the diagonals at these distances from the main one, which ascend from 0
  void layOut(Index rows, std::vector<std::int32_t> distances);

  // Whether every place in a band of that size has room in 32 bits
  static bool canHold(Index rows, Index diagonals);

  // The entry of row i in column i + offset is values()[i + placeOf(offset)].
  std::int32_t  placeOf(std::int32_t offset) const;
  Values       &values() { return values_; }
  const Values &values() const { return values_; }
  std::size_t   bytes() const { return values_.bytes(); }

  // The slices are written in ascending order, each in one of these two ways. The first takes the slots of a diagonal
  // slice, and says whether those below the main diagonal equal their mirror images, to rounding.
  bool writeSlots(Index first, Index slots, const std::int32_t *offsets, const std::int32_t *places, const Scalar *values);
  void writeRows(Index first, const Csr &matrix);

private:
  void clear(Index first);

  std::vector<std::int32_t> distances_;
  Index                     stride_ = 0;
  Values                    values_;
};

} // namespace sstepcg
