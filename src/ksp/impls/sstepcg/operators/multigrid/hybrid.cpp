// A colour's rows are parted into L + D + U within the colour and the rank, O in its other colour, and G in other ranks. With the
// divisors D + E, and y kept between the two sweeps, a symmetric relaxation reads L, O and G once:
//   forward:   y = b - G x - O x - L x',   x' = (y - U x + E x) / (D + E)
//   backward:  x" = (y - U x" + E x') / (D + E)
//   residual:  r = L (x' - x") - E (x' - x") - (O + G) (what has changed since the forward sweep)
#include "hybrid.hpp"

namespace sstepcg {
namespace {

struct Entries {
  const std::int32_t *column;
  const Scalar       *value;

  // Two sums, so that neither waits for the other
  Scalar dot(Index k, Index end, const Scalar *x) const
  {
    Scalar even = 0, odd = 0;
    for (; k + 1 < end; k += 2) {
      even += value[k] * x[column[k]];
      odd += value[k + 1] * x[column[k + 1]];
    }
    return (k < end ? even + value[k] * x[column[k]] : even) + odd;
  }
};

class HybridSmoother final : public Smoother {
public:
  HybridSmoother(std::unique_ptr<ForeignMatrix> A, bool coloured, std::function<int(Index)> markers, Relaxation down, Relaxation up)
      : A_(std::move(A)), markers_(std::move(markers)), colours_(coloured ? 2 : 1), phases_{{down}, {up}}
  {
  }

  std::string describe() const override
  {
    return std::string(phases_[0].kind == Relaxation::kJacobi ? "Jacobi" : "hybrid Gauss-Seidel") + (colours_ > 1 ? " in two colours" : "");
  }

  std::size_t bytes() const override
  {
    return rows_.bytes() + column_.bytes() + value_.bytes() + ghosts_.bytes() + halo_.bytes() + 8 * y_.bytes();
  }

