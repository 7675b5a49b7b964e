// The executor on a device. Small passes are bound by the time of their launches, so it holds a run of them back, and gives it one launch.
#pragma once

#include "exec/operator.hpp"
#include "memory.hpp"
#include "sparse.hpp"

namespace sstepcg {

static_assert(device::Separate<Native>::kMost == kMaxBreadth && device::PassList<Native>::kRoom >= kMaxBreadth);

class DeviceMatrix;

class DeviceExecutor final : public Executor {
public:
  bool           onDevice() const override { return true; }
  void           allocateBytes(Buffer &buffer, std::size_t bytes) override;
  PetscErrorCode borrow(Vec vector, Scalar **array) override;

  PetscErrorCode upload(const void *from, void *to, std::size_t bytes) override;
  PetscErrorCode download(const void *from, void *to, std::size_t bytes) override;
  PetscErrorCode read(const Ordering &order, Vec from, Scalar *to) override;
  PetscErrorCode write(const Ordering &order, const Scalar *from, Vec to) override;

  void combine(Index begin, Index end, const FusedSpmv &operation) override;
  void clear(Index count, Scalar *vector) override { combine(0, count, {nullptr, nullptr, vector}); }
  void gather(Index count, const std::int32_t *places, const Scalar *from, Scalar *to) override { move(count, places, false, from, to); }
  void scatterAdd(Index count, const std::int32_t *places, const Scalar *from, Scalar *to) override { move(count, places, true, from, to); }

  std::unique_ptr<Halo>           createHalo() override;
  std::unique_ptr<Diagonal>       createDiagonal(const describe::Diagonal &diagonal) override;
  std::unique_ptr<ParallelMatrix> createMatrix(const describe::Matrix &A, const SeriesPlan &plan) override;
  std::unique_ptr<Transfer>       createTransfer(const describe::Level &level) override;
  std::unique_ptr<Operator>       createSweeps(const describe::Sweeps &) override { return nullptr; }
  std::unique_ptr<Smoother>       createRelaxation(const describe::Level &) override { return nullptr; }

  // Queues a pass over that many entries, whose longest row takes that many turns. It may be held back until flush(), which must come before
  // anything else touches its vectors. flush() also reports any error of the calls that return nothing.
  void           add(device::Pass<Native> pass, Index entries, Index turns);
  PetscErrorCode flush();

  // Queues launch(queue) after all that is held back
  template <class Launch>
  void launch(const Launch &launch)
  {
    keep(flush());
    keep(enqueue(0, launch));
  }

  // As device::interleave() does, at the present breadth
  void interleave(Index count, const std::int32_t *list, device::Separate<Native> vectors, const Scalar *rows, bool back);

  // Loads come between these two. What they cannot do without takes its memory first, and the matrices' layouts then share the rest.
  void           beginLoading(Real bytes);
  PetscErrorCode endLoading();

  Allowance                   allowance{0};
  std::vector<DeviceMatrix *> unfilled;

private:
  void           move(Index count, const std::int32_t *places, bool scatters, const Scalar *from, Scalar *to);
  PetscErrorCode copyChosen(Index rows, const Scalar *array, bool onDevice, const Scalar *interleaved, bool back);
  void           keep(PetscErrorCode code) { error_ = error_ ? error_ : code; }

  device::PassList<Native> held_;
  PetscLogDouble           flops_ = 0;
  PetscErrorCode           error_ = PETSC_SUCCESS;
};

// An operation as a pass, whose matrix is still to be set
device::Pass<Native> passOf(const FusedSpmv &operation);

} // namespace sstepcg
