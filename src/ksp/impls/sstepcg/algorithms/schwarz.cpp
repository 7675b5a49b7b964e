// Schwarz's method: each part of the unknowns has an operator of its own, and their results are added up.
#include "algorithms.hpp"

#include <deque>
#include <numeric>

namespace sstepcg {
namespace {

struct Part {
  const describe::Part     &source;
  std::unique_ptr<Operator> solver;
  bool                      projects = false; // we remove the null spaces that its KSP would

  OwnedVec in{}, out{};
  Ordering ordering{};
  Buffer   places{}; // of its rows: in the space, or beyond that among the ghosts
  Buffer   kept{};   // the same, with -1 for a row whose result is dropped; empty if none is
};

// The global numbers of a set of rows, or of a part's if it has no set. This may throw std::bad_alloc.
PetscErrorCode listRows(IS set, PetscInt first, Index count, std::vector<PetscInt> &numbers)
{
  const PetscInt *indices;
  auto            size = static_cast<PetscInt>(count);

  PetscFunctionBegin;
  if (set) PetscCall(ISGetLocalSize(set, &size));
  numbers.resize(size);
  std::iota(numbers.begin(), numbers.end(), first);
  if (!set) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(ISGetIndices(set, &indices));
  std::copy_n(indices, size, numbers.begin());
  PetscCall(ISRestoreIndices(set, &indices));
  PetscFunctionReturn(PETSC_SUCCESS);
}

class Schwarz final : public Operator {
public:
  Schwarz(Executor &executor, const describe::Schwarz &source, const Costs &costs) : Operator(executor), source_(source), costs_(costs)
  {
    for (const describe::Part &given : source.parts) {
      Part &part = parts_.emplace_back(Part{given, createOperator(executor, given.preconditioner)});
      if (given.solverStandsIn && part.solver->obstacle()) part.solver = createPetscSolver(executor, given, part.solver->obstacle());
      else part.projects = given.projects;
    }
    if (source.overlaps) halo_ = executor.createHalo();
    if (source.order != describe::Schwarz::kAdditive) own_ = createMatrix(executor, source.matrix, {});
  }

  std::string describe() const override
  {
    if (parts_.empty()) return "no subdomain";
    const auto  native = std::find_if(parts_.begin(), parts_.end(), [](const Part &part) { return !part.solver->obstacle(); });
    const Part &shown  = source_.collective && native != parts_.end() ? *native : parts_[0];
    const auto  count  = source_.collective ? std::to_string(parts_.size() - countPetscs()) + " of " : "";
    return shown.solver->describe() + (single() ? "" : ", on " + count + std::to_string(parts_.size()) + " " + source_.partName);
  }

  std::size_t bytes() const override
  {
    std::size_t sum = in_.bytes() + out_.bytes() + projected_.bytes() + wide_.bytes() + sums_.bytes() + residual_.bytes();
    for (const Part &part : parts_) sum += part.solver->bytes() + part.places.size + part.kept.size;
    return sum + (halo_ ? halo_->bytes() : 0) + (own_ ? own_->bytes() : 0);
  }

  // Parts that span the ranks are few and large, so one native part is a gain. A rank's own blocks are alike, and one speaks for all.
  const char *obstacle() const override
  {
    if (source_.collective && countPetscs() < parts_.size()) return nullptr;
    for (const Part &part : parts_)
      if (part.solver->obstacle()) return part.solver->obstacle();
    return nullptr;
  }

  bool communicates() const override { return source_.overlaps || source_.collective; }

  Real effort(Real rowLength) const override
  {
    constexpr Real kDetour = 1; // the matrix has an order of its own, and each application gathers and scatters
    Real           most    = 1;

    if (!source_.collective) return (parts_.empty() ? 1 : parts_[0].solver->effort(rowLength)) + (single() ? 0 : kDetour);
    for (const Part &part : parts_)
      most = std::max(most, part.solver->effort(rowLength) * part.source.preconditioner.costs.build / costs_.build);
    return most;
  }

  SeriesPlan plan(int s) const override { return single() && !parts_[0].solver->pointwise() ? parts_[0].solver->plan(s) : SeriesPlan{}; }

  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override
  {
    return single() ? parts_[0].solver->reorder(A, ordering) : Operator::reorder(A, ordering);
  }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (single() && !parts_[0].projects) PetscFunctionReturn(parts_[0].solver->apply(in, out, then));
    PetscCall(single() ? solve(parts_[0], in, out) : halo_ ? sumWithGhosts(in, out) : sum(in, out, length()));
    PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode expect(Real applications) override
  {
    PetscFunctionBegin;
    for (const Part &part : parts_)
      if (source_.collective) PetscCall(part.solver->expect(applications));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // A part that has all of this rank's rows acts on the space itself, unless it needs them in whole blocks.
  bool direct(const Part &part) const
  {
    const bool all = source_.collective ? part.source.whole : !source_.overlaps && parts_.size() == 1;
    return all && part.solver->plan(1).blockSize == 1;
  }
  bool single() const { return parts_.size() == 1 && direct(parts_[0]); }

  std::size_t countPetscs() const
  {
    return std::count_if(parts_.begin(), parts_.end(), [](const Part &part) { return part.solver->obstacle(); });
  }

  PetscErrorCode project(const Part &part, MatNullSpace nullSpace, const Scalar *in, Scalar *out) const
  {
    const Ordering &order = direct(part) ? ordering() : part.ordering;

    return executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write(order, in, part.in));
      PetscCall(executor_.traps->lend([&] { return MatNullSpaceRemove(nullSpace, part.in); }));
      PetscCall(executor_.read(order, part.in, out));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }

