// The transfer that stands for a cycle's collapsed levels, and its set-up. That takes a fixed number of collectives: each rank gets a
// replica of the levels, and works out its own dense rows.
#include "collapse.hpp"
#include "replica.hpp"

#include <numeric>

namespace sstepcg {
namespace {

// A dense product rounds in proportion to the levels' condition number, and a step adds the image of that error to the residual. CG bears
// this share of it.
constexpr Real kTolerance = 1e5 * kEpsilon;
// A coarsest solve that magnifies by this factor has divided by a pivot that is mostly rounding.
constexpr Real kSingular = 1 / PETSC_SQRT_MACHINE_EPSILON;
// Rigid body modes are the largest null space in common use.
constexpr int kMostNullity = 6;

using Entry = Replica::Entry;

// The roots of the sizes of a matrix's diagonal entries, by which its rows and columns lose their units
std::vector<Real> scalesOf(const AlignedArray<Entry> &entries, Index count, std::size_t l, Index rows)
{
  std::vector<Real> scales(rows, 1);
  for (const Entry *entry = entries.data(); entry != entries.data() + count; ++entry)
    if (entry->level == l && entry->part == Replica::kMatrix && entry->row == entry->column && entry->value != Scalar(0))
      scales[entry->row] = PetscSqrtReal(PetscAbsScalar(entry->value));
  return scales;
}

class CollapsedTransfer final : public Transfer {
public:
  CollapsedTransfer(Executor &executor, const describe::Level &above, MPI_Comm comm, const SmallLevel &top)
      : Transfer(executor, above), comm_(comm), slots_(top.slots), size_(top.rows.total)
  {
  }

  std::size_t bytes() const override { return local_->bytes() + dense_.bytes() + gathered_.bytes() + b_.bytes() + ends_.bytes(); }

  RowVisitor beginRestriction(const Scalar *fine, Scalar *) override { return local_->beginRestriction(fine, ends_.data()); }

