// This rank's rows of a parallel matrix, in slices, with their halo.
#pragma once

#include "halo.hpp"
#include "schedule.hpp"

#include <functional>

namespace sstepcg {

// Called on ranges of rows that a product has just finished, while they are in cache
using RowVisitor = std::function<void(Index begin, Index end)>;

// Vectors are padded to whole slices. All but refill() and run() is collective.
class DistributedMatrix {
public:
  // A rank that cannot hold its slices is not complete(), but still takes part in the exchanges of multiply().
  PetscErrorCode setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, Index cacheBytes);

  // Takes new values. If it fails, the matrix must be set up anew before its products mean anything.
  bool refill(const Rows &rows, const Ordering &rowOrder);

  PetscErrorCode multiply(const SparseKernels &kernels, const Product &product, const RowVisitor &after = {});

  // Runs the stages up to `last` of a wavefront. input(stage) is the vector that a stage multiplies, and
  // work(task) does the stage on the task's rows, with the help of run().
  template <class Input, class Work>
  PetscErrorCode sweep(const Wavefront &wavefront, int last, const Input &input, const Work &work);

  // For a rank that is not complete(): the exchanges of that many stages, with any vector
  PetscErrorCode standBy(int stages, const Scalar *vector);

  void run(const SparseKernels &kernels, const Task &task, const Product &product) const;

  bool        complete() const { return complete_; }
  Index       entries() const { return entries_; }
  bool        folded() const { return local_.folded(); }
  std::size_t bytes() const { return local_.bytes() + outside_.bytes(); }

private:
  const std::vector<Task> &scheduleOf(const Wavefront &wavefront);

  SlicedMatrix      local_, outside_;
  Halo              halo_;
  std::vector<Task> inner_, rim_; // of a lone product
  Index             entries_  = 0;
  bool              complete_ = false;

  std::vector<std::pair<Wavefront, std::vector<Task>>> schedules_;
};

template <class Input, class Work>
PetscErrorCode DistributedMatrix::sweep(const Wavefront &wavefront, int last, const Input &input, const Work &work)
{
  PetscFunctionBegin;
  for (const Task &task : scheduleOf(wavefront)) {
    if (task.stage > last) continue;
    if (task.kind == Task::kSend) PetscCall(halo_.begin(input(task.stage)));
    else if (task.kind == Task::kReceive) PetscCall(halo_.end());
    else work(task);
  }
  PetscCall(halo_.flush());
  PetscCall(PetscLogFlops(2.0 * static_cast<PetscLogDouble>(entries_) * last));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
