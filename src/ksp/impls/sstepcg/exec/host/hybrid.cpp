// A colour's rows are parted into L + D + U within the colour and the rank, O in its other colour, and G in other ranks. With the
// divisors D + E, and y kept between the two sweeps, a symmetric relaxation reads L, O and G once:
//   forward:   y = b - G x - O x - L x',   x' = (y - U x + E x) / (D + E)
//   backward:  x" = (y - U x" + E x') / (D + E)
//   residual:  r = L (x' - x") - E (x' - x") - (O + G) (what has changed since the forward sweep)
// As in hypre, a sweep replaces each entry of x. A correction added to it would leave its rounding in rows whose result is far smaller.
//
// A coarse level that is symmetric is *halved*: it keeps only the entries whose columns come later in the sweeps than their rows. L, and
// the rest of O, are then applied by scattering those.
#include "hybrid.hpp"

namespace sstepcg {
namespace {

class RowSweeps final : public HybridSmoother {
public:
  using HybridSmoother::HybridSmoother;

  std::string describe() const override
  {
    return std::string(phases_[0].kind == Relaxation::kJacobi ? "Jacobi" : "hybrid Gauss-Seidel") + (colours_ > 1 ? " in two colours" : "");
  }

  std::size_t bytes() const override
  {
    return other_.bytes() + lower_.bytes() + upper_.bytes() + ghosts_.bytes() + halo_.bytes() + 7 * y_.bytes();
  }

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    const Phase &phase = phases_[0];
    const bool   brief = r && !guess && phase.sweeps == 1 && (phase.kind == Relaxation::kSymmetric || phase.kind == Relaxation::kForward);

    PetscFunctionBegin;
    if (!guess) executor_.clear(length(), x);
    else if (guess != x) executor_.copy(length(), guess, x);
    for (int sweep = 0; sweep < phase.sweeps; ++sweep)
      for (int colour = 0; colour < colours_; ++colour) PetscCall(relax(phase, colour, b, x, !guess && !sweep));
    if (r) PetscCall(formResidual(brief, b, x, r));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode postSmooth(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, length());
    for (int sweep = 0; sweep < phases_[1].sweeps; ++sweep)
      for (int colour = colours_ - 1; colour >= 0; --colour) PetscCall(relax(phases_[1], colour, b, guess, false));
    executor_.copy(length(), guess, x);
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    PetscCall(formResidual(false, b, x, r));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  struct Phase : Relaxation {
    AlignedArray<Scalar> inverse{}, excess{}; // 1 / (D + E), and E unless that is 0
  };

  PetscErrorCode relax(const Phase &phase, int colour, const Scalar *b, Scalar *x, bool zero)
  {
    return withBreadth(breadth(),
                       [&](auto row) { return relaxRows(phase, colour, asRows<decltype(row)>(b), asRows<decltype(row)>(x), zero); });
  }

  PetscErrorCode formResidual(bool brief, const Scalar *b, const Scalar *x, Scalar *r)
  {
    return withBreadth(breadth(), [&](auto zero) {
      using Row = decltype(zero);
      return brief ? briefResidual(asRows<Row>(b), asRows<Row>(x), asRows<Row>(r))
                   : wholeResidual(asRows<Row>(b), asRows<Row>(x), asRows<Row>(r));
    });
  }

  // A row of b - Ax, once the sums have all but U, and with `diagonal` in the place of its own entry
  template <int Direction = 1, class Row>
  Row rowResidual(Index k, const Row *b, const Row *x, const Row *sums, Scalar diagonal) const
  {
    return b[place_[k]] - sums[place_[k]] - diagonal * x[place_[k]] - dot(upper_, k, x, Direction);
  }

  // Returns the sums
  template <class Row>
  Row *clearSums(Index begin) const
  {
    Row *const sums = asRows<Row>(sums_.data());
    for (Index k = begin; k < space_.rows; ++k) sums[place_[k]] = Row{};
    return sums;
  }

  // These add products with x to the sums. A halved level's O also adds to the later colours, for which clearSums() must then come first.
  template <class Row>
  void addLower(Index begin, Index end, const Row *x, Row *sums) const
  {
    for (Index k = begin; k < end; ++k)
      if (halved_) scatter(upper_, k, x[place_[k]], sums);
      else sums[place_[k]] += dot(lower_, k, x);
  }

  template <class Row>
  void addOwnOther(int colour, const Row *x, Row *sums) const
  {
    for (Index k = ends_[colour]; k < ends_[colour + 1]; ++k) sums[place_[k]] += dot(other_, k, x);
  }

