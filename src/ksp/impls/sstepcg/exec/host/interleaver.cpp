#include "interleaver.hpp"

namespace sstepcg {
namespace {

// The rows of all the vectors that a run touches stay in the second-level cache.
constexpr Index kRunRows = 512;

template <class Pick>
auto vectorsOf(const std::vector<Request> &requests, const Pick &pick)
{
  std::array<decltype(pick(requests[0])), kMaxBreadth> vectors{};
  std::transform(requests.begin(), requests.end(), vectors.begin(), pick);
  return vectors;
}

} // namespace

Interleaver::Interleaver(HostExecutor &executor, Index rows) : executor_(executor), length_(executor.lengthOf(rows))
{
  for (WorkVector *vector : {&in_, &z_, &image_}) executor.allocate(*vector, length_);
}

// Each solve gets its rows of the results, and does its own work on them while they are in cache.
void Interleaver::handOut(const std::vector<Request> &requests, Index begin, Index end) const
{
  const auto outs   = vectorsOf(requests, [](const Request &request) { return request.out; });
  const auto images = vectorsOf(requests, [](const Request &request) { return request.product.image; });

  for (Index first = begin, last; first < end; first = last) {
    last = std::min(end, first + kRunRows);
    if (requests[0].in) executor_.kernels().separate(first, last, z_.data(), outs.data());
    if (images != decltype(images){}) executor_.kernels().separate(first, last, image_.data(), images.data());
    for (const Request &request : requests) {
      FusedSpmv rest = request.product;
      rest.input     = std::exchange(rest.image, nullptr);
      if (rest.next) executor_.kernelSet->front().combine(first, last, rest);
      if (request.after) request.after(first, last);
    }
  }
}

PetscErrorCode Interleaver::serve(Operator *M, ParallelMatrix &A, const std::vector<Request> &requests)
{
  const auto inputs     = vectorsOf(requests, [M](const Request &request) { return M ? request.in : request.product.input; });
  const bool multiplies = std::any_of(requests.begin(), requests.end(), [](const Request &request) { return request.product.input; });
  const Continuation product{
      multiplies ? &A : nullptr, {z_.data(), image_.data()}, [&](Index begin, Index end) { handOut(requests, begin, end); }};

  PetscFunctionBegin;
  executor_.kernels().interleave(0, length_, inputs.data(), (M ? in_ : z_).data());
  PetscCall(M ? M->apply(in_.data(), z_.data(), product) : product.run());
  if (!multiplies) handOut(requests, 0, length_);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
