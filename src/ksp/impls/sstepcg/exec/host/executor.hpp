// The executor on the host, whose kernels are those of one instruction set.
#pragma once

#include "exec/operator.hpp"
#include "kernels.hpp"

namespace sstepcg {

class HostExecutor final : public Executor {
public:
  bool onDevice() const override { return false; }
  void allocateBytes(Buffer &buffer, std::size_t bytes) override; // and fills it with zeros

  PetscErrorCode upload(const void *from, void *to, std::size_t bytes) override;
  PetscErrorCode download(const void *from, void *to, std::size_t bytes) override { return upload(from, to, bytes); }
  PetscErrorCode read(const Ordering &order, Vec from, Scalar *to) override { return order.read(from, to + chosen(), breadth()); }
  PetscErrorCode write(const Ordering &order, const Scalar *from, Vec to) override { return order.write(from + chosen(), to, breadth()); }

  void combine(Index begin, Index end, const FusedSpmv &operation) override { kernels().combine(begin, end, operation); }
  void clear(Index count, Scalar *vector) override { std::fill_n(vector, count * breadth(), Scalar(0)); }
  void gather(Index count, const std::int32_t *places, const Scalar *from, Scalar *to) override
  {
    gatherEntries(places, count, from, to, breadth());
  }
  void scatterAdd(Index count, const std::int32_t *places, const Scalar *from, Scalar *to) override;
  void reorder(const Rows &A, int blockSize, Ordering &ordering) const override;

  std::unique_ptr<Halo>           createHalo() override;
  std::unique_ptr<Diagonal>       createDiagonal(const describe::Diagonal &diagonal) override;
  std::unique_ptr<ParallelMatrix> createMatrix(const describe::Matrix &A, const SeriesPlan &plan) override;
  std::unique_ptr<Transfer>       createTransfer(const describe::Level &level) override;
  std::unique_ptr<Operator>       createSweeps(const describe::Sweeps &sweeps) override;
  std::unique_ptr<Smoother>       createRelaxation(const describe::Level &level) override;

  const SparseKernels &kernels() const { return (*kernelSet)[bitsOf(breadth())]; }

  const SparseKernelSet *kernelSet  = nullptr;
  Index                  cacheBytes = 0; // that a wavefront may fill
};

// An operator, matrix or transfer that calls the host's kernels
template <class Base>
class OnHost : public Base {
public:
  template <class... Arguments>
  explicit OnHost(HostExecutor &executor, const Arguments &...arguments) : Base(executor, arguments...)
  {
  }

protected:
  const HostExecutor  &host() const { return static_cast<const HostExecutor &>(this->executor_); }
  const SparseKernels &kernels() const { return host().kernels(); }
  int                  breadth() const { return host().breadth(); }
};

} // namespace sstepcg
