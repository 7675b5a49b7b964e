#include "distributed.hpp"

namespace sstepcg {
namespace {

// A task of a lone product is short enough for its results to stay in the second-level cache, and made of
// chunks long enough for the kernels' loops.
constexpr Index kTaskRows = 1024, kChunkRows = 32;

bool slicesCanHold(const Rows &rows)
{
  return rows.complete && SlicedMatrix::canHold(rows.local) && SlicedMatrix::canHold(rows.halo);
}

} // namespace

PetscErrorCode DistributedMatrix::setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, Index cacheBytes)
{
  PetscFunctionBegin;
  PetscCall(halo_.setUp(rows, rowOrder, columnOrder));
  entries_  = rows.local.entries() + rows.halo.entries();
  complete_ = slicesCanHold(rows) && fitsInMemory([&] {
                local_.buildFolded(rows.local, rowOrder, columnOrder, cacheBytes);
                outside_.build(rows.halo, rowOrder, halo_.ghostOrder());

                const Index padded = local_.slices() * kSliceRows;
                for (Index begin = 0; begin < padded; begin += kChunkRows) {
                  const Index end = std::min(padded, begin + kChunkRows);
                  bool        rim = false;
                  for (Index row = begin; outside_.slices() && row < end; row += kSliceRows)
                    rim = rim || outside_.slice(row / kSliceRows).slots;
                  std::vector<Task> &tasks = rim ? rim_ : inner_;
                  if (tasks.empty() || tasks.back().end != begin || begin - tasks.back().begin >= kTaskRows)
                    tasks.push_back({rim ? Task::kRimRows : Task::kRows, 1, static_cast<std::int32_t>(begin), 0});
                  tasks.back().end = static_cast<std::int32_t>(end);
                }
              });
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool DistributedMatrix::refill(const Rows &rows, const Ordering &rowOrder)
{
  return local_.refill(rows.local, rowOrder) && outside_.refill(rows.halo, rowOrder);
}

void DistributedMatrix::run(const SparseKernels &kernels, const Task &task, const Product &product) const
{
  kernels.multiply(task.begin, task.end, {local_.view(), task.kind == Task::kRimRows ? outside_.view() : SlicedView{}, halo_.ghosts()},
                   product);
}

PetscErrorCode DistributedMatrix::multiply(const SparseKernels &kernels, const Product &product, const RowVisitor &after)
{
  const auto work = [&](const std::vector<Task> &tasks) {
    for (const Task &task : tasks) {
      run(kernels, task, product);
      if (after) after(task.begin, task.end);
    }
  };

  PetscFunctionBegin;
  PetscCall(halo_.begin(product.input));
  work(inner_);
  PetscCall(halo_.end());
  work(rim_);
  PetscCall(halo_.flush());
  PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DistributedMatrix::standBy(int stages, const Scalar *vector)
{
  PetscFunctionBegin;
  for (int stage = 0; stage < stages; ++stage) {
    PetscCall(halo_.begin(vector));
    PetscCall(halo_.end());
  }
  PetscCall(halo_.flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

const std::vector<Task> &DistributedMatrix::scheduleOf(const Wavefront &wavefront)
{
  for (const auto &[known, tasks] : schedules_)
    if (known == wavefront) return tasks;
  return schedules_.emplace_back(wavefront, makeSchedule(local_, outside_, halo_.sent(), wavefront)).second;
}

} // namespace sstepcg
