#include "matrix.hpp"

#include <numeric>

namespace sstepcg {
namespace {

// A run of rows is long enough for the prefetchers, and its results stay in the second-level cache.
constexpr Index kRunRows = 1024;
// A product that finds the matrix in cache costs this share of one that reads it from memory. One on a list of rows, whose vectors
// are scattered, costs as much as reading this many bytes for each entry.
constexpr Real kCachedCost = 0.4, kListBytes = 20;
// A wavefront plans to fill a third of the cache, and is of some use until it fills all.
constexpr Index kCacheSlack = 3;

void append(std::vector<Task> &tasks, const Task &task)
{
  if (!tasks.empty() && tasks.back().stage == task.stage && tasks.back().end == task.begin) tasks.back().end = task.end;
  else tasks.push_back(task);
}

const HostDiagonal *scalingOf(const Series &series)
{
  return static_cast<const HostDiagonal *>(series.scaling);
}

} // namespace

// New values may lack the symmetry that the old ones had, and then need another format.
PetscErrorCode HostMatrix::load(const Space &space, const Rows &rows, bool *loaded)
{
  bool complete = rows.complete;

  PetscFunctionBegin;
  space_    = space;
  analysed_ = !std::exchange(built_, true);
  if (analysed_) {
    entries_ = Index{rows.local.entries()} + rows.halo.entries();
    complete = complete && SlicedMatrix::canHold(rows.local) && SlicedMatrix::canHold(rows.halo);
    PetscCall(halo_.setUp(rows, ordering(), ordering(), &complete));
  }
  complete = complete && fitsInMemory([&] {
               analysed_ = analysed_ || !local_.refill(rows.local, ordering());
               if (analysed_) copy(rows);
               else {
                 ghosts_.refill(rows.halo);
                 layers_.refill(rows.local);
               }
               if (!space.single) return;
               local_.narrow();
               ghosts_.narrow();
               layers_.narrow();
             });
  *loaded  = *loaded && complete;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostMatrix::load(bool *loaded)
{
  Rows rows;

  PetscFunctionBegin;
  PetscCall(source_.open(Access::kWhole, rows));
  PetscCall(load(space_, rows, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void HostMatrix::copy(const Rows &rows)
{
  local_.build(executor_, rows.local, ordering(), host().cacheBytes, plan_);
  ghosts_.build(executor_, rows.halo, ordering(), halo_.ghostOrder(), plan_.depth);
  granule_ = std::lcm<Index>(local_.granule(), plan_.blockSize);
  planWavefront(rows.local, ordering());
}

// A deeper wavefront reads the matrix less often, and repeats more of the work near the boundary. It overlaps no exchange, so a
// matrix that stays in cache anyway, where the messages count most, does without.
void HostMatrix::planWavefront(const Csr &local, const Ordering &order)
{
  const Index rows     = local_.rows();
  const Index rowBytes = static_cast<Index>(local_.bytes() / std::max<Index>(rows, 1) + plan_.vectors * sizeof(Scalar));
  const bool  alone    = halo_.sent().empty() && ghosts_.rows().empty();

  depth_  = 1;
  layers_ = {};
  early_ = tasks_ = {};
  if (plan_.depth < 2 || !rows || (!alone && rows * rowBytes <= host().cacheBytes)) return;
  layers_.find(local, order, halo_.sent(), ghosts_.rows(), plan_.blockSize, plan_.depth);
  const Real listCost = kListBytes * static_cast<Real>(local.entries()) / static_cast<Real>(local_.bytes());
  Real       best = 1, repeated = 0;
  for (int depth = 2; depth <= plan_.depth; ++depth) {
    repeated += static_cast<Real>(layers_.within(depth - 1)) / static_cast<Real>(rows);
    const int  sweeps = (plan_.depth + depth - 1) / depth;
    const Real cost   = kCachedCost + sweeps * (1 - kCachedCost + listCost * repeated) / plan_.depth;
    if (cost < best) depth_ = depth;
    best = std::min(best, cost);
  }

  Index lag = 0;
  if (depth_ > 1) tasks_ = makeSchedule(local_, {depth_, granule_, rowBytes, host().cacheBytes}, &lag);
  if (!alone && lag * rowBytes * depth_ > kCacheSlack * host().cacheBytes) depth_ = 1;
  if (depth_ > 1) takeEarly(layers_.within(depth_));
  layers_.copy(executor_, local, order, depth_ - 1);
}

// The boundary's stages need stage 0 on that many of the layers' rows. It is taken on whole runs, and on all if they are many.
void HostMatrix::takeEarly(Index rows)
{
  const Index       length = roundUp(kRunRows / 4, granule_);
  std::vector<bool> early((local_.rows() + length - 1) / length);
  std::vector<Task> later;

  for (Index k = 0; k < rows; ++k) early[layers_.rows()[k] / length] = true;
  if (3 * std::count(early.begin(), early.end(), true) > 2 * static_cast<Index>(early.size())) early.assign(early.size(), true);
  for (Index run = 0; run < static_cast<Index>(early.size()); ++run)
    if (early[run])
      append(early_, {0, static_cast<std::int32_t>(run * length), static_cast<std::int32_t>(std::min(local_.rows(), (run + 1) * length))});
  for (const Task &task : tasks_) {
    if (task.stage) later.push_back(task);
    for (Index begin = task.begin, end; !task.stage && begin < task.end; begin = end) {
      end = std::min<Index>(task.end, (begin / length + 1) * length);
      if (!early[begin / length]) append(later, {0, static_cast<std::int32_t>(begin), static_cast<std::int32_t>(end)});
    }
  }
  tasks_ = std::move(later);
}

void HostMatrix::visitRuns(Index begin, Index end, const RowVisitor &visit) const
{
  const Index length = roundUp(kRunRows, granule_);
  for (; visit && begin < end; begin += length) visit(begin, std::min(end, begin + length));
}

// The local columns run while the messages travel. Whenever those arrive, the same sums are formed in the same order.
PetscErrorCode HostMatrix::stream(const FusedSpmv &product, const HostDiagonal *scaling, const RowVisitor &after, bool begun)
{
  const Index rows = local_.rows(), length = roundUp(kRunRows, granule_);
  bool        arrived  = false;
  Index       finished = 0, end = 0;
  FusedSpmv   rest = product;

  PetscFunctionBegin;
  rest.input = std::exchange(rest.image, nullptr);
  PetscCall(halo_.begin(product.input));
  do {
    const Index begin = std::exchange(end, std::min(rows, end + length));
    if (!begun) local_.multiply(kernels(), begin, end, product, scaling, 0, false);
    else if (product.next) kernels().combine(begin, end, rest);
    if (!arrived) {
      arrived = end == rows;
      PetscCall(arrived ? halo_.end() : halo_.test(&arrived));
      if (!arrived) continue;
      ghosts_.formShare(kernels(), halo_.ghosts(), 0);
    }
    ghosts_.addShare(kernels(), finished, end, product, scaling, 0);
    visitRuns(std::exchange(finished, end), end, after);
  } while (end < rows);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Runs `count` stages after the first `done`: on the boundary's layers, with all the exchanges, and then as one wavefront
PetscErrorCode HostMatrix::sweep(const Series &series, int done, int count)
{
  const FusedSpmv *const stages  = series.stages + done;
  const auto             scaling = [&](int j) { return done + j < series.scaled ? scalingOf(series) : nullptr; };
  const bool             opens = !done && series.first, closes = done + count == series.count && series.last;

  PetscFunctionBegin;
  for (const Task &task : early_)
    if (opens) visitRuns(task.begin, task.end, series.first);
  for (int j = 0; j < count; ++j) {
    PetscCall(halo_.begin(stages[j].input));
    layers_.multiply(kernels(), count - 1 - j, stages[j], scaling(j));
    PetscCall(halo_.end());
    ghosts_.formShare(kernels(), halo_.ghosts(), j);
    if (j + 1 < count) ghosts_.addShare(kernels(), 0, local_.rows(), stages[j], scaling(j), j);
  }
  for (const Task &task : tasks_) {
    const int j = task.stage - 1;
    if (j < 0 && opens) visitRuns(task.begin, task.end, series.first);
    if (j < 0 || j >= count) continue;
    local_.multiply(kernels(), task.begin, task.end, stages[j], scaling(j), j, task.stage < count);
    ghosts_.addShare(kernels(), task.begin, task.end, stages[j], scaling(j), j);
    if (closes && task.stage == count) visitRuns(task.begin, task.end, series.last);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostMatrix::multiply(const FusedSpmv &product, const RowVisitor &after, bool begun)
{
  PetscFunctionBegin;
  PetscCall(stream(product, nullptr, after, begun));
  PetscCall(halo_.flush());
  PetscCall(executor_.logFlops(2 * entries_));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostMatrix::subtractOutside(const Scalar *in, Scalar *sum, const std::function<void()> &meanwhile)
{
  PetscFunctionBegin;
  PetscCall(halo_.begin(in));
  meanwhile();
  PetscCall(halo_.end());
  ghosts_.formShare(kernels(), halo_.ghosts(), 0);
  ghosts_.addShare(kernels(), 0, local_.rows(), {in, nullptr, sum, -1}, nullptr, 0);
  PetscCall(halo_.flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostMatrix::run(const Series &series)
{
  const bool streams = depth_ == 1 || !series.count || (series.scaling && plan_.blockSize % series.scaling->size);

  PetscFunctionBegin;
  if (streams) visitRuns(0, local_.rows(), series.first);
  if (!series.count) visitRuns(0, local_.rows(), series.last);
  for (int j = 0; j < series.count; j += streams ? 1 : depth_) {
    if (!streams) PetscCall(sweep(series, j, std::min(depth_, series.count - j)));
    else
      PetscCall(stream(series.stages[j], j < series.scaled ? scalingOf(series) : nullptr, j + 1 == series.count ? series.last : nullptr));
  }
  PetscCall(halo_.flush());
  PetscCall(executor_.logFlops(2 * entries_ * series.count));
  PetscFunctionReturn(PETSC_SUCCESS);
}

Index HostMatrix::meanRun() const
{
  const Index rows = local_.rows(), length = roundUp(kRunRows, granule_);
  if (depth_ == 1) return rows / std::max<Index>(1, (rows + length - 1) / length);
  return rows * (depth_ + 1) / static_cast<Index>(early_.size() + tasks_.size());
}

std::string HostMatrix::describe() const
{
  return local_.describe() + ", " + (depth_ > 1 ? std::to_string(depth_) + " products to a wavefront" : "each product in one stream") +
         ", in runs of " + std::to_string(meanRun()) + " rows";
}

} // namespace sstepcg