  PetscErrorCode descend(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    const Phase &phase = phases_[0];
    const bool   brief = r && !guess && phase.sweeps == 1 && (phase.kind == Relaxation::kSymmetric || phase.kind == Relaxation::kForward);

    PetscFunctionBegin;
    if (!guess) std::fill_n(x, padded(), Scalar(0));
    else if (guess != x) std::copy_n(guess, padded(), x);
    for (int sweep = 0; sweep < phase.sweeps; ++sweep)
      for (int colour = 0; colour < colours_; ++colour) PetscCall(relax(phase, colour, b, x, !guess && !sweep));
    if (r) PetscCall(brief ? briefResidual(b, x, r) : residual(b, x, r, {}));
    if (after) after(0, padded());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode ascend(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, padded());
    for (int sweep = 0; sweep < phases_[1].sweeps; ++sweep)
      for (int colour = colours_ - 1; colour >= 0; --colour) PetscCall(relax(phases_[1], colour, b, guess, false));
    std::copy_n(guess, padded(), x);
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(exchange(x, 0, space_.rows));
    for (Index k = 0; k < space_.rows; ++k) r[rows_[k].place] = wholeResidual(k, b, x);
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
    if (after) after(0, padded());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // In the order of the sweeps. O and L run from `other` to the next row's; U runs down from the other end of the same arrays.
  struct Row {
    std::int32_t place, other, lower, upper;
  };

  struct Phase : Relaxation {
    AlignedArray<Scalar> inverse{}, excess{}; // 1 / (D + E), and E unless that is 0
  };

  Entries entries() const { return {column_.data(), value_.data()}; }

  Scalar wholeResidual(Index k, const Scalar *b, const Scalar *x) const
  {
    const Row &row = rows_[k], &next = rows_[k + 1];
    return b[row.place] - share_[k] - diagonal_[k] * x[row.place] - entries().dot(row.other, next.other, x) -
           entries().dot(next.upper, row.upper, x);
  }

  // share = G x, on those rows
  PetscErrorCode exchange(const Scalar *x, Index begin, Index end)
  {
    const std::vector<std::int32_t> &boundary = boundary_;

    PetscFunctionBegin;
    PetscCall(halo_.begin(x));
    PetscCall(halo_.end());
    ghosts_.multiply(kernels(), ghosts_.size(), halo_.ghosts(), ghostShare_.data());
    for (Index j = std::lower_bound(boundary.begin(), boundary.end(), begin) - boundary.begin(); j < ghosts_.size() && boundary[j] < end;
         ++j)
      share_[boundary[j]] = ghostShare_[j];
    PetscCall(halo_.flush());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // With `zero`, this colour's x is zero, and so is that of the colours after it.
  PetscErrorCode relax(const Phase &phase, int colour, const Scalar *b, Scalar *x, bool zero)
  {
    const Index         begin = ends_[colour], end = ends_[colour + 1];
    const bool          first   = zero && !colour;
    const Entries       A       = entries();
    const Row *const    rows    = rows_.data();
    const Scalar *const inverse = phase.inverse.data(), *const excess = phase.excess.data(), *const share = share_.data();
    Scalar *const y = y_.data(), *const change = change_.data();

    PetscFunctionBegin;
    if (!first) PetscCall(exchange(x, begin, end));
    else
      for (const std::int32_t k : boundary_) share_[k] = 0;

    if (phase.kind == Relaxation::kJacobi) {
      for (Index k = begin; k < end; ++k) y[k] = first ? b[rows[k].place] : wholeResidual(k, b, x);
      for (Index k = begin; k < end; ++k) x[rows[k].place] += phase.weight * inverse[k] * y[k];
    } else if (phase.kind == Relaxation::kBackward)
      for (Index k = end - 1; k >= begin; --k) x[rows[k].place] += inverse[k] * wholeResidual(k, b, x);
    else
      for (Index k = begin; k < end; ++k) {
        const Row row = rows[k];
        Scalar    sum = b[row.place] - share[k], rest = 0;
        if (!zero) rest = A.dot(rows[k + 1].upper, row.upper, x) - (excess ? excess[k] * x[row.place] : Scalar(0));
        y[k]         = sum -= A.dot(first ? row.lower : row.other, rows[k + 1].other, x);
        x[row.place] = inverse[k] * (sum - rest);
      }
    for (Index k = end - 1; k >= begin && phase.kind == Relaxation::kSymmetric; --k) {
      const Row    row    = rows[k];
      const Scalar before = x[row.place],
                   after  = inverse[k] * (y[k] + (excess ? excess[k] * before : Scalar(0)) - A.dot(rows[k + 1].upper, row.upper, x));
      x[row.place]        = after;
      if (zero) change[row.place] = before - after;
    }
    PetscCall(PetscLogFlops(
        2.0 * static_cast<PetscLogDouble>(rows[end].other - rows[begin].other + rows[begin].upper - rows[end].upper + end - begin)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // After one forward or symmetric sweep from zero. The first colour saw none of the other, which saw all of it.
  PetscErrorCode briefResidual(const Scalar *b, const Scalar *x, Scalar *r)
  {
    const Entries       A      = entries();
    const Row *const    rows   = rows_.data();
    const Scalar *const excess = phases_[0].excess.data();
    Scalar *const       change = change_.data();

    PetscFunctionBegin;
    for (const std::int32_t k : boundary_) y_[k] = share_[k];
    PetscCall(exchange(x, 0, space_.rows));
    for (int colour = colours_ - 1; colour >= 0; --colour) {
      const Index begin = ends_[colour], end = ends_[colour + 1];
      if (phases_[0].kind == Relaxation::kForward)
        for (Index k = begin; k < end; ++k)
          r[rows[k].place] = (excess ? excess[k] * x[rows[k].place] : Scalar(0)) - A.dot(rows[k + 1].upper, rows[k].upper, x) -
                             (colour ? Scalar(0) : A.dot(rows[k].other, rows[k].lower, x));
      else
        for (Index k = begin; k < end; ++k)
          r[rows[k].place] = A.dot(colour ? rows[k].lower : rows[k].other, rows[k + 1].other, change) -
                             (excess ? excess[k] * change[rows[k].place] : Scalar(0));
      for (Index k = begin; k < end && colour; ++k) change[rows[k].place] = -x[rows[k].place];
    }
    for (const std::int32_t k : boundary_) r[rows[k].place] += y_[k] - share_[k];
    for (Index k = ends_[colours_]; k < space_.rows; ++k) r[rows[k].place] = wholeResidual(k, b, x);
    PetscCall(PetscLogFlops(static_cast<PetscLogDouble>(entries_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The colour of each row, which is colours_ if it is left as it is; and the rows in the order of the sweeps
  std::vector<std::uint8_t> sortRows(const Csr &local, std::vector<std::int32_t> &order)
  {
    std::vector<std::uint8_t> colour(local.rows);
    for (Index row = 0; row < local.rows; ++row) {
      const int marker  = colours_ > 1 ? markers_(row) : 1;
      bool      divides = local.length(row) && local.column[local.start[row]] == row;
      for (const Phase &phase : phases_)
        divides = divides && (phase.divisors ? phase.divisors[row] : local.value[local.start[row]]) != Scalar(0);
      colour[row] = static_cast<std::uint8_t>(!divides || std::abs(marker) != 1 ? colours_ : marker < 0);
    }
    for (int c = 0; c <= colours_; ++c) {
      ends_[c] = static_cast<Index>(order.size());
      for (std::int32_t row = 0; row < local.rows; ++row)
        if (colour[row] == c) order.push_back(row);
    }
    return colour;
  }

  // Each entry is written to all three parts, and stays in one: a branch would be mispredicted. The diagonal leaves room for that.
  void split(const Csr &local, const std::vector<std::int32_t> &order, const std::vector<std::uint8_t> &colour)
  {
    std::vector<std::pair<std::int32_t, Scalar>> lower;
    std::int32_t                                 front = 0, back = static_cast<std::int32_t>(local.entries() + 1);

    rows_.allocate(local.rows + 1);
    column_.allocate(back);
    value_.allocate(back);
    for (Index k = 0; k < local.rows; ++k) {
      const Index row = order[k], first = local.start[row] + (local.length(row) && local.column[local.start[row]] == row);
      Index       count = 0;
      rows_[k]          = {static_cast<std::int32_t>(ordering().positionOf(row)), front, 0, back};
      diagonal_[k]      = first > local.start[row] ? local.value[first - 1] : Scalar(0);
      lower.resize(std::max<std::size_t>(lower.size(), local.length(row)));
      for (Index j = first; j < local.end[row]; ++j) {
        const Index column = local.column[j];
        const bool  same   = colour[column] == colour[row];
        const auto  place  = static_cast<std::int32_t>(ordering().positionOf(column));
        lower[count]       = {place, local.value[j]};
        column_[front] = column_[back - 1] = place;
        value_[front] = value_[back - 1] = local.value[j];
        front += !same;
        count += same & (column < row);
        back -= same & (column >= row);
      }
      rows_[k].lower = front;
      for (Index j = 0; j < count; ++j, ++front) std::tie(column_[front], value_[front]) = lower[j];
    }
    rows_[local.rows] = {0, front, front, back};
  }

  void copy(const Csr &local, const Csr &halo)
  {
    std::vector<std::int32_t>       order, boundary;
    const std::vector<std::uint8_t> colour = sortRows(local, order);

    entries_ = Index{local.entries()} + halo.entries();
    if (entries_ >= std::numeric_limits<std::int32_t>::max() || !SlicedMatrix::canHold(halo)) throw std::bad_alloc();
    for (auto *vector : {&diagonal_, &y_, &share_, &change_}) vector->allocateZeros(padded());
    split(local, order, colour);
    for (std::int32_t k = 0; k < halo.rows; ++k)
      if (halo.length(order[k])) {
        boundary_.push_back(k);
        boundary.push_back(order[k]);
      }
    ghosts_.build(halo, std::move(boundary), {}, {});
    ghostShare_.allocate(roundUpToSlices(ghosts_.size()));
    for (Phase &phase : phases_) {
      phase.inverse.allocate(local.rows);
      if (phase.divisors) phase.excess.allocate(local.rows);
      for (Index k = 0; k < ends_[colours_]; ++k) {
        phase.inverse[k] = Real(1) / (phase.divisors ? phase.divisors[order[k]] : diagonal_[k]);
        if (phase.divisors) phase.excess[k] = phase.divisors[order[k]] - diagonal_[k];
      }
    }
  }

  // New values come with a new hierarchy, so this is loaded once.
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (std::exchange(built_, true)) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(A_->connect(halo_, ordering(), loaded));
    *loaded = *loaded && fitsInMemory([this] { A_->read([this](const Csr &local, const Csr &halo) { copy(local, halo); }); });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  std::unique_ptr<ForeignMatrix> A_;
  std::function<int(Index)>      markers_;
  int                            colours_;
  Phase                          phases_[2]; // down and up
  bool                           built_ = false;

  Index                      ends_[3] = {}, entries_ = 0; // each colour's first row, and the first that is left as it is
  AlignedArray<Row>          rows_;
  AlignedArray<std::int32_t> column_;
  AlignedArray<Scalar>       value_, diagonal_, y_, share_; // by the sweeps' order
  AlignedArray<Scalar>       change_;                       // x' - x", by the space's

  Halo                      halo_;
  RowList                   ghosts_;
  std::vector<std::int32_t> boundary_; // its rows, in the sweeps
  AlignedArray<Scalar>      ghostShare_;
};

} // namespace

std::unique_ptr<Smoother> createHybridSmoother(std::unique_ptr<ForeignMatrix> A, bool coloured, std::function<int(Index)> markers,
                                               Relaxation down, Relaxation up)
{
  return std::make_unique<HybridSmoother>(std::move(A), coloured, std::move(markers), down, up);
}

} // namespace sstepcg