  // KSPSolve() removes the null space of the transpose from its right-hand side, and that of the matrix from its result. A part has them
  // if it is the whole matrix, or if the program gives it some. A part that is not direct has its input in in_, and may overwrite that.
  PetscErrorCode solve(const Part &part, const Scalar *in, Scalar *out)
  {
    Scalar *const projected = direct(part) ? projected_.data() : in_.data();
    NullSpaces    spaces;

    PetscFunctionBegin;
    if (part.projects) PetscCall(spaces.read(part.source.solver));
    if (spaces.left) PetscCall(project(part, spaces.left, in, projected));
    PetscCall(part.solver->apply(spaces.left ? projected : in, out, {}));
    if (spaces.right) PetscCall(project(part, spaces.right, out, out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Adds a part's result to `out`
  PetscErrorCode add(const Part &part, const Scalar *in, Scalar *out)
  {
    const Index rows = part.source.matrix.rows;

    PetscFunctionBegin;
    if (direct(part)) {
      PetscCall(solve(part, in, out_.data()));
      combine({out_.data(), nullptr, out, 1, {{1, out}}});
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    executor_.gather(rows, part.places.data<std::int32_t>(), in, in_.data());
    executor_.clear(executor_.lengthOf(rows) - rows, executor_.rowOf(in_.data(), rows));
    PetscCall(solve(part, in_.data(), out_.data()));
    executor_.scatterAdd(rows, (part.source.kept ? part.kept : part.places).data<std::int32_t>(), out_.data(), out);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The parts in their order, and for a symmetric method back again. The result has that many entries.
  PetscErrorCode sum(const Scalar *in, Scalar *out, Index entries)
  {
    const auto count = static_cast<Index>(parts_.size()), turns = source_.order == describe::Schwarz::kSymmetric ? 2 * count - 1 : count;

    PetscFunctionBegin;
    executor_.clear(entries, out);
    for (Index turn = 0; turn < turns; ++turn) {
      if (turn && matrix_) PetscCall(matrix_->residual(in, out, residual_.data()));
      PetscCall(add(parts_[turn < count ? turn : turns - 1 - turn], turn && matrix_ ? residual_.data() : in, out));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode sumWithGhosts(const Scalar *in, Scalar *out)
  {
    const auto keepOwn = [&] { executor_.copy(length(), sums_.data(), out); };

    PetscFunctionBegin;
    if (source_.readsGhosts) PetscCall(halo_->begin(in));
    executor_.copy(length(), in, wide_.data());
    if (source_.readsGhosts) {
      PetscCall(halo_->end());
      PetscCall(halo_->flush());
      executor_.copy(ghosts_, halo_->ghosts(), executor_.rowOf(wide_.data(), length()));
    } else executor_.clear(ghosts_, executor_.rowOf(wide_.data(), length()));
    PetscCall(sum(wide_.data(), sums_.data(), length() + ghosts_));
    executor_.copy(ghosts_, executor_.rowOf(sums_.data(), length()), halo_->ghosts());
    if (source_.addsToGhosts) PetscCall(halo_->addToOwners(out, keepOwn));
    else keepOwn();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  bool isOwn(PetscInt number) const { return first_ <= number && number < first_ + space_.rows; }

  PetscErrorCode findGhosts(std::vector<PetscInt> &ghosts) const
  {
    std::vector<PetscInt> numbers;

    PetscFunctionBegin;
    for (const describe::Part &part : source_.parts) {
      PetscCall(listRows(part.rows, first_ + part.first, part.matrix.rows, numbers));
      std::copy_if(numbers.begin(), numbers.end(), std::back_inserter(ghosts), [this](PetscInt number) { return !isOwn(number); });
    }
    std::sort(ghosts.begin(), ghosts.end());
    ghosts.erase(std::unique(ghosts.begin(), ghosts.end()), ghosts.end());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode store(const std::vector<std::int32_t> &list, Buffer &buffer) const
  {
    executor_.allocateBytes(buffer, list.size() * sizeof(std::int32_t));
    return executor_.upload(list.data(), buffer.data(), buffer.size);
  }

  // Chooses the order of a part's rows, and finds their places
  PetscErrorCode place(Part &part, const std::vector<PetscInt> &ghosts) const
  {
    const describe::Part     &given = part.source;
    std::vector<PetscInt>     numbers, kept;
    std::vector<std::int32_t> places;

    PetscFunctionBegin;
    PetscCall(chooseOrder(executor_, *part.solver, given.matrix, part.ordering));
    PetscCall(listRows(given.rows, first_ + given.first, given.matrix.rows, numbers));
    for (Index k = 0; k < given.matrix.rows; ++k) {
      const PetscInt number = numbers[part.ordering.originalOf(k)];
      const Index    ghost  = isOwn(number) ? 0 : std::lower_bound(ghosts.begin(), ghosts.end(), number) - ghosts.begin();
      places.push_back(static_cast<std::int32_t>(isOwn(number) ? ordering().positionOf(number - first_)
                                                               : length() + halo_->ghostOrder().positionOf(ghost)));
    }
    PetscCall(store(places, part.places));
    if (!given.kept) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(listRows(given.kept, 0, 0, kept));
    std::sort(kept.begin(), kept.end());
    for (Index k = 0; k < given.matrix.rows; ++k)
      if (!std::binary_search(kept.begin(), kept.end(), numbers[part.ordering.originalOf(k)])) places[k] = -1;
    PetscCall(store(places, part.kept));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode layOut(bool *loaded)
  {
    std::vector<PetscInt> ghosts;
    Rows                  wanted;

    PetscFunctionBegin;
    PetscCall(MatGetOwnershipRange(source_.matrix.handle, &first_, nullptr));
    if (halo_) {
      PetscCall(whileFitting(loaded, [&] { return findGhosts(ghosts); }));
      PetscCall(PetscObjectGetComm(object(source_.matrix.handle), &wanted.comm));
      PetscCall(MatGetOwnershipRanges(source_.matrix.handle, &wanted.columnRanges));
      wanted.haloColumns   = ghosts.data();
      wanted.local.columns = static_cast<PetscInt>(space_.rows);
      ghosts_ = wanted.halo.columns = static_cast<PetscInt>(ghosts.size());
      PetscCall(halo_->setUp(wanted, {}, ordering(), loaded));
    }
    for (Part &part : parts_)
      if (!direct(part)) PetscCall(whileFitting(loaded, [&] { return place(part, ghosts); }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  void allocateVectors()
  {
    Index longest = 0, projected = 0;
    for (const Part &part : parts_) {
      longest = std::max(longest, single() ? 0 : executor_.lengthOf(part.source.matrix.rows));
      if (part.projects && direct(part)) projected = length();
    }
    for (WorkVector *vector : {&in_, &out_}) executor_.allocate(*vector, longest);
    for (WorkVector *vector : {&wide_, &sums_}) executor_.allocate(*vector, halo_ ? length() + ghosts_ : 0);
    executor_.allocate(projected_, projected);
    executor_.allocate(residual_, own_ ? length() : 0);
  }

  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (!std::exchange(laidOut_, true)) PetscCall(layOut(loaded));
    *loaded = *loaded && fitsInMemory([this] { allocateVectors(); });
    if (own_) PetscCall(own_->shareOrLoad(space_, &matrix_, loaded));
    for (Part &part : parts_) {
      const describe::Part &given = part.source;
      if (!*loaded && !source_.collective) break;
      if (!part.in && given.whole) {
        part.in.share(space_.in);
        part.out.share(space_.out);
      } else if (!part.in && (source_.collective || part.projects || part.solver->usesWorkVecs()))
        PetscCall(MatCreateVecs(given.matrix.handle, part.out.put(), part.in.put()));
      Space space{direct(part) ? &ordering() : &part.ordering, given.matrix.rows, part.in, part.out,
                  direct(part) && given.whole ? space_.matrix : nullptr};
      space.single = space_.single;
      PetscCall(part.solver->load(space, loaded));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  const describe::Schwarz &source_;
  const Costs             &costs_;
  std::deque<Part>         parts_;
  bool                     laidOut_ = false;
  PetscInt                 first_   = 0;          // this rank's first row
  WorkVector               in_, out_, projected_; // of one part

  // For parts that overlap other ranks: vectors of the space's rows and then the ghosts
  std::unique_ptr<Halo> halo_;
  Index                 ghosts_ = 0;
  WorkVector            wide_, sums_;

  // For a multiplicative method
  std::unique_ptr<ParallelMatrix> own_;
  ParallelMatrix                 *matrix_ = nullptr;
  WorkVector                      residual_;
};

} // namespace

std::unique_ptr<Operator> createSchwarz(Executor &executor, const describe::Schwarz &schwarz, const Costs &costs)
{
  return std::make_unique<Schwarz>(executor, schwarz, costs);
}

} // namespace sstepcg
