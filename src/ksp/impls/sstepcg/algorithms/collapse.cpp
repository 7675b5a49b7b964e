// The set-up of a collapse takes a fixed number of collectives: each rank gets a replica of the levels, and works out its own dense rows.
#include "collapse.hpp"

#include "dense_transfer.hpp"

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

// Each stage ends with an agreement on whether all ranks may go on.
class Builder {
public:
  Builder(Executor &executor, Hierarchy &hierarchy, const std::vector<Shares> &levels, Halo *halo)
      : executor_(executor), hierarchy_(hierarchy), source_(hierarchy.description().levels), comm_(hierarchy.description().comm),
        levels_(levels), top_(levels.size() - 1), halo_(halo),
        result_(std::make_unique<DenseTransfer>(executor, source_[top_ + 1], comm_, levels.back().total))
  {
  }

  PetscErrorCode run(std::unique_ptr<Transfer> &result, const char **obstacle)
  {
    PetscFunctionBegin;
    for (const auto stage : {&Builder::prepare, &Builder::gatherLevels, &Builder::formRows}) {
      PetscCall((this->*stage)());
      PetscCall(allAgree(comm_, &going_));
      if (going_) continue;
      *obstacle = stage == &Builder::formRows ? "dense rows would round worse than its small levels do" : "there was no memory for that";
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    result = std::move(result_);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  void list(std::size_t l, int part, Index row, Index column, Scalar value)
  {
    own_.push_back({static_cast<std::uint16_t>(l), static_cast<std::uint16_t>(part), static_cast<std::uint16_t>(levels_[l].first + row),
                    static_cast<std::uint16_t>(column), value});
  }

  PetscErrorCode listMatrix(std::size_t l, Replica::Part part, const describe::Matrix &matrix)
  {
    const Index first = levels_[l - (part != Replica::kMatrix)].first;
    Rows        rows;

    PetscFunctionBegin;
    PetscCall(matrix.open(Access::kWhole, rows));
    if (!rows.complete) throw std::bad_alloc();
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
        for (const auto &[row, column, value] : std::exchange(inverse, {})) list(l, part, row, levels_[l].first + column, value);
        ++part;
      }
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode prepare()
  {
    DenseTransfer &to       = *result_;
    const Shares  &rows     = levels_[top_];
    const Index    coarsest = levels_[0].total;

    PetscFunctionBegin;
    smoothings_.resize(2 * levels_.size());
    for (std::size_t l = 0; l <= top_; ++l) PetscCall(whileFitting(&going_, [&] { return listLevel(l); }));
    PetscCall(to.slots.build(executor_, source_[top_ + 1], hierarchy_.spaceOf(top_ + 1), rows.first, rows.own, halo_, &going_));
    PetscCall(allAgree(comm_, &going_, static_cast<Index>(own_.size()), &entryShares_));
    PetscCall(allAgree(comm_, &going_, to.slots.count(), &to.shares));
    going_ = going_ && fitsInMemory([&] {
               entries_.allocate(entryShares_.total);
               for (auto *matrix : {&probes_, &responses_}) matrix->allocateZeros(coarsest * coarsest);
               work_.allocate(std::max(coarsest, to.size));
               to.rowOf.resize(to.shares.total);
               to.dense.allocate(roundUp(to.shares.own, kBundled) / kBundled * to.size);
               executor_.allocate(to.gathered, to.shares.total);
               executor_.allocate(to.b, to.size);
             });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The roots of the sizes of a level's diagonal entries, by which its rows and columns lose their units. On a singular level an entry may
  // have cancelled, so it counts as no smaller than the next larger level would make it without cancellation.
  std::vector<Real> scalesOf(std::size_t l) const
  {
    std::vector<Real> sizes(levels_[l].total), finer = l < top_ ? scalesOf(l + 1) : std::vector<Real>();
    for (const Entry *entry = entries_.data(); entry != entries_.data() + entryShares_.total; ++entry) {
      const Real size = PetscAbsScalar(entry->value);
      if (entry->level == l && entry->part == Replica::kMatrix && entry->row == entry->column) sizes[entry->row] += size;
      if (entry->level == l + 1 && entry->part == Replica::kInterpolation) sizes[entry->column] += PetscSqr(size * finer[entry->row]);
    }
    for (Real &size : sizes) size = size > 0 ? PetscSqrtReal(size) : 1;
    return sizes;
  }

  PetscErrorCode gatherLevels()
  {
    DenseTransfer &to    = *result_;
    const auto     slots = to.rowOf.begin() + to.shares.first, others = slots + levels_[top_].own;

    PetscFunctionBegin;
    std::iota(slots, others, levels_[top_].first);
    std::copy(to.slots.others().begin(), to.slots.others().end(), others);
    std::copy(own_.begin(), own_.end(), entries_.data() + entryShares_.first);
    PetscCall(entryShares_.gatherItems(comm_, entries_.data(), sizeof(Entry)));
    PetscCall(to.shares.gatherItems(comm_, to.rowOf.data(), sizeof(std::int32_t)));
    going_ = fitsInMemory([this] {
      std::vector<Index> sizes(levels_.size());
      std::transform(levels_.begin(), levels_.end(), sizes.begin(), [](const Shares &rows) { return rows.total; });
      replica_ = std::make_unique<Replica>(hierarchy_.description(), sizes, std::move(smoothings_), entries_.data(), entryShares_.total);
      coarsestScales_ = scalesOf(0);
      topScales_      = scalesOf(top_);
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The coarsest solve of each column of probes_. Both matrices are stored by rows.
  PetscErrorCode solveProbes()
  {
    const Shares &rows = levels_[0];

    PetscFunctionBegin;
    for (Index column = 0; column < rows.total; ++column) {
      for (Index row = 0; row < rows.own; ++row) work_[row] = probes_[(rows.first + row) * rows.total + column];
      PetscCall(hierarchy_.solve(0, work_.data(), work_.data()));
      for (Index row = 0; row < rows.own; ++row) responses_[(rows.first + row) * rows.total + column] = work_[row];
    }
    if (rows.total) PetscCall(rows.gatherItems(comm_, responses_.data(), rows.total * sizeof(Scalar)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The coarsest solve is known only by what it does to unit vectors. On a singular level it gives each a huge multiple of a null vector,
  // which would drown the rest of a dense row. If the solver removes that vector anyway, the probes are combined so that they do not excite it.
  PetscErrorCode probeCoarsest()
  {
    const Shares &rows = levels_[0];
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
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode formRows()
  {
    const DenseTransfer &to = *result_;

    PetscFunctionBegin;
    PetscCall(probeCoarsest());
    for (Index first = 0; first < to.shares.own; first += kBundled)
      replica_->formRows(responses_.data(), &to.rowOf[to.shares.first + first], std::min<Index>(kBundled, to.shares.own - first),
                         to.dense.data() + first / kBundled * to.size);
    PetscCall(compare());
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
    const Shares        &rows = levels_[top_];
    const DenseTransfer &to   = *result_;
    Scalar *const        own  = work_.data() + rows.first;

    PetscFunctionBegin;
    for (Index row = 0; row < rows.total; ++row) work_[row] = (static_cast<Real>(mix(mix(1, row), 0) >> 40) / 0x1p23 - 1) / topScales_[row];
    const Real size = takeImage(work_.data(), to.b.data());
    to.multiply();
    PetscCall(hierarchy_.solve(top_, to.b.data() + rows.first, own));
    for (Index row = 0; row < rows.own; ++row) own[row] -= to.slots.values()[row];
    PetscCall(rows.gather(comm_, work_.data()));
    going_ = takeImage(work_.data(), to.b.data()) < kTolerance * size;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Executor                           &executor_;
  Hierarchy                          &hierarchy_;
  const std::vector<describe::Level> &source_;
  MPI_Comm                            comm_;
  const std::vector<Shares>          &levels_;
  std::size_t                         top_; // the largest of them
  Halo                               *halo_;
  std::unique_ptr<DenseTransfer>      result_;
  bool                                going_ = true;

  std::vector<LinearSmoothing> smoothings_;
  std::vector<Entry>           own_;
  Shares                       entryShares_;
  AlignedArray<Entry>          entries_;
  std::unique_ptr<Replica>     replica_;
  std::vector<Real>            coarsestScales_, topScales_;
  AlignedArray<Scalar>         probes_, responses_, work_;
};

} // namespace

PetscErrorCode collapseLevels(Executor &executor, Hierarchy &hierarchy, const std::vector<Shares> &levels, Halo *halo,
                              std::unique_ptr<Transfer> &result, const char **obstacle)
{
  return Builder(executor, hierarchy, levels, halo).run(result, obstacle);
}

} // namespace sstepcg