  // Every rank adds the slots up in the same order, so those that share a slot get the same correction.
  PetscErrorCode endRestriction(const Scalar *fine, Scalar *) override
  {
    PetscFunctionBegin;
    PetscCall(local_->endRestriction(fine, ends_.data()));
    std::copy_n(ends_.data(), slots_.own, gathered_.data() + slots_.first);
    PetscCall(slots_.gather(comm_, gathered_.data()));
    std::fill_n(b_.data(), size_, Scalar(0));
    for (Index slot = 0; slot < slots_.total; ++slot) b_[rowOf_[slot]] += gathered_[slot];
    multiply();
    PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(slots_.own * size_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode interpolate(const Scalar *, Scalar *fine, RowVisitor *visit) override
  {
    return local_->interpolate(ends_.data(), fine, visit);
  }

private:
  friend class Builder;

  // ends_ = the dense rows times b_
  void multiply() const
  {
    const Bundle *entry = dense_.data();
    for (Index first = 0; first < slots_.own; first += kBundled) {
      Bundle sum{};
      for (Index column = 0; column < size_; ++column, ++entry)
        for (int k = 0; k < kBundled; ++k) sum[k] += (*entry)[k] * b_[column];
      std::copy(sum.begin(), sum.end(), ends_.data() + first);
    }
  }

  MPI_Comm                   comm_;
  Shares                     slots_;
  Index                      size_;  // of the largest collapsed level
  std::vector<std::uint16_t> rowOf_; // each slot of each rank
  AlignedArray<Bundle>       dense_;
  AlignedArray<Scalar>       gathered_, b_, ends_; // the last has this rank's slots

  // Between the level above and the slots, on this rank alone
  describe::Level           localLevel_;
  Ordering                  natural_;
  std::unique_ptr<Transfer> local_;
};

// Each stage ends with an agreement on whether all ranks may go on.
class Builder {
public:
  Builder(Executor &executor, Hierarchy &hierarchy, MPI_Comm comm, const std::vector<SmallLevel> &levels)
      : executor_(executor), hierarchy_(hierarchy), source_(hierarchy.description().levels), comm_(comm), levels_(levels),
        top_(levels.size() - 1), result_(std::make_unique<CollapsedTransfer>(executor, source_[top_ + 1], comm, levels.back()))
  {
  }

  PetscErrorCode run(std::unique_ptr<Transfer> &result)
  {
    PetscFunctionBegin;
    for (const auto stage : {&Builder::prepare, &Builder::gatherLevels, &Builder::probeCoarsest, &Builder::compare}) {
      PetscCall((this->*stage)());
      PetscCall(agree(0));
      if (!going_) PetscFunctionReturn(PETSC_SUCCESS);
    }
    result = std::move(result_);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // It also tells all ranks each one's count.
  PetscErrorCode agree(Index count, Shares *shares = nullptr)
  {
    std::vector<PetscMPIInt> counts(levels_[0].rows.counts.size());
    const PetscMPIInt        own = going_ ? static_cast<PetscMPIInt>(count) : -1;
    PetscMPIInt              rank;

    PetscFunctionBegin;
    PetscCallMPI(MPI_Comm_rank(comm_, &rank));
    PetscCallMPI(MPI_Allgather(&own, 1, MPI_INT, counts.data(), 1, MPI_INT, comm_));
    going_ = *std::min_element(counts.begin(), counts.end()) >= 0;
    for (std::size_t other = 0; shares && going_ && other < counts.size(); ++other)
      shares->append(counts[other], static_cast<PetscMPIInt>(other) == rank);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  static PetscErrorCode open(const describe::Matrix &matrix, Rows &rows)
  {
    PetscFunctionBegin;
    PetscCall(matrix.open(Access::kWhole, rows));
    if (!rows.complete) throw std::bad_alloc();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  void list(std::size_t l, int part, Index row, Index column, Scalar value)
  {
    own_.push_back({static_cast<std::uint16_t>(l), static_cast<std::uint16_t>(part),
                    static_cast<std::uint16_t>(levels_[l].rows.first + row), static_cast<std::uint16_t>(column), value});
  }

  PetscErrorCode listMatrix(std::size_t l, Replica::Part part, const describe::Matrix &matrix)
  {
    const Index first = levels_[l - (part != Replica::kMatrix)].rows.first;
    Rows        rows;

    PetscFunctionBegin;
    PetscCall(open(matrix, rows));
    for (Index row = 0; row < rows.local.rows; ++row)
      forEachEntry(rows.local, row, [&](PetscInt column, Scalar value) { list(l, part, row, first + column, value); });
    for (Index row = 0; row < rows.halo.rows; ++row)
      forEachEntry(rows.halo, row, [&](PetscInt ghost, Scalar value) { list(l, part, row, rows.haloColumns[ghost], value); });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode listLevel(std::size_t l)
  {
    PetscFunctionBegin;
    PetscCall(listMatrix(l, Replica::kMatrix, source_[l].A));
    if (!l) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(listMatrix(l, Replica::kInterpolation, source_[l].interpolation));
    PetscCall(listMatrix(l, Replica::kRestriction, source_[l].restriction));
    for (const bool up : {false, true}) {
      LinearSmoothing &smoothing = smoothings_[2 * l + up];
      int              part      = up ? Replica::kUp : Replica::kDown;
      PetscCall(hierarchy_.smoother(l).linearise(up, smoothing));
      for (auto &inverse : smoothing.inverses) {
        for (const auto &[row, column, value] : std::exchange(inverse, {})) list(l, part, row, levels_[l].rows.first + column, value);
        ++part;
      }
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Gives a matrix of the level above slots for its ghosts, and describes it with the slots for its columns
  PetscErrorCode localise(const describe::Matrix &matrix, Index *slots, OwnedCsr &copy, describe::Matrix &result) const
  {
    Rows rows;

    PetscFunctionBegin;
    PetscCall(open(matrix, rows));
    copy = collectEntries(matrix.rows, result_->slots_.own, [&](const auto &put) {
      for (const Csr *block : {&rows.local, &rows.halo})
        for (Index row = 0; row < block->rows; ++row)
          forEachEntry(*block, row, [&](PetscInt column, Scalar value) { put(row, column + (block == &rows.halo ? *slots : 0), value); });
    });
    for (Index ghost = 0; ghost < rows.halo.columns; ++ghost)
      result_->rowOf_[result_->slots_.first + (*slots)++] = static_cast<std::uint16_t>(rows.haloColumns[ghost]);
    result      = matrix;
    result.open = [&copy](Access, Rows &opened) {
      opened.comm  = PETSC_COMM_SELF;
      opened.local = copy.view();
      return PETSC_SUCCESS;
    };
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode buildLocalTransfer()
  {
    const describe::Level &above = source_[top_ + 1];
    CollapsedTransfer     &to    = *result_;
    OwnedCsr               copies[2];
    Index                  slots  = levels_[top_].rows.own;
    bool                   loaded = true;

    PetscFunctionBegin;
    to.rowOf_.resize(to.slots_.total);
    std::iota(to.rowOf_.begin() + to.slots_.first, to.rowOf_.begin() + to.slots_.first + slots, levels_[top_].rows.first);
    PetscCall(localise(above.interpolation, &slots, copies[0], to.localLevel_.interpolation));
    to.localLevel_.restriction = to.localLevel_.interpolation;
    if (above.restriction.handle != above.interpolation.handle)
      PetscCall(localise(above.restriction, &slots, copies[1], to.localLevel_.restriction));
    to.local_          = executor_.createTransfer(to.localLevel_);
    to.local_->coarser = {&to.natural_, slots};
    PetscCall(to.local_->load(hierarchy_.spaceOf(top_ + 1), &loaded));
    to.localLevel_ = {};
    if (!loaded) throw std::bad_alloc();
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode prepare()
  {
    CollapsedTransfer &to       = *result_;
    const Index        coarsest = levels_[0].rows.total;

    PetscFunctionBegin;
    smoothings_.resize(2 * levels_.size());
    for (std::size_t l = 0; l <= top_; ++l) PetscCall(whileFitting(&going_, [&] { return listLevel(l); }));
    PetscCall(whileFitting(&going_, [this] { return buildLocalTransfer(); }));
    PetscCall(agree(static_cast<Index>(own_.size()), &entryShares_));
    going_ = going_ && fitsInMemory([&] {
               entries_.allocate(entryShares_.total);
               for (auto *matrix : {&probes_, &responses_}) matrix->allocateZeros(coarsest * coarsest);
               work_.allocate(std::max(coarsest, to.size_));
               to.dense_.allocate(roundUp(to.slots_.own, kBundled) / kBundled * to.size_);
               to.ends_.allocateZeros(executor_.lengthOf(roundUp(to.slots_.own, kBundled)));
               to.gathered_.allocate(to.slots_.total);
               to.b_.allocate(to.size_);
             });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Gathers a vector of items that are that many bytes long
  PetscErrorCode gatherItems(const Shares &shares, void *whole, std::size_t bytes) const
  {
    MPI_Datatype item;

    PetscFunctionBegin;
    PetscCallMPI(MPI_Type_contiguous(static_cast<int>(bytes), MPI_BYTE, &item));
    PetscCallMPI(MPI_Type_commit(&item));
    PetscCall(shares.gather(comm_, whole, item));
    PetscCallMPI(MPI_Type_free(&item));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode gatherLevels()
  {
    PetscFunctionBegin;
    std::copy(own_.begin(), own_.end(), entries_.data() + entryShares_.first);
    PetscCall(gatherItems(entryShares_, entries_.data(), sizeof(Entry)));
    PetscCall(gatherItems(result_->slots_, result_->rowOf_.data(), sizeof(std::uint16_t)));
    going_ = fitsInMemory([this] {
      std::vector<Index> sizes(levels_.size());
      std::transform(levels_.begin(), levels_.end(), sizes.begin(), [](const SmallLevel &level) { return level.rows.total; });
      replica_.emplace(hierarchy_.description(), sizes, std::move(smoothings_), entries_.data(), entryShares_.total);
      coarsestScales_ = scalesOf(entries_, entryShares_.total, 0, sizes.front());
      topScales_      = scalesOf(entries_, entryShares_.total, top_, sizes.back());
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The coarsest solve of each column of probes_. Both matrices are stored by rows.
  PetscErrorCode solveProbes()
  {
    const Shares &rows = levels_[0].rows;

    PetscFunctionBegin;
    for (Index column = 0; column < rows.total; ++column) {
      for (Index row = 0; row < rows.own; ++row) work_[row] = probes_[(rows.first + row) * rows.total + column];
      PetscCall(hierarchy_.solve(0, work_.data(), work_.data()));
      for (Index row = 0; row < rows.own; ++row) responses_[(rows.first + row) * rows.total + column] = work_[row];
    }
    if (rows.total) PetscCall(gatherItems(rows, responses_.data(), rows.total * sizeof(Scalar)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The coarsest solve is known only by what it does to unit vectors. On a singular level it gives each a huge multiple of a null vector,
  // which would drown the rest of a dense row. If the solver removes that vector anyway, the probes are combined so that they do not excite it.
  PetscErrorCode probeCoarsest()
  {
    const Shares &rows = levels_[0].rows;
    const Index   size = rows.total;

    PetscFunctionBegin;
    for (Index row = 0; row < size; ++row) probes_[row * size + row] = 1;
    for (int nullity = 0;; ++nullity) {
      const auto scaled = [&](Index k) { return PetscAbsScalar(responses_[k]) * coarsestScales_[k / size] * coarsestScales_[k % size]; };
      Index      pivot  = 0;
      bool       removed;
      PetscCall(solveProbes());
      for (Index k = 0; k < size * size; ++k) pivot = scaled(k) > scaled(pivot) ? k : pivot;
      if (!size || !(scaled(pivot) > kSingular) || nullity == kMostNullity) break;

      const Index   column    = pivot % size;
      const Scalar *pivotsRow = &responses_[pivot - column];
      for (Index row = 0; row < rows.own; ++row) work_[row] = responses_[(rows.first + row) * size + column] / responses_[pivot];
      PetscCall(hierarchy_.isRemoved(work_.data(), &removed));
      if (!removed) break;
      for (Index row = 0; row < size; ++row) {
        const Scalar share = probes_[row * size + column];
        for (Index k = 0; k < size; ++k) probes_[row * size + k] -= share * (pivotsRow[k] / responses_[pivot]);
      }
    }
    const CollapsedTransfer &to = *result_;
    for (Index first = 0; first < to.slots_.own; first += kBundled)
      replica_->formRows(responses_.data(), &to.rowOf_[to.slots_.first + first], std::min<Index>(kBundled, to.slots_.own - first),
                         to.dense_.data() + first / kBundled * to.size_);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The largest level's matrix times a whole vector; and the largest entry of that, without its units
  Real takeImage(const Scalar *x, Scalar *image) const
  {
    const Csr transposed = replica_->transposedMatrix();
    Real      largest    = 0;

    std::fill_n(image, transposed.rows, Scalar(0));
    for (Index column = 0; column < transposed.rows; ++column)
      forEachEntry(transposed, column, [&](PetscInt row, Scalar value) { image[row] += value * x[column]; });
    for (Index row = 0; row < transposed.rows; ++row) {
      const Real size = PetscAbsScalar(image[row]) / topScales_[row];
      largest         = std::max(largest, PetscIsNanReal(size) ? PETSC_MAX_REAL : size);
    }
    return largest;
  }

  // The input is the image of noise. Like a residual, that has little of the vectors that the levels magnify most, so its dense sums cancel.
  PetscErrorCode compare()
  {
    const Shares            &rows = levels_[top_].rows;
    const CollapsedTransfer &to   = *result_;
    Scalar *const            own  = work_.data() + rows.first;

    PetscFunctionBegin;
    for (Index row = 0; row < rows.total; ++row) work_[row] = (static_cast<Real>(mix(mix(1, row), 0) >> 40) / 0x1p23 - 1) / topScales_[row];
    const Real size = takeImage(work_.data(), to.b_.data());
    to.multiply();
    PetscCall(hierarchy_.solve(top_, to.b_.data() + rows.first, own));
    for (Index row = 0; row < rows.own; ++row) own[row] -= to.ends_[row];
    PetscCall(rows.gather(comm_, work_.data()));
    going_ = takeImage(work_.data(), to.b_.data()) < kTolerance * size;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Executor                           &executor_;
  Hierarchy                          &hierarchy_;
  const std::vector<describe::Level> &source_;
  MPI_Comm                            comm_;
  const std::vector<SmallLevel>      &levels_;
  std::size_t                         top_; // the largest of them
  std::unique_ptr<CollapsedTransfer>  result_;
  bool                                going_ = true;

  std::vector<LinearSmoothing> smoothings_;
  std::vector<Entry>           own_;
  Shares                       entryShares_;
  AlignedArray<Entry>          entries_;
  std::optional<Replica>       replica_;
  std::vector<Real>            coarsestScales_, topScales_;
  AlignedArray<Scalar>         probes_, responses_, work_;
};

} // namespace

PetscErrorCode collapseLevels(Executor &executor, Hierarchy &hierarchy, MPI_Comm comm, const std::vector<SmallLevel> &levels,
                              std::unique_ptr<Transfer> &result)
{
  return Builder(executor, hierarchy, comm, levels).run(result);
}

} // namespace sstepcg
