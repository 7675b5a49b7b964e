// Symmetric hybrid Gauss-Seidel on a large level of short rows, where one row at a time waits on its neighbour and on its own branches.
// It keeps an order of its own, by colour and then by the levels of the sweeps, so that all its parts run in slices. With the
// divisors F, a colour's two sweeps add inv(F + U) (2F - D) inv(F + L) times its residual to x.
#include "hybrid.hpp"

#include "sparse/grouped.hpp"
#include "sparse/triangular.hpp"

namespace sstepcg {
namespace {

class SlicedSweeps final : public Smoother {
public:
  SlicedSweeps(std::unique_ptr<ForeignMatrix> A, Colouring colouring, Relaxation down, Relaxation up)
      : A_(std::move(A)), colouring_(std::move(colouring)), down_(down), up_(up)
  {
  }

  std::string describe() const override
  {
    return std::string("hybrid Gauss-Seidel in slices") + (colouring_.colours > 1 ? " and two colours" : "");
  }

  std::size_t bytes() const override
  {
    std::size_t sum = 5 * x_.bytes() + ghosts_.bytes() + halo_.bytes();
    for (const Group &group : groups_) sum += group.rows.bytes() + group.sweeps.bytes();
    return sum;
  }

  PetscErrorCode descend(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    takeIn(b, b_);
    if (guess) takeIn(guess, x_);
    else std::fill_n(x_.data(), length_, Scalar(0));
    for (int sweep = 0; sweep < down_.sweeps; ++sweep)
      for (int colour = 0; colour < colouring_.colours; ++colour) PetscCall(relax(groups_[colour], !guess && !sweep && !colour));
    gatherEntries(own_, x_.data(), x);
    if (r) PetscCall(wholeResidual(r, after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode ascend(const Scalar *, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (before) before(0, padded());
    takeIn(guess, x_);
    for (int sweep = 0; sweep < up_.sweeps; ++sweep)
      for (int colour = colouring_.colours - 1; colour >= 0; --colour) PetscCall(relax(groups_[colour], false));
    gatherEntries(own_, x_.data(), x);
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // It follows ascend(), whose b and x are still there.
  PetscErrorCode residual(const Scalar *, const Scalar *, Scalar *r, const RowVisitor &after) override { return wholeResidual(r, after); }

private:
  // The rows of a colour, or those that are left as they are
  struct Group {
    Index          first = 0, count = 0; // among the own vectors' entries, from the start of a slice
    RowList        rows;
    TriangularPair sweeps;
  };

  void takeIn(const Scalar *from, const AlignedArray<Scalar> &to) const
  {
    for (Index row = 0; row < space_.rows; ++row) to[own_[row]] = from[row];
  }

  // t = b - Ax on the groups from one up to another, whose local columns run while the messages travel
  PetscErrorCode formResidual(const Group *begin, const Group *end)
  {
    const Index last = end[-1].first + end[-1].count, count = static_cast<Index>(boundary_.size());

    PetscFunctionBegin;
    PetscCall(halo_.begin(x_.data()));
    for (const Group *group = begin; group != end; ++group)
      group->rows.multiply(kernels(), group->count, {x_.data(), nullptr, &t_[group->first], -1, {{1, &b_[group->first]}}});
    PetscCall(halo_.end());
    for (Index j = std::lower_bound(boundary_.begin(), boundary_.end(), begin->first) - boundary_.begin(); j < count && boundary_[j] < last;
         ++j)
      t_[boundary_[j]] -= ghosts_.dot(j, halo_.ghosts());
    PetscCall(halo_.flush());
    PetscCall(PetscLogFlops(flopsPerRow_ * static_cast<PetscLogDouble>(last - begin->first)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode wholeResidual(Scalar *r, const RowVisitor &after)
  {
    PetscFunctionBegin;
    PetscCall(formResidual(groups_.data(), groups_.data() + groups_.size()));
    gatherEntries(own_, t_.data(), r);
    if (after) after(0, padded());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode relax(const Group &group, bool zero)
  {
    Scalar *const x = &x_[group.first];

    PetscFunctionBegin;
    if (!zero) PetscCall(formResidual(&group, &group + 1));
    group.sweeps.solve(kernels(), &(zero ? b_ : t_)[group.first], zero ? x : change_.data());
    if (!zero) kernels().combine(0, group.count, {change_.data(), nullptr, x, 1, {{1, x}}});
    PetscCall(PetscLogFlops(flopsPerRow_ * static_cast<PetscLogDouble>(group.count)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Builds the sweeps of the rows that `members` lists in ascending order, and puts it in their order
  void buildSweeps(const Csr &local, const std::vector<std::uint8_t> &colour, std::vector<std::int32_t> &members,
                   TriangularPair &sweeps) const
  {
    const auto                count = static_cast<Index>(members.size());
    std::vector<std::int32_t> number(local.rows);
    std::vector<Scalar>       inverse(count), middle(count);
    OwnedCsr                  halves[2];
    Index                     room = 1;

    for (Index k = 0; k < count; ++k) {
      const Scalar diagonal = local.value[local.start[members[k]]];
      number[members[k]]    = static_cast<std::int32_t>(k);
      inverse[k]            = Real(1) / (down_.divisors ? down_.divisors[members[k]] : diagonal);
      middle[k]             = (Real(2) - diagonal * inverse[k]) * inverse[k];
      room += local.length(members[k]) - 1;
    }
    for (OwnedCsr &half : halves) half.allocate(count, count, room); // of which about a third is ever touched
    for (PetscInt k = 0, lower = 0, upper = 0; k < count; ++k) {
      const std::int32_t row = members[k];
      for (Index j = local.start[row] + 1; j < local.end[row]; ++j) { // each entry is written to both, and may stay in one
        const PetscInt column   = local.column[j];
        halves[0].column[lower] = halves[1].column[upper] = number[column];
        halves[0].value[lower] = halves[1].value[upper] = local.value[j];
        lower += (colour[column] == colour[row]) & (column < row);
        upper += (colour[column] == colour[row]) & (column > row);
      }
      halves[0].start[k + 1] = lower;
      halves[1].start[k + 1] = upper;
    }
    const Factors  factors{{halves[0].view(), -1, nullptr, inverse.data()}, {halves[1].view(), -1, inverse.data()}, middle.data()};
    const Ordering order = sweepOrdering(factors.lower.entries, factors.upper.entries, {});
    sweeps.layOut(factors, order);
    sweeps.fill(factors, order);
    number = members;
    for (Index k = 0; k < count; ++k) members[k] = number[order.original[k]];
  }

  void copy(const Csr &local, const Csr &halo)
  {
    const std::vector<std::uint8_t> colour = colouring_.of(local, down_, up_);
    std::vector<std::int32_t>       members[3];

    if (!SlicedMatrix::canHold(local)) throw std::bad_alloc();
    for (std::int32_t row = 0; row < local.rows; ++row) members[colour[row]].push_back(row);
    columns_.position.resize(local.rows);
    columns_.original = {0}; // so that it is not the natural one
    own_.resize(local.rows);
    groups_ = std::vector<Group>(colouring_.colours + 1);
    for (int c = 0; c <= colouring_.colours; ++c) {
      Group &group = groups_[c];
      if (c < colouring_.colours) buildSweeps(local, colour, members[c], group.sweeps);
      group.first = length_;
      group.count = static_cast<Index>(members[c].size());
      length_ += roundUpToSlices(group.count);
      for (Index k = 0; k < group.count; ++k) {
        const std::int32_t row           = members[c][k];
        own_[ordering().positionOf(row)] = columns_.position[row] = static_cast<std::int32_t>(group.first + k);
      }
    }
    std::vector<std::int32_t> reading;
    for (int c = 0; c <= colouring_.colours; ++c) {
      std::copy_if(members[c].begin(), members[c].end(), std::back_inserter(reading),
                   [&](std::int32_t row) { return halo.rows && halo.length(row); });
      groups_[c].rows.build(local, std::move(members[c]), {}, columns_);
    }
    ghosts_.copy(halo, reading);
    for (const std::int32_t row : reading) boundary_.push_back(columns_.position[row]);
    for (auto *vector : {&b_, &x_, &t_, &change_}) vector->allocateZeros(length_);
    flopsPerRow_ = 2.0 * static_cast<PetscLogDouble>(local.entries()) / std::max<PetscLogDouble>(1, local.rows);
  }

  // New values come with a new hierarchy, so this is loaded once.
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (std::exchange(built_, true)) PetscFunctionReturn(PETSC_SUCCESS);
    *loaded = *loaded && fitsInMemory([this] { A_->read([this](const Csr &local, const Csr &halo) { copy(local, halo); }); });
    PetscCall(A_->connect(halo_, columns_, loaded));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  std::unique_ptr<ForeignMatrix> A_;
  Colouring                      colouring_;
  Relaxation                     down_, up_;
  bool                           built_ = false;

  std::vector<Group>        groups_;
  Index                     length_ = 0; // of the own vectors
  Ordering                  columns_;    // in them, of the matrix's rows
  std::vector<std::int32_t> own_;        // and of the space's
  AlignedArray<Scalar>      b_, x_, t_, change_;
  PetscLogDouble            flopsPerRow_ = 0;

  Halo                      halo_;
  GroupedRows<std::int32_t> ghosts_;
  std::vector<std::int32_t> boundary_; // its rows, in the own vectors
};

} // namespace

std::unique_ptr<Smoother> createSlicedSweeps(std::unique_ptr<ForeignMatrix> A, Colouring colouring, Relaxation down, Relaxation up)
{
  return std::make_unique<SlicedSweeps>(std::move(A), std::move(colouring), down, up);
}

} // namespace sstepcg