  template <class Row>
  void addMirroredOther(int colour, const Row *x, Row *sums) const
  {
    for (Index k = ends_[colour]; halved_ && k < ends_[colour + 1]; ++k) scatter(other_, k, x[place_[k]], sums);
  }

  // Ends an exchange, and keeps G x too
  template <class Row>
  PetscErrorCode addGhosts(Index begin, Index end, Row *sums)
  {
    Row *const shares = asRows<Row>(share_.data());
    return visitGhostShares<Row>(begin, end, [&](Index k, const Row &share) { sums[place_[k]] += shares[k] = share; });
  }

  // With `zero`, this colour's x is zero, and so is that of the colours after it.
  template <class Row>
  PetscErrorCode relaxRows(const Phase &phase, int colour, const Row *b, Row *x, bool zero)
  {
    const Index               begin = ends_[colour], end = ends_[colour + 1];
    const bool                first = zero && !colour;
    const std::int32_t *const place = place_.data();
    const Scalar *const inverse = phase.inverse.data(), *const excess = phase.excess.data();
    Row *const y = asRows<Row>(y_.data()), *const change = asRows<Row>(change_.data());

    PetscFunctionBegin;
    if (!first) PetscCall(halo_.begin(asScalars(x)));
    Row *const sums = clearSums<Row>(begin);
    if (!first) addOwnOther(colour, x, sums);
    if (colour) addMirroredOther(0, x, sums);
    if (!zero && (phase.kind == Relaxation::kJacobi || phase.kind == Relaxation::kBackward)) addLower(begin, end, x, sums);
    if (!first) PetscCall(addGhosts(begin, end, sums));
    else
      for (const std::int32_t k : boundary_) asRows<Row>(share_.data())[k] = Row{};

    if (phase.kind == Relaxation::kJacobi) {
      for (Index k = begin; k < end; ++k) y[k] = first ? b[place[k]] : rowResidual(k, b, x, sums, excess ? -excess[k] : Scalar(0));
      for (Index k = begin; k < end; ++k) x[place[k]] = (1 - phase.weight) * x[place[k]] + phase.weight * inverse[k] * y[k];
    } else if (phase.kind == Relaxation::kBackward)
      for (Index k = end - 1; k >= begin; --k) x[place[k]] = inverse[k] * rowResidual<-1>(k, b, x, sums, excess ? -excess[k] : Scalar(0));
    else
      for (Index k = begin; k < end; ++k) {
        const Row rest = zero ? Row{} : dot(upper_, k, x) - (excess ? excess[k] * x[place[k]] : Row{});
        const Row own  = b[place[k]] - sums[place[k]] - (halved_ ? Row{} : dot(lower_, k, x));
        y[k]           = own;
        x[place[k]]    = inverse[k] * (own - rest);
        if (halved_) scatter(upper_, k, x[place[k]], sums);
      }
    for (Index k = end - 1; k >= begin && phase.kind == Relaxation::kSymmetric; --k) {
      const Row before = x[place[k]], after = inverse[k] * (y[k] + (excess ? excess[k] * before : Row{}) - dot(upper_, k, x, -1));
      x[place[k]] = after;
      if (zero) change[place[k]] = after - before;
    }
    PetscCall(executor_.logFlops(2 * entries_ * (end - begin) / std::max<Index>(1, space_.rows)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  template <class Row>
  PetscErrorCode wholeResidual(const Row *b, const Row *x, Row *r)
  {
    PetscFunctionBegin;
    PetscCall(halo_.begin(asScalars(x)));
    Row *const sums = clearSums<Row>(0);
    for (int colour = 0; colour <= colours_; ++colour) {
      addOwnOther(colour, x, sums);
      addMirroredOther(colour, x, sums);
    }
    addLower(0, space_.rows, x, sums);
    PetscCall(addGhosts(0, space_.rows, sums));
    for (Index k = 0; k < space_.rows; ++k) r[place_[k]] = rowResidual(k, b, x, sums, diagonal_[k]);
    PetscCall(executor_.logFlops(2 * entries_));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // After one forward or symmetric sweep from zero. The first colour saw none of the other, which saw all of it.
  template <class Row>
  PetscErrorCode briefResidual(const Row *b, const Row *x, Row *r)
  {
    const bool          forward = phases_[0].kind == Relaxation::kForward;
    const Scalar *const excess  = phases_[0].excess.data();
    const Row *const    change  = forward ? x : asRows<Row>(change_.data());
    const Index         left    = ends_[colours_];

    PetscFunctionBegin;
    PetscCall(halo_.begin(asScalars(x)));
    Row *const sums = clearSums<Row>(0);
    addOwnOther(0, x, sums);
    if (!forward) addLower(0, left, change, sums);
    for (const std::int32_t k : boundary_) sums[place_[k]] -= k < left ? asRows<Row>(share_.data())[k] : Row{};
    PetscCall(addGhosts(0, space_.rows, sums));
    for (Index k = 0; k < left; ++k)
      r[place_[k]] = (excess ? excess[k] * change[place_[k]] : Row{}) - sums[place_[k]] - (forward ? dot(upper_, k, x) : Row{});
    addOwnOther(colours_, x, sums);
    addLower(left, space_.rows, x, sums);
    for (Index k = left; k < space_.rows; ++k) r[place_[k]] = rowResidual(k, b, x, sums, diagonal_[k]);
    PetscCall(executor_.logFlops(entries_));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Lists the rows in the order of the sweeps, and gives each one's turn in that
  std::vector<std::int32_t> sortRows(const Csr &local, std::vector<std::int32_t> &order)
  {
    const std::vector<std::uint8_t> colour = colourRows(local);
    std::vector<std::int32_t>       turn(local.rows);
    for (int c = 0; c <= colours_; ++c) {
      ends_[c] = static_cast<Index>(order.size());
      for (std::int32_t row = 0; row < local.rows; ++row)
        if (colour[row] == c) order.push_back(row);
    }
    ends_[colours_ + 1] = local.rows;
    for (std::int32_t k = 0; k < local.rows; ++k) turn[order[k]] = k;
    return turn;
  }

  // Rows that are left as they are seldom reach a coarse level.
  bool mayHalve() const { return level_.relaxations.galerkin && ends_[colours_] == space_.rows && !PetscDefined(USE_COMPLEX); }

  // The lengths, and then the entries. Their parts are found by arithmetic, since a branch would be mispredicted. It fails if the level is
  // halved, and a product with noise shows that it is not symmetric.
  bool split(const Csr &local, const std::vector<std::int32_t> &order, const std::vector<std::int32_t> &turn)
  {
    const auto firstOf  = [&](Index row) { return local.start[row] + (local.length(row) && local.column[local.start[row]] == row); };
    const auto colourOf = [&](Index k) { return static_cast<int>(std::upper_bound(ends_, ends_ + colours_ + 1, k) - ends_ - 1); };
    Index      longest  = 0;

    for (auto *part : {&other_, &lower_, &upper_}) part->setRows(local.rows);
    for (std::int32_t k = 0; k < local.rows; ++k) {
      const Index row = order[k], first = firstOf(row), count = local.end[row] - first;
      const auto  begin = static_cast<std::int32_t>(ends_[colourOf(k)]), end = static_cast<std::int32_t>(ends_[colourOf(k) + 1]);
      Index       before = 0, below = 0, after = 0;
      for (Index j = first; j < first + count; ++j) {
        const std::int32_t its = turn[local.column[j]];
        before += its < begin;
        below += its < k;
        after += its >= end;
      }
      other_.setLength(k, halved_ ? after : before + after);
      lower_.setLength(k, halved_ ? 0 : below - before);
      upper_.setLength(k, count - below - after);
      longest      = std::max(longest, count);
      place_[k]    = static_cast<std::int32_t>(ordering().positionOf(row));
      diagonal_[k] = first > local.start[row] ? local.value[local.start[row]] : Scalar(0);
    }

    std::vector<PetscInt> lists(3 * (longest + 1)); // of each part's entries in a row
    PetscInt *const others = lists.data(), *const lowers = others + longest + 1, *const uppers = lowers + longest + 1;
    Scalar *const noise = change_.data();
    for (Index k = 0; halved_ && k < local.rows; ++k)
      noise[place_[k]] = (1 + static_cast<Real>(mix(1, k) >> 40) / 0x1p24) / PetscSqrtReal(PetscAbsScalar(diagonal_[k]));
    Scalar *const sums = clearSums<Scalar>(0);
    for (auto *part : {&other_, &lower_, &upper_}) part->allocate(local.rows);
    for (std::int32_t k = 0; k < local.rows; ++k) {
      const auto         begin = static_cast<std::int32_t>(ends_[colourOf(k)]), end = static_cast<std::int32_t>(ends_[colourOf(k) + 1]);
      Index              other = 0, lower = 0, upper = 0;
      const std::int32_t least = halved_ ? 0 : begin; // before which columns are of the other colour
      for (PetscInt j = firstOf(order[k]), last = local.end[order[k]]; j < last; ++j) {
        const std::int32_t its = turn[local.column[j]];
        others[other] = lowers[lower] = uppers[upper] = j;
        other += (its < least) | (its >= end);
        lower += (its >= least) & (its < k);
        upper += (its >= k) & (its < end);
      }
      const auto fill = [&](GroupedRows &part, Index count, const PetscInt *list) {
        part.fill(k, count, place_[k],
                  [&](Index j) { return std::pair(ordering().positionOf(local.column[list[j]]), local.value[list[j]]); });
      };
      fill(other_, other, others);
      fill(upper_, upper, uppers);
      if (!halved_) {
        fill(lower_, lower, lowers);
        continue;
      }
      Scalar error = sums[place_[k]];
      for (Index j = 0; j < lower; ++j) error -= local.value[lowers[j]] * noise[ordering().positionOf(local.column[lowers[j]])];
      if (!(PetscAbsScalar(error) <= kGalerkinAsymmetry * PetscAbsScalar(diagonal_[k] * noise[place_[k]]))) return false;
      for (auto *part : {&other_, &upper_}) scatter(*part, k, noise[place_[k]], sums);
    }
    return true;
  }

  const Ordering &copy(const Csr &local, const Csr &halo) override
  {
    std::vector<std::int32_t>       order, reading;
    const std::vector<std::int32_t> turn = sortRows(local, order);

    entries_ = Index{local.entries()} + halo.entries();
    if (entries_ >= std::numeric_limits<std::int32_t>::max()) throw std::bad_alloc();
    diagonal_.allocateZeros(length());
    for (WorkVector *vector : {&y_, &share_, &sums_, &change_}) executor_.allocate(*vector, length());
    place_.allocate(local.rows);
    halved_ = mayHalve();
    while (!split(local, order, turn)) halved_ = false;
    for (std::int32_t k = 0; k < halo.rows; ++k)
      if (halo.length(order[k])) {
        boundary_.push_back(k);
        reading.push_back(order[k]);
      }
    ghosts_.copy(halo, reading);
    for (auto *part : {&other_, &lower_, &upper_})
      if (space_.single) part->narrow();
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

  Index                      ends_[4] = {}, entries_ = 0; // each colour's first row, the first that is left as it is, and the end
  bool                       halved_ = false;
  GroupedRows                other_, lower_, upper_; // these and the next are in the sweeps' order
  AlignedArray<std::int32_t> place_;                 // in the space
  AlignedArray<Scalar>       diagonal_;
  WorkVector                 y_, share_;
  WorkVector                 sums_, change_; // these two are in the space's order; the second is x" - x'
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

// A colour's inverse is what its relaxation makes of each unit vector, from zero.
PetscErrorCode HybridSmoother::linearise(bool up, LinearSmoothing &result)
{
  const Relaxation &relaxation = up ? up_ : down_;
  Rows              rows;

  PetscFunctionBegin;
  PetscCall(level_.A.open(Access::kWhole, rows));
  if (!rows.complete) throw std::bad_alloc();
  const Csr                      &local  = rows.local;
  const std::vector<std::uint8_t> colour = colourRows(local);
  result.repeats                         = relaxation.sweeps;
  result.inverses.resize(colours_);
  for (Index column = 0; column < local.rows; ++column) {
    if (colour[column] == colours_) continue;
    std::vector<Scalar> x(local.rows);
    const auto          relax = [&](Index row, Real weight) {
      if (colour[row] != colour[column]) return;
      Scalar residual = row == column ? 1 : 0;
      forEachEntry(local, row, [&](PetscInt other, Scalar value) { residual -= value * x[other]; });
      x[row] += weight * residual / (relaxation.divisors ? relaxation.divisors[row] : local.value[local.start[row]]);
    };
    const bool symmetric = relaxation.kind == Relaxation::kSymmetric;
    if (relaxation.kind == Relaxation::kJacobi) relax(column, relaxation.weight);
    for (Index row = column; row < local.rows && (symmetric || relaxation.kind == Relaxation::kForward); ++row) relax(row, 1);
    for (Index row = local.rows - 1; row >= 0 && (symmetric || relaxation.kind == Relaxation::kBackward); --row) relax(row, 1);
    for (Index row = 0; row < local.rows; ++row)
      if (x[row] != Scalar(0)) result.inverses[up ? colours_ - 1 - colour[column] : colour[column]].push_back({row, column, x[row]});
  }
  PetscFunctionReturn(PETSC_SUCCESS);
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
  return std::make_unique<RowSweeps>(*this, level);
}

} // namespace sstepcg
