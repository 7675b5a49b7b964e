// A colour's rows are parted into L + D + U within the colour and the rank, O in its other colour, and G in other ranks. With the
// divisors D + E, and y kept between the two sweeps, a symmetric relaxation reads L, O and G once:
//   forward:   y = b - G x - O x - L x',   x' = (y - U x + E x) / (D + E)
//   backward:  x" = (y - U x" + E x') / (D + E)
//   residual:  r = L (x' - x") - E (x' - x") - (O + G) (what has changed since the forward sweep)
// As in hypre, a sweep replaces each entry of x. A correction added to it would leave its rounding in rows whose result is far smaller.
#include "hybrid.hpp"

namespace sstepcg {
namespace {

template <class Column>
class RowSweeps final : public HybridSmoother {
public:
  using HybridSmoother::HybridSmoother;

  std::string describe() const override
  {
    return std::string(phases_[0].kind == Relaxation::kJacobi ? "Jacobi" : "hybrid Gauss-Seidel") + (colours_ > 1 ? " in two colours" : "");
  }

  std::size_t bytes() const override
  {
    return other_.bytes() + lower_.bytes() + upper_.bytes() + ghosts_.bytes() + halo_.bytes() + 8 * y_.bytes();
  }

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    const Phase &phase = phases_[0];
    const bool   brief = r && !guess && phase.sweeps == 1 && (phase.kind == Relaxation::kSymmetric || phase.kind == Relaxation::kForward);

    PetscFunctionBegin;
    if (!guess) std::fill_n(x, length(), Scalar(0));
    else if (guess != x) std::copy_n(guess, length(), x);
    for (int sweep = 0; sweep < phase.sweeps; ++sweep)
      for (int colour = 0; colour < colours_; ++colour) PetscCall(relax(phase, colour, b, x, !guess && !sweep));
    if (r) PetscCall(brief ? briefResidual(b, x, r) : residual(b, x, r, {}));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode postSmooth(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, length());
    for (int sweep = 0; sweep < phases_[1].sweeps; ++sweep)
      for (int colour = colours_ - 1; colour >= 0; --colour) PetscCall(relax(phases_[1], colour, b, guess, false));
    std::copy_n(guess, length(), x);
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(exchange(x, 0, space_.rows));
    for (Index k = 0; k < space_.rows; ++k) r[place_[k]] = wholeResidual(k, b, x);
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  struct Phase : Relaxation {
    AlignedArray<Scalar> inverse{}, excess{}; // 1 / (D + E), and E unless that is 0
  };

  // A row of b - Ax, with `diagonal` in the place of its own entry
  template <int Direction = 1>
  Scalar rowResidual(Index k, const Scalar *b, const Scalar *x, Scalar diagonal) const
  {
    return b[place_[k]] - share_[k] - diagonal * x[place_[k]] - other_.template dot<Direction>(k, x) -
           lower_.template dot<Direction>(k, x) - upper_.template dot<Direction>(k, x);
  }

  Scalar wholeResidual(Index k, const Scalar *b, const Scalar *x) const { return rowResidual(k, b, x, diagonal_[k]); }

