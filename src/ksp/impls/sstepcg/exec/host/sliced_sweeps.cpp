// Symmetric hybrid Gauss-Seidel on a large level of short rows, where one row at a time waits on its neighbour and on its own branches.
// It keeps an order of its own, by colour and then by the levels of the sweeps, so that all its parts run in slices. A colour's rows are
// L + D + U within the colour and the rank, O in its other colour, and G in other ranks. With the divisors F, and E = 1 - D / F:
//   q = b - O x,   u = (U / F - E) x
//   forward:   (I + L / F) x' = (q - G x) / F - u
//   backward:  (I + U / F) x" = h = (1 + E) x' + u
//   residual:  r = q - G x" - F (h - E x" + L x" / F)
#include "hybrid.hpp"

#include "boundary.hpp"
#include "triangular.hpp"

namespace sstepcg {
namespace {

class SlicedSweeps final : public HybridSmoother {
public:
  using HybridSmoother::HybridSmoother;

  std::string describe() const override { return std::string("hybrid Gauss-Seidel in slices") + (colours_ > 1 ? " and two colours" : ""); }

  // Slices take three times as long to build as rows, and on short rows hypre's own sweeps lose less.
  Real effort(Real) const override { return 5; }

  std::size_t bytes() const override
  {
    std::size_t sum = 9 * x_.bytes() + ghosts_.bytes() + halo_.bytes();
    for (const Group &group : groups_) sum += group.other.bytes() + group.sweeps.bytes();
    return sum;
  }

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    takeIn(b, b_);
    if (guess) takeIn(guess, x_);
    else executor_.clear(length_, x_.data());
    for (int sweep = 0; sweep < down_.sweeps; ++sweep)
      for (int colour = 0; colour < colours_; ++colour) PetscCall(relax(groups_[colour], !guess && !sweep));
    gatherEntries(own_, x_.data(), x, breadth());
    if (r) PetscCall(wholeResidual(r, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode postSmooth(const Scalar *, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, length());
    takeIn(guess, x_);
    for (int sweep = 0; sweep < up_.sweeps; ++sweep)
      for (int colour = colours_ - 1; colour >= 0; --colour) PetscCall(relax(groups_[colour], false));
    gatherEntries(own_, x_.data(), x, breadth());
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // It follows postSmooth(), whose b and x are still there.
  PetscErrorCode residual(const Scalar *, const Scalar *, Scalar *r, const RowVisitor &after) override { return wholeResidual(r, after); }

private:
  // The rows of a colour, or those that are left as they are
  struct Group {
    Index          first = 0, count = 0; // among the own vectors' entries, from the start of a slice
    RowList        other;                // O; and of the rows that are left, all
    TriangularPair sweeps;
  };

  void takeIn(const Scalar *from, const WorkVector &to) const
  {
    withBreadth(breadth(), [&](auto zero) {
      auto *const rows = asRows<decltype(zero)>(to.data());
      for (Index row = 0; row < space_.rows; ++row) rows[own_[row]] = asRows<decltype(zero)>(from)[row];
    });
  }

  Scalar *at(const Group &group, const WorkVector &vector) const { return executor_.rowOf(vector.data(), group.first); }
  Scalar *at(const Group &group, const AlignedArray<Scalar> &vector) const
  {
    return vector.bytes() ? vector.data() + group.first : nullptr;
  }

  void combine(const Group &group, const FusedSpmv &product) const { kernels().combine(0, roundUpToSlices(group.count), product); }

  void formQ(const Group &group) const
  {
    group.other.multiply(kernels(), group.count, {x_.data(), nullptr, at(group, q_), -1, {{1, at(group, b_)}}});
  }

  // Ends an exchange, and takes G x from t on those rows, times the factors unless they are null
  PetscErrorCode subtractGhosts(Index begin, Index end, const Scalar *factors)
  {
    return withBreadth(breadth(), [&](auto zero) {
      using Row    = decltype(zero);
      Row *const t = asRows<Row>(t_.data());
      return visitGhostShares<Row>(begin, end, [&](Index k, const Row &share) { t[k] -= (factors ? factors[k] : Scalar(1)) * share; });
    });
  }

  // Each colour's h is that of its latest sweep; and so is q, of the colour that was relaxed last.
  PetscErrorCode wholeResidual(Scalar *r, const RowVisitor &after)
  {
    PetscFunctionBegin;
    PetscCall(halo_.begin(x_.data()));
    for (const Group &group : groups_) {
      Scalar *const x = at(group, x_), *const t = at(group, t_), *const q = at(group, q_);
      if (&group != latest_) formQ(group);
      if (&group == &groups_.back()) executor_.copy(group.count, q, t);
      if (&group == &groups_.back()) break;
      group.sweeps.multiply(kernels(), false, {x, nullptr, t, 1, {{-1, at(group, h_)}}});
      if (excess_.bytes()) combine(group, {x, nullptr, t, 1, {{1, t}}, at(group, excess_)});
      combine(group, {t, nullptr, t, 1, {{1, q}}, at(group, divisors_)});
    }
    PetscCall(subtractGhosts(0, length_, nullptr));
    gatherEntries(own_, t_.data(), r, breadth());
    PetscCall(executor_.logFlops(entries_));
    if (after) after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // With `zero`, this colour's x is zero, and so is that of the colours after it. Until the backward sweep, h holds u.
  PetscErrorCode relax(const Group &group, bool zero)
  {
    const bool    first = zero && &group == groups_.data();
    Scalar *const x = at(group, x_), *const t = at(group, t_), *const h = at(group, h_), *const excess = at(group, excess_);

    PetscFunctionBegin;
    if (!first) PetscCall(halo_.begin(x_.data()));
    if (!first) formQ(group);
    latest_ = first ? nullptr : &group;
    if (!zero) group.sweeps.multiply(kernels(), true, {x, nullptr, h, -1});
    if (!zero && excess) combine(group, {x, nullptr, h, -1, {{1, h}}, excess});
    combine(group, {at(group, first ? b_ : q_), nullptr, t, 1, {{-1, zero ? nullptr : h}}, at(group, inverse_)});
    if (!first) PetscCall(subtractGhosts(group.first, group.first + group.count, inverse_.data()));
    group.sweeps.forward(kernels(), t, x);
    combine(group, {x, nullptr, h, 1, {{1, zero ? nullptr : h}, {1, excess ? x : nullptr}}, excess});
    group.sweeps.backward(kernels(), h, x);
    PetscCall(executor_.logFlops((zero ? 2 : 3) * entries_ * group.count / space_.rows));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Scalar divisorOf(const Csr &local, Index row) const { return down_.divisors ? down_.divisors[row] : local.value[local.start[row]]; }

  // Builds the sweeps of the rows that `members` lists in ascending order. Returns their order, and leaves their O in `other`.
  Ordering buildSweeps(const Csr &local, const std::vector<std::uint8_t> &colour, const std::vector<std::int32_t> &members,
                       TriangularPair &sweeps, OwnedCsr &other) const
  {
    const auto                count = static_cast<Index>(members.size());
    std::vector<std::int32_t> number(local.rows);
    std::vector<Scalar>       inverse(count), ones(count, 1);
    OwnedCsr                  halves[2];
    Index                     below = 0, within = 0, all = 0;

    for (Index k = 0; k < count; ++k) {
      number[members[k]] = static_cast<std::int32_t>(k);
      inverse[k]         = Real(1) / divisorOf(local, members[k]);
      all += local.length(members[k]) - 1;
      for (Index j = local.start[members[k]] + 1; j < local.end[members[k]]; ++j) {
        const bool same = colour[local.column[j]] == colour[members[k]];
        within += same;
        below += same & (local.column[j] < members[k]);
      }
    }
    halves[0].allocate(count, count, below + 1);
    halves[1].allocate(count, count, within - below + 1);
    other.allocate(count, local.columns, all - within + 1);
    for (PetscInt k = 0, lower = 0, upper = 0, rest = 0; k < count; ++k) {
      const std::int32_t row = members[k];
      for (Index j = local.start[row] + 1; j < local.end[row]; ++j) { // each entry is written to all three, and stays in one
        const PetscInt column = other.column[rest] = local.column[j];
        const bool     same                        = colour[column] == colour[row];
        halves[0].column[lower] = halves[1].column[upper] = number[column];
        halves[0].value[lower] = halves[1].value[upper] = other.value[rest] = local.value[j];
        lower += same & (column < row);
        upper += same & (column > row);
        rest += !same;
      }
      halves[0].start[k + 1] = lower;
      halves[1].start[k + 1] = upper;
      other.start[k + 1]     = rest;
    }
    const Factors factors{{halves[0].view(), -1, inverse.data()}, {halves[1].view(), -1, inverse.data()}, ones.data()};
    Ordering      order = sweepOrdering(factors.lower.entries, factors.upper.entries, {});
    sweeps.layOut(factors, order);
    sweeps.fill(factors, order, true);
    return order;
  }

  const Ordering &copy(const Csr &local, const Csr &halo) override
  {
    const std::vector<std::uint8_t> colour = colourRows(local);
    const int                       left   = colours_;
    std::vector<std::int32_t>       members[3], reading;
    OwnedCsr                        others[2];
    Ordering                        orders[3];

    if (!SlicedMatrix::canHold(local)) throw std::bad_alloc();
    for (std::int32_t row = 0; row < local.rows; ++row) members[colour[row]].push_back(row);
    columns_.position.resize(local.rows);
    columns_.original = {0}; // so that it is not the natural one
    own_.resize(local.rows);
    groups_ = std::vector<Group>(left + 1);
    for (int c = 0; c <= left; ++c) {
      Group &group = groups_[c];
      if (c < left) orders[c] = buildSweeps(local, colour, members[c], group.sweeps, others[c]);
      group.first = length_;
      group.count = static_cast<Index>(members[c].size());
      length_ += roundUpToSlices(group.count);
      for (Index k = 0; k < group.count; ++k) {
        const std::int32_t row           = members[c][orders[c].originalOf(k)];
        own_[ordering().positionOf(row)] = columns_.position[row] = static_cast<std::int32_t>(group.first + k);
        if (halo.rows && halo.length(row)) reading.push_back(row);
      }
    }
    for (int c = 0; c <= left; ++c)
      groups_[c].other.build(c < left ? others[c].view() : local, std::move(c < left ? orders[c].original : members[c]), {}, columns_);
    ghosts_.copy(halo, reading);
    for (const std::int32_t row : reading) boundary_.push_back(columns_.position[row]);
    for (WorkVector *vector : {&b_, &x_, &t_, &q_, &h_}) executor_.allocate(*vector, length_);
    for (auto *vector : {&divisors_, &inverse_}) vector->allocateZeros(length_);
    if (down_.divisors) excess_.allocateZeros(length_);
    for (Index row = 0; row < local.rows; ++row) {
      const Index k = columns_.position[row];
      if (colour[row] == left) continue;
      divisors_[k] = divisorOf(local, row);
      inverse_[k]  = Real(1) / divisors_[k];
      if (down_.divisors) excess_[k] = Real(1) - local.value[local.start[row]] * inverse_[k];
    }
    entries_ = local.entries();
    return columns_;
  }

  std::vector<Group>        groups_;
  Index                     length_ = 0; // of the own vectors
  Ordering                  columns_;    // in them, of the matrix's rows
  std::vector<std::int32_t> own_;        // and of the space's
  WorkVector                b_, x_, t_, q_, h_;
  AlignedArray<Scalar>      divisors_, inverse_, excess_; // the last is empty if E is 0
  const Group              *latest_  = nullptr;           // whose q is current
  Index                     entries_ = 0;
};

} // namespace

std::unique_ptr<Smoother> createSlicedSweeps(HostExecutor &executor, const describe::Level &level)
{
  return std::make_unique<SlicedSweeps>(executor, level);
}

} // namespace sstepcg
