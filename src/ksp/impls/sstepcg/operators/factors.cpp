#include "factors.hpp"

namespace sstepcg {
namespace {

// The rows that are factored, and then copied into the slices while they are in cache
constexpr Index kBatchRows = 256;

OwnedCsr permuted(const Csr &matrix, const Ordering &ordering)
{
  OwnedCsr copy;
  copy.allocate(matrix.rows, matrix.columns, matrix.entries());
  for (PetscInt row = 0, end = 0; row < matrix.rows; copy.start[++row] = end)
    forEachEntry(matrix, ordering.originalOf(row), [&](PetscInt original, const Scalar &value) {
      const auto column = static_cast<PetscInt>(ordering.positionOf(original));
      PetscInt   k      = end++;
      for (; k > copy.start[row] && copy.column[k - 1] > column; --k) {
        copy.column[k] = copy.column[k - 1];
        copy.value[k]  = copy.value[k - 1];
      }
      copy.column[k] = column;
      copy.value[k]  = value;
    });
  return copy;
}

// Makes rows of L, D and U, for inv(M) = inv(I - U) D inv(I - L), with the pattern of the matrix. Fresh memory costs more
// than the arithmetic does. So the values lie in a window, which slides along a banded matrix and keeps the rows still needed.
class Factorisation {
public:
  explicit Factorisation(const Csr &matrix) : matrix_(matrix), diagonal_(matrix.rows), work_(matrix.rows) {}

  bool start()
  {
    Index longest = 0;
    for (PetscInt row = 0; row < matrix_.rows; ++row) {
      const PetscInt *first = matrix_.column + matrix_.start[row], *last = matrix_.column + matrix_.end[row];
      PetscInt        below = 0, descents = 0;
      for (const PetscInt *column = first; column != last; ++column) below += *column < row;
      for (const PetscInt *column = first + 1; column < last; ++column) descents |= column[-1] >= *column;
      if (descents || first + below == last || first[below] != row) return false;
      diagonal_[row] = matrix_.start[row] + below;
      reach_         = std::max<Index>(reach_, matrix_.start[row] - matrix_.start[*first]);
      longest        = std::max<Index>(longest, last - first);
    }
    room_ = std::min<Index>(matrix_.entries(), 3 * (reach_ + kBatchRows * longest));
    window_.allocate(room_);
    return true;
  }

  // Returns the factors, with values for these rows
  Csr advance(Index begin, Index end, std::optional<Real> omega)
  {
    if (matrix_.end[end - 1] > first_ + room_) {
      const Index kept = matrix_.start[begin] - reach_;
      std::copy_n(window_.data() + (kept - first_), reach_, window_.data());
      first_ = kept;
    }
    Scalar *const value = window_.data() - first_;
    for (Index row = begin; row < end; ++row)
      if (omega) relax(row, *omega, value);
      else eliminate(row, value);
    Csr factors   = matrix_;
    factors.value = value;
    return factors;
  }

  const PetscInt *diagonal() const { return diagonal_.data(); }

private:
  // The row is spread out in work_. What falls outside its pattern is never read.
  void eliminate(Index row, Scalar *value)
  {
    const PetscInt *const column = matrix_.column;
    Scalar *const         work   = work_.data();
    for (Index k = matrix_.start[row], end = matrix_.end[row]; k < end; ++k) work[column[k]] = matrix_.value[k];
    for (Index k = matrix_.start[row], last = diagonal_[row]; k < last; ++k) {
      const Scalar entry = work[column[k]];
      const Index  pivot = diagonal_[column[k]];
      value[k]           = -entry * value[pivot];
      for (Index j = pivot + 1, end = matrix_.end[column[k]]; j < end; ++j) work[column[j]] += entry * value[j];
    }
    const Scalar inverse  = Real(1) / work[row];
    value[diagonal_[row]] = inverse;
    for (Index k = diagonal_[row] + 1, end = matrix_.end[row]; k < end; ++k) value[k] = -inverse * work[column[k]];
  }

  // work_ holds omega over the diagonal.
  void relax(Index row, Real omega, Scalar *value)
  {
    work_[row] = omega / matrix_.value[diagonal_[row]];
    for (Index k = matrix_.start[row], end = matrix_.end[row]; k < end; ++k)
      value[k] = -matrix_.value[k] * work_[std::min<Index>(row, matrix_.column[k])];
    value[diagonal_[row]] = (2 - omega) * work_[row];
  }

  const Csr            &matrix_;
  std::vector<PetscInt> diagonal_;
  std::vector<Scalar>   work_;
  AlignedArray<Scalar>  window_;
  Index                 reach_ = 0, room_ = 0, first_ = 0; // in entries: how far back a row reads, and the window's size and start
};

} // namespace

bool factor(const Csr &matrix, const Ordering &ordering, std::optional<Real> omega, TriangularPair &pair)
{
  const OwnedCsr copy    = ordering.natural() ? OwnedCsr{} : permuted(matrix, ordering);
  const Csr      ordered = ordering.natural() ? matrix : copy.view();
  Factorisation  rows(ordered);

  if (!rows.start()) return false;
  pair.layOut(ordered, rows.diagonal());
  for (Index begin = 0; begin < ordered.rows; begin += kBatchRows) {
    const Index end = std::min<Index>(ordered.rows, begin + kBatchRows);
    pair.fill(rows.advance(begin, end, omega), rows.diagonal(), begin, end);
  }
  return true;
}

} // namespace sstepcg