  // share = G x, on those rows
  PetscErrorCode exchange(const Scalar *x, Index begin, Index end)
  {
    PetscFunctionBegin;
    PetscCall(halo_.begin(x));
    PetscCall(visitGhostShares(begin, end, [this](Index k, Scalar share) { share_[k] = share; }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // With `zero`, this colour's x is zero, and so is that of the colours after it.
  PetscErrorCode relax(const Phase &phase, int colour, const Scalar *b, Scalar *x, bool zero)
  {
    const Index               begin = ends_[colour], end = ends_[colour + 1];
    const bool                first = zero && !colour;
    const std::int32_t *const place = place_.data();
    const Scalar *const inverse = phase.inverse.data(), *const excess = phase.excess.data();

    PetscFunctionBegin;
    if (!first) PetscCall(exchange(x, begin, end));
    else
      for (const std::int32_t k : boundary_) share_[k] = 0;

    if (phase.kind == Relaxation::kJacobi) {
      for (Index k = begin; k < end; ++k) y_[k] = first ? b[place[k]] : rowResidual(k, b, x, excess ? -excess[k] : Scalar(0));
      for (Index k = begin; k < end; ++k) x[place[k]] = (1 - phase.weight) * x[place[k]] + phase.weight * inverse[k] * y_[k];
    } else if (phase.kind == Relaxation::kBackward)
      for (Index k = end - 1; k >= begin; --k) x[place[k]] = inverse[k] * rowResidual<-1>(k, b, x, excess ? -excess[k] : Scalar(0));
    else
      for (Index k = begin; k < end; ++k) {
        const Scalar rest = zero ? Scalar(0) : upper_.dot(k, x) - (excess ? excess[k] * x[place[k]] : Scalar(0));
        const Scalar y    = b[place[k]] - share_[k] - (first ? Scalar(0) : other_.dot(k, x)) - lower_.dot(k, x);
        y_[k]             = y;
        x[place[k]]       = inverse[k] * (y - rest);
      }
    for (Index k = end - 1; k >= begin && phase.kind == Relaxation::kSymmetric; --k) {
      const Scalar before = x[place[k]],
                   after  = inverse[k] * (y_[k] + (excess ? excess[k] * before : Scalar(0)) - upper_.template dot<-1>(k, x));
      x[place[k]]         = after;
      if (zero) change_[place[k]] = before - after;
    }
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_) * static_cast<PetscLogDouble>(end - begin) /
                            std::max<PetscLogDouble>(1, space_.rows)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // After one forward or symmetric sweep from zero. The first colour saw none of the other, which saw all of it.
  PetscErrorCode briefResidual(const Scalar *b, const Scalar *x, Scalar *r)
  {
    const bool          forward = phases_[0].kind == Relaxation::kForward;
    const Scalar *const excess = phases_[0].excess.data(), *const change = forward ? x : change_.data();

    PetscFunctionBegin;
    for (const std::int32_t k : boundary_) y_[k] = share_[k];
    PetscCall(exchange(x, 0, space_.rows));
    for (Index k = 0; k < ends_[colours_]; ++k) {
      const Scalar own = (forward ? upper_ : lower_).dot(k, change) - (excess ? excess[k] * change[place_[k]] : Scalar(0));
      r[place_[k]]     = (forward ? -own : own) - (k < ends_[1] ? other_.dot(k, x) : Scalar(0));
    }
    for (const std::int32_t k : boundary_) r[place_[k]] += y_[k] - share_[k];
    for (Index k = ends_[colours_]; k < space_.rows; ++k) r[place_[k]] = wholeResidual(k, b, x);
    PetscCall(PetscLogFlops(static_cast<PetscLogDouble>(entries_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The colour of each row, and the rows in the order of the sweeps
  std::vector<std::uint8_t> sortRows(const Csr &local, std::vector<std::int32_t> &order)
  {
    std::vector<std::uint8_t> colour = colourRows(local);
    for (int c = 0; c <= colours_; ++c) {
      ends_[c] = static_cast<Index>(order.size());
      for (std::int32_t row = 0; row < local.rows; ++row)
        if (colour[row] == c) order.push_back(row);
    }
    return colour;
  }

  // The lengths, and then the entries. Their parts are found by arithmetic, since a branch would be mispredicted.
  void split(const Csr &local, const std::vector<std::int32_t> &order, const std::vector<std::uint8_t> &colour)
  {
    GroupedRows<Column> *const parts[] = {&other_, &lower_, &upper_};
    const auto firstOf = [&](Index row) { return local.start[row] + (local.length(row) && local.column[local.start[row]] == row); };
    Index      longest = 0;

    place_.allocate(local.rows);
    for (auto *part : parts) part->setRows(local.rows);
    for (Index k = 0; k < local.rows; ++k) {
      const Index row = order[k], count = local.end[row] - firstOf(row);
      Index       same = 0, below = 0;
      for (Index j = firstOf(row); j < local.end[row]; ++j) {
        same += colour[local.column[j]] == colour[row];
        below += (colour[local.column[j]] == colour[row]) & (local.column[j] < row);
      }
      other_.setLength(k, count - same);
      lower_.setLength(k, below);
      upper_.setLength(k, same - below);
      longest = std::max(longest, count);
    }

    std::vector<Column> columns(3 * longest);
    std::vector<Scalar> values(3 * longest);
    for (auto *part : parts) part->allocate();
    for (Index k = 0; k < local.rows; ++k) {
      const Index row   = order[k];
      Index       other = 0, lower = longest, upper = 2 * longest;
      place_[k]    = static_cast<std::int32_t>(ordering().positionOf(row));
      diagonal_[k] = firstOf(row) > local.start[row] ? local.value[local.start[row]] : Scalar(0);
      for (Index j = firstOf(row); j < local.end[row]; ++j) {
        const Index column = local.column[j], same = colour[column] == colour[row], below = same & (column < row);
        const Index at = other + (-same & (upper - other)) + (-below & (lower - upper));
        columns[at]    = static_cast<Column>(ordering().positionOf(column));
        values[at]     = local.value[j];
        other += 1 - same;
        lower += below;
        upper += same - below;
      }
      const Index ends[] = {other, lower, upper};
      for (Index p = 0; p < 3; ++p)
        parts[p]->fill(k, ends[p] - p * longest, columns.data() + p * longest, values.data() + p * longest, static_cast<Column>(place_[k]));
    }
  }

  const Ordering &copy(const Csr &local, const Csr &halo) override
  {
    std::vector<std::int32_t>       order, reading;
    const std::vector<std::uint8_t> colour = sortRows(local, order);

    entries_ = Index{local.entries()} + halo.entries();
    if (entries_ >= std::numeric_limits<std::int32_t>::max()) throw std::bad_alloc();
    for (auto *vector : {&diagonal_, &y_, &share_, &change_}) vector->allocateZeros(length());
    split(local, order, colour);
    for (std::int32_t k = 0; k < halo.rows; ++k)
      if (halo.length(order[k])) {
        boundary_.push_back(k);
        reading.push_back(order[k]);
      }
    ghosts_.copy(halo, reading);
    for (Phase &phase : phases_) {
      phase.inverse.allocate(local.rows);
      if (phase.divisors) phase.excess.allocate(local.rows);
      for (Index k = 0; k < ends_[colours_]; ++k) {
        phase.inverse[k] = Real(1) / (phase.divisors ? phase.divisors[order[k]] : diagonal_[k]);
        if (phase.divisors) phase.excess[k] = phase.divisors[order[k]] - diagonal_[k];
      }
    }
    return ordering();
  }

  Phase phases_[2] = {{down_}, {up_}};

  Index                      ends_[3] = {}, entries_ = 0; // each colour's first row, and the first that is left as it is
  GroupedRows<Column>        other_, lower_, upper_;      // these and the next are in the sweeps' order
  AlignedArray<std::int32_t> place_;                      // in the space
  AlignedArray<Scalar>       diagonal_, y_, share_;
  AlignedArray<Scalar>       change_; // x' - x", in the space's
};

} // namespace

std::vector<std::uint8_t> HybridSmoother::colourRows(const Csr &local) const
{
  std::vector<std::uint8_t> colour(local.rows);
  for (Index row = 0; row < local.rows; ++row) {
    const int mark    = colours_ > 1 ? level_.relaxations.marker(row) : 1;
    bool      divides = local.length(row) && local.column[local.start[row]] == row;
    for (const Relaxation *phase : {&down_, &up_})
      divides = divides && (phase->divisors ? phase->divisors[row] : local.value[local.start[row]]) != Scalar(0);
    colour[row] = static_cast<std::uint8_t>(!divides || std::abs(mark) != 1 ? colours_ : mark < 0);
  }
  return colour;
}

// New values come with a new hierarchy, so this is loaded once.
PetscErrorCode HybridSmoother::load(bool *loaded)
{
  const Ordering *columns = &ordering();
  Rows            rows;

  PetscFunctionBegin;
  if (std::exchange(built_, true)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(level_.A.open(Access::kWhole, rows));
  *loaded = *loaded && rows.complete && fitsInMemory([&] { columns = &copy(rows.local, rows.halo); });
  PetscCall(halo_.setUp(rows, {}, *columns, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Slices cost three times the set-up, and read the matrix half as often again. Longer rows, or fewer, do not repay that. They form
// a residual from what the latest sweep left, and so need a sweep on each way.
std::unique_ptr<Smoother> HostExecutor::createRelaxation(const describe::Level &level)
{
  constexpr Index   kShortRow = 32, kManyRows = 512;
  const Relaxation &down = level.relaxations.down, &up = level.relaxations.up;
  const Index       rows = level.A.rows; // of this rank: all kernels make the same exchanges

  if (level.A.onDevice()) return nullptr;
  if (down.kind == Relaxation::kSymmetric && up.kind == down.kind && up.divisors == down.divisors && down.sweeps > 0 && up.sweeps > 0 &&
      rows >= kManyRows && level.relaxations.entries <= kShortRow * rows)
    return createSlicedSweeps(*this, level);
  if (rows <= std::numeric_limits<std::uint16_t>::max()) return std::make_unique<RowSweeps<std::uint16_t>>(*this, level);
  return std::make_unique<RowSweeps<std::int32_t>>(*this, level);
}

} // namespace sstepcg
