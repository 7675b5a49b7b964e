// A sparse matrix of small dense blocks, as several unknowns a node give; if it is symmetric, perhaps only its upper half.
#pragma once

#include "orderings.hpp"
#include "values.hpp"

namespace sstepcg {

// Calls body(std::integral_constant<Index, size>) for a size of blocks
template <class Body>
void withSize(int size, const Body &body)
{
  specialise<kBlockLanes, 2>(size, [&](auto n) { body(std::integral_constant<Index, n()>{}); });
}

class BlockMatrix {
public:
  // By a sample, the size of the dense blocks that the matrix is made of; or 1
  static int blockSizeOf(const Csr &matrix);

  // It fails, and leaves none, if the matrix is not all such blocks, if an order parts them, or if it has no such `upper` half.
  bool layOut(const Csr &matrix, int size, bool upper, const Ordering &rows, const Ordering &columns);

  // These copy in the values of a matrix with that pattern: value(row, k) for its entry k, in some rows of blocks; or all as they are.
  template <class Value>
  void fill(const Csr &matrix, const Ordering &rows, Index firstNode, Index endNode, const Value &value);
  void fill(const Csr &matrix, const Ordering &rows);

  // The same for an upper half. It fails unless every entry mirrors() its image.
  bool fillUpper(const Csr &matrix, const Ordering &order, Real tolerance);

  void narrow() { values_.narrow(); }

  int         size() const { return size_; } // of the blocks; 0 if there are none
  Index       entries() const { return static_cast<Index>(values_.size()); }
  Index       lastColumn(Index begin, Index end) const; // that these rows read
  BlockView   view() const { return {size_, nodes_, start_.data(), column_.data(), values_.view()}; }
  std::size_t bytes() const { return start_.bytes() + column_.bytes() + source_.bytes() + values_.bytes(); }

private:
  int                         size_  = 0;
  Index                       nodes_ = 0;
  AlignedArray<std::int32_t>  start_, column_;
  AlignedArray<std::uint16_t> source_; // each block's place in its row of the matrix
  Values                      values_;
};

template <class Value>
void BlockMatrix::fill(const Csr &matrix, const Ordering &rows, Index firstNode, Index endNode, const Value &value)
{
  values_.widen();
  withSize(size_, [&, value](auto n) {
    Scalar *to = values_.data() + start_[firstNode] * n() * n();
    for (Index node = firstNode; node < endNode; ++node) {
      const Index row = rows.originalOf(node * n());
      for (Index block = start_[node]; block < start_[node + 1]; ++block)
        for (Index r = 0; r < n(); ++r)
          for (Index c = 0; c < n(); ++c) *to++ = value(row + r, matrix.start[row + r] + source_[block] * n() + c);
    }
  });
}

} // namespace sstepcg
