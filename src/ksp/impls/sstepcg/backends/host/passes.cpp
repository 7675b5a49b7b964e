// The host back end's passes over the rows.
//
// Memory traffic of a block of s steps, in passes over a vector, beside A and M; s steps of KSPCG make 14 s:
//   with PETSc's product:  update and old products 6 s + 4,  recurrence 4 s - 5,  new products 3 s + 1
//   in one wavefront:      8 s + 5 in all, and the matrix is read once
#include "host.hpp"

#include <numeric>

namespace sstepcg {
namespace {

// Rows that go through several kernels in turn: long streams for the prefetchers, within the second-level cache
constexpr Index kRunRows = 1024;

template <class Body>
void forRuns(Index begin, Index end, Index granule, const Body &body)
{
  const Index length = roundUp(kRunRows, granule);
  for (; begin < end; begin += length) body(begin, std::min(end, begin + length));
}

} // namespace

PetscErrorCode HostBackend::applyUpdate(const Update &update, const PendingUpdate &behind)
{
  for (int j = 0; j < update.newHistory(); ++j) // a product reads the padding after the last row too
    for (const int index : {layout_.direction(j), layout_.directionImage(j)}) storage_.use(index);
  update_  = update;
  behind_  = behind;
  pending_ = Pending::kUpdate;
  return PETSC_SUCCESS;
}

PetscErrorCode HostBackend::applyStep(Real alpha)
{
  alpha_   = alpha;
  pending_ = Pending::kStep;
  return PETSC_SUCCESS;
}

PetscErrorCode HostBackend::removeNullSpace(int width, const Scalar *components)
{
  nullComponents_.assign(components, components + Index{std::max(width, 1)} * system_->nullCount());
  return PETSC_SUCCESS;
}

PetscErrorCode HostBackend::beginCatchingUp()
{
  PetscFunctionBegin;
  if (pending_ != Pending::kUpdate) PetscFunctionReturn(PETSC_SUCCESS);
  intermediateLanes_.clear(intermediateCount());
  PetscCall(takeSolution());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// What was held back; and with `precondition`, z(0) by the pointwise preconditioner
void HostBackend::catchUp(Index begin, Index end, bool precondition) const
{
  const Columns columns = arrays();
  const Index   last    = std::min<Index>(end, rows_);

  if (pending_ == Pending::kUpdate) {
    if (!behind_.empty()) kernels_->advance(begin, last, columns.direction, columns.stride, behind_, x_, x_);
    kernels_->update(begin, last, columns, update_, {system_->nullCount(), nullArrays(), nullComponents_.data()});
    if (intermediateCount()) kernels_->intermediate(begin, last, columns, update_, intermediateLanes_.of());
  } else if (pending_ == Pending::kStep)
    sparse_->combine(begin, last, {columns.directionImage, nullptr, columns.residual, -alpha_, {{1, columns.residual}}});
  if (precondition) pointwise()->multiply(begin, end, columns.residual, columns.basis);
}

PetscErrorCode HostBackend::endCatchingUp(bool precondition)
{
  PetscFunctionBegin;
  if (pending_ == Pending::kUpdate) {
    PetscCall(returnSolution());
    intermediateLanes_.collect(intermediateCount(), intermediateSums_.entry);
    PetscCall(PetscLogFlops(updateFlops(update_.shape)));
  } else if (pending_ == Pending::kStep) PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(rows_)));
  if (precondition && !layout_.identityPC) {
    ++system_->counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
    PetscCall(PetscLogFlops(static_cast<PetscLogDouble>(rows_) * (2 * pointwise()->size - 1)));
  }
  preconditioned_ = preconditioned_ || precondition;
  pending_        = Pending::kNothing;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Catches up, and visits each run of rows after that
PetscErrorCode HostBackend::pass(bool precondition, const RowVisitor &after)
{
  const bool updates = pending_ == Pending::kUpdate;

  PetscFunctionBegin;
  if (updates) PetscCall(PetscLogEventBegin(events.update, system_->ksp, 0, 0, 0));
  PetscCall(beginCatchingUp());
  forRuns(0, roundUpToSlices(rows_), std::lcm(kSliceRows, precondition ? pointwise()->size : 1), [&](Index begin, Index end) {
    catchUp(begin, end, precondition);
    if (after) after(begin, end);
  });
  PetscCall(endCatchingUp(precondition));
  if (updates) PetscCall(PetscLogEventEnd(events.update, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void HostBackend::addNullProducts(Index begin, Index end, int width) const
{
  for (int j = 0, sum = 0; j < Layout::nullColumns(width); ++j)
    for (int k = 0; k < system_->nullCount(); ++k)
      kernels_->dot(begin, std::min<Index>(end, rows_), nullArrays()[k], array(layout_.nullColumn(width, j)), nullSums_.of(sum++));
}

// The products among the `old` directions, or all the others
void HostBackend::addProducts(Index begin, Index end, Shape shape, bool old) const
{
  forRuns(begin, std::min<Index>(end, rows_), kSliceRows, [&](Index first, Index last) {
    kernels_->products(first, last, arrays(), shape, old ? 0 : shape.history, old ? shape.history : shape.columns(), sums_.of());
    if (!old) addNullProducts(first, last, shape.width);
  });
}

void HostBackend::collect(int count, int nullColumns, const Sums &sums) const
{
  sums_.collect(count, sums.products);
  nullSums_.collect(nullColumns * system_->nullCount(), sums.nullSpace);
  std::copy_n(intermediateSums_.entry, intermediateCount(), sums.intermediate);
}

FusedSpmv HostBackend::productOf(const BasisStep &step) const
{
  const Recurrence &recurrence = step.recurrence;
  if (step.next < 0) return {array(step.z), array(step.image)};
  return {array(step.z),
          array(step.image),
          array(step.next),
          recurrence.scale,
          {{-recurrence.shift, array(step.current)}, {-recurrence.back, recurrence.back == 0 ? nullptr : array(step.previous)}}};
}

PetscErrorCode HostBackend::prepareBlock(Shape shape)
{
  for (int j = 0; j < shape.width; ++j)
    for (const int index : {layout_.basis(j), layout_.image(j)}) storage_.use(index);
  for (int j = 1; j < std::min(shape.width, 3) && !pointwise(); ++j) storage_.use(layout_.unpreconditioned(j));
  sums_.clear(shape.size());
  nullSums_.clear(Layout::nullColumns(shape.width) * system_->nullCount());
  system_->counts[KSP_SSTEPCG_COUNT_FUSED_BLOCKS] += selector_.inUse();
  return permuteIn();
}

PetscErrorCode HostBackend::buildBasis(Shape shape, const Small<BasisStep> &steps)
{
  PetscFunctionBegin;
  PetscCall(pointwise() && !shared() ? buildInWavefront(shape, steps) : buildInSteps(shape, steps));
  PetscCall(PetscLogFlops(recurFlops({1, 1, 1}) * (shape.width - 1)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The update, the steps and the products are one series.
PetscErrorCode HostBackend::buildInWavefront(Shape shape, const Small<BasisStep> &steps)
{
  const bool fresh = steps[0].source >= 0;
  Series     series;

  PetscFunctionBegin;
  std::transform(steps.entry, steps.entry + shape.width, series.stages, [this](const BasisStep &step) { return productOf(step); });
  series.count = series.scaled = shape.width;
  series.scaling               = pointwise();
  series.first                 = [&](Index begin, Index end) {
    catchUp(begin, end, fresh);
    addProducts(begin, end, shape, true);
  };
  series.last = [&](Index begin, Index end) { addProducts(begin, end, shape, false); };

  PetscCall(PetscLogEventBegin(events.fused, system_->ksp, 0, 0, 0));
  PetscCall(beginCatchingUp());
  PetscCall(natives_.matrix().run(series));
  PetscCall(endCatchingUp(fresh));
  system_->counts[KSP_SSTEPCG_COUNT_MATMULTS] += shape.width;
  if (!layout_.identityPC) {
    system_->counts[KSP_SSTEPCG_COUNT_PCAPPLIES] += shape.width - 1;
    PetscCall(PetscLogFlops(static_cast<PetscLogDouble>(rows_) * (2 * series.scaling->size - 1) * (shape.width - 1)));
  }
  PetscCall(PetscLogEventEnd(events.fused, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The last product is followed by the block's inner products at once, while its rows are in cache if it is a fast one.
PetscErrorCode HostBackend::buildInSteps(Shape shape, const Small<BasisStep> &steps)
{
  const RowVisitor      products = [this, shape](Index begin, Index end) { addProducts(begin, end, shape, false); };
  const Diagonal *const joined   = pointwise();

  PetscFunctionBegin;
  PetscCall(pass(joined && steps[0].source >= 0, [this, shape](Index begin, Index end) { addProducts(begin, end, shape, true); }));
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  for (int j = 0; j < shape.width; ++j) {
    FusedSpmv product = productOf(steps[j]);
    product.scaling   = joined ? joined->values() : nullptr;
    PetscCall(applyOperators(joined ? -1 : steps[j].source, steps[j].z, product,
                             j + 1 == shape.width && selector_.inUse() ? products : RowVisitor{}));
  }
  if (joined && !layout_.identityPC) system_->counts[KSP_SSTEPCG_COUNT_PCAPPLIES] += shape.width - 1;
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::formProducts(Shape shape, const Sums &sums)
{
  if (!selector_.inUse()) addProducts(0, rows_, shape, false);
  collect(shape.size(), Layout::nullColumns(shape.width), sums);
  return PetscLogFlops(productFlops(shape));
}

PetscErrorCode HostBackend::measure(const Query &query, const Sums &sums)
{
  const bool fresh = query.precondition && !preconditioned_, apart = fresh && !pointwise();

  PetscFunctionBegin;
  PetscCall(permuteIn());
  if (apart) {
    if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
    PetscCall(applyOperators(layout_.residual(), layout_.basis(), {}, {}));
    preconditioned_ = true;
  }
  PetscCall(then([=] { return answer(query, sums, fresh && !apart); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::answer(const Query &query, const Sums &sums, bool precondition)
{
  const RowVisitor dots = [this, &query](Index begin, Index end) {
    for (int answer = 0; answer < Query::kAnswers; ++answer)
      if (const auto [left, right] = query.columns(Query::Answer(answer), layout_, system_->ksp->normtype); left >= 0)
        kernels_->dot(begin, std::min<Index>(end, rows_), array(left), array(right), sums_.of(answer));
    if (query.precondition) addNullProducts(begin, end, 0);
  };

  PetscFunctionBegin;

  sums_.clear(Query::kAnswers);
  nullSums_.clear(Layout::nullColumns(0) * system_->nullCount());
  PetscCall(pass(precondition, dots));
  PetscCall(PetscLogFlops(4.0 * static_cast<PetscLogDouble>(rows_)));
  collect(Query::kAnswers, query.precondition ? Layout::nullColumns(0) : 0, sums);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::refreshImage()
{
  const FusedSpmv product{array(layout_.direction(history_ - 1)), array(layout_.directionImage(history_ - 1))};

  PetscFunctionBegin;
  PetscCall(permuteIn());
  if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
  PetscCall(applyOperators(-1, -1, product, {}));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The vectors stay in the order of the native operators, whose product is the cheaper one.
PetscErrorCode HostBackend::measureGap(GapSquares *squares)
{
  Scalar *const work = array(layout_.scratch());

  PetscFunctionBegin;
  PetscCall(permuteIn());
  if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
  for (const int index : {layout_.scratch(), layout_.image()}) storage_.use(index);
  PetscCall(takeSolution());
  std::copy_n(x_, rows_, work);
  PetscCall(returnSolution());
  PetscCall(applyOperators(-1, -1, {work, array(layout_.image())}, {}));
  PetscCall(then([=] { return sumGap(squares); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Once AZ has the image of x
PetscErrorCode HostBackend::sumGap(GapSquares *squares)
{
  const Columns columns = arrays();
  Scalar *const work    = array(layout_.scratch());
  const Scalar *b;

  PetscFunctionBegin;
  sums_.clear(GapSquares::kCount);
  PetscCall(VecGetArrayRead(system_->b(), &b));
  forRuns(0, rows_, kSliceRows, [&](Index begin, Index end) {
    const std::int32_t *const original = permuted_ ? natives_.ordering().original.data() : nullptr;
    for (Index row = begin; row < end; ++row) columns.image[row] = b[original ? original[row] : row] - columns.image[row];
    kernels_->advance(begin, end, columns.directionImage, columns.stride, pendingX_, columns.residual, work);
    kernels_->advance(begin, end, work, 0, {0, 0, 1, {{-1}}}, columns.image, columns.image);
    kernels_->dot(begin, end, work, work, sums_.of(0));
    kernels_->dot(begin, end, columns.image, columns.image, sums_.of(1));
  });
  PetscCall(VecRestoreArrayRead(system_->b(), &b));
  sums_.collect(GapSquares::kCount, &squares->residual);
  PetscCall(PetscLogFlops(6.0 * static_cast<PetscLogDouble>(rows_)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature)
{
  const Columns       columns = arrays();
  const PendingUpdate along{from, 0, from >= 0, {{beta}}};

  PetscFunctionBegin;
  PetscCall(takeSolution());
  forRuns(0, rows_, kSliceRows, [&](Index begin, Index end) {
    if (!behind.empty()) kernels_->advance(begin, end, columns.direction, columns.stride, behind, x_, x_);
    kernels_->advance(begin, end, columns.direction, columns.stride, along, columns.basis, columns.direction);
    for (int k = 0; k < system_->nullCount(); ++k)
      kernels_->advance(begin, end, nullArrays()[k], 0, {0, 0, 1, {{-nullComponents_[k]}}}, columns.direction, columns.direction);
  });
  PetscCall(returnSolution());
  sums_.clear(1);
  PetscCall(applyOperators(-1, -1, {columns.direction, columns.directionImage}, [this](Index begin, Index end) {
    kernels_->dot(begin, std::min<Index>(end, rows_), array(layout_.direction()), array(layout_.directionImage()), sums_.of());
  }));
  PetscCall(then([=] {
    sums_.collect(1, curvature);
    return PETSC_SUCCESS;
  }));
  PetscCall(PetscLogFlops(6.0 * static_cast<PetscLogDouble>(rows_)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
