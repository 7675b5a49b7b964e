// A parallel matrix with many short rows and few columns, such as an interpolation. It is a list of entries with no
// padding, which serves the product with the transpose too: the short vector that that scatters into stays in cache.
#pragma once

#include "blocks.hpp"
#include "executor.hpp"
#include "halo.hpp"

namespace sstepcg {

// The long vectors have an entry for each row. Ranges of rows are whole slices, and may part a block. All else is collective.
class TallMatrix {
public:
  explicit TallMatrix(HostExecutor &executor) : executor_(executor), halo_(executor) {}

  // Copies the matrix, or its new values. A rank that lacks the memory clears `loaded`.
  PetscErrorCode load(const describe::Matrix &source, const Ordering &rowOrder, const Ordering &columnOrder, bool single, bool *loaded);

  // sum += A in: first the one, and then the other on any rows
  PetscErrorCode startProduct(const Scalar *in);
  void           addProduct(Index begin, Index end, const Scalar *in, Scalar *sum) const;

  // out = the transpose times `in`, in three steps, of which the second must meet each row once
  void           startTransposed(Scalar *out);
  void           addTransposed(Index begin, Index end, const Scalar *in, Scalar *out);
  PetscErrorCode endTransposed(Scalar *out);

  Index       entries() const { return local_.count() + blocks_.entries() + outside_.count(); }
  std::size_t bytes() const { return local_.bytes() + blocks_.bytes() + sums_.bytes() + outside_.bytes() + halo_.bytes(); }

private:
  struct List {
    Index                       columns = 0;
    std::vector<PetscInt>       start; // of each slice; empty if there are no entries
    AlignedArray<std::uint8_t>  row;   // its last bits
    AlignedArray<std::uint32_t> column;
    Values                      values;

    void build(const Csr &matrix, const Ordering &rows, const Ordering &columnOrder);

    ListView    view() const { return {start.empty() ? nullptr : start.data(), row.data(), column.data(), values.view()}; }
    Index       count() const { return start.empty() ? 0 : start.back(); }
    std::size_t bytes() const { return start.size() * sizeof(PetscInt) + row.bytes() + column.bytes() + values.bytes(); }
  };

  void copy(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder);

  HostExecutor &executor_;
  bool          built_ = false;
  List          local_, outside_;
  HostHalo      halo_;
  BlockMatrix   blocks_; // in the place of local_
  WorkVector    sums_;   // of its transposed product
};

// A transfer by copies of P, and of the transpose of R if that is another matrix
class HostTransfer final : public OnHost<Transfer> {
public:
  HostTransfer(HostExecutor &executor, const describe::Level &level) : OnHost(executor, level), interpolation_(executor), other_(executor)
  {
  }

  std::size_t    bytes() const override { return interpolation_.bytes() + other_.bytes(); }
  RowVisitor     beginRestriction(const Scalar *fine, Scalar *coarse) override;
  PetscErrorCode endRestriction(const Scalar *, Scalar *coarse) override { return restriction_->endTransposed(coarse); }
  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override;

private:
  PetscErrorCode load(bool *loaded) override;

  TallMatrix interpolation_, other_, *restriction_ = &interpolation_;
};

} // namespace sstepcg
