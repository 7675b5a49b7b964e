// A sparse matrix in small dense blocks, as a system with several unknowns a node has them whatever its format.
#pragma once

#include "ordering.hpp"

namespace sstepcg {

class BlockMatrix {
public:
  // The size of the blocks that a sample of the rows is made of; or 1
  static int blockSizeOf(const Csr &matrix);

  // Whether a square matrix in such blocks equals its transpose, to that share of its diagonal entries' geometric means
  static bool symmetric(const Csr &matrix, int size, Real tolerance);

  // With `upper`, only the blocks from the diagonal on are kept. Both fail if an ordering parts a block's rows, or a row is not made
  // of whole blocks in ascending order, like the others of its block.
  bool build(const Csr &matrix, int size, bool upper, const Ordering &rows, const Ordering &columns);
  void refill(const Csr &matrix, const Ordering &rows);

  // The last column that these rows read
  Index lastColumn(Index begin, Index end) const;

  int         size() const { return size_; } // 0 if there is no matrix
  Index       entries() const { return static_cast<Index>(values_.bytes() / sizeof(Scalar)); }
  std::size_t bytes() const { return start_.bytes() + column_.bytes() + values_.bytes() + source_.bytes(); }
  BlockView   view() const { return {size_, nodes_, start_.data(), column_.data(), values_.data()}; }

private:
  int                         size_  = 0;
  Index                       nodes_ = 0;
  AlignedArray<std::int32_t>  start_, column_;
  AlignedArray<std::uint16_t> source_; // each block's place in its row of the matrix
  AlignedArray<Scalar>        values_;
};

} // namespace sstepcg
