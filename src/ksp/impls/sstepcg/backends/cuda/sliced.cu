// One step of the matrix powers kernel: product, preconditioner and recurrence. A warp takes a slice.
#include "scalar.cuh"

namespace sstepcg::device {
namespace {

template <class T>
__global__ void fillKernel(Rows count, const std::int32_t *places, const T *source, T *values)
{
  if (const Rows i = threadRow(); i < count) values[i] = places[i] < 0 ? T{} : source[places[i]];
}

// The loops are unrolled, so that a thread has several loads in flight.
template <class T, class Column>
__device__ T addSlots(int slots, const T *values, const T *input, const Column &column, T sum)
{
#pragma unroll 4
  for (int slot = 0; slot < slots; ++slot) sum = multiplyAdd(values[slot * kSliceRows], input[column(slot)], sum);
  return sum;
}

template <class T>
__device__ T addSlice(const Sliced<T> &matrix, Rows index, int lane, T sum)
{
  const Slice         slice  = matrix.slices[index];
  const T            *values = matrix.values + static_cast<Rows>(slice.values) * kSliceRows + lane, *input = matrix.input + slice.base;
  const std::int32_t *indices = matrix.indices + slice.indices;
  const auto         *near    = reinterpret_cast<const std::uint16_t *>(indices);
  if (slice.kind == Slice::kDiagonal) return addSlots(slice.slots, values, input + lane, [&](int slot) { return indices[slot]; }, sum);
  if (slice.kind == Slice::kNear)
    return addSlots(slice.slots, values, input, [&](int slot) { return near[slot * kSliceRows + lane]; }, sum);
  return addSlots(slice.slots, values, input, [&](int slot) { return indices[slot * kSliceRows + lane]; }, sum);
}

template <class T>
__global__ void multiplyKernel(Rows rows, const std::int32_t *list, Rows count, Sliced<T> local, Sliced<T> halo, T *image,
                               Recurrence<T> step)
{
  const Rows warp = threadRow() / kSliceRows;
  if (warp >= count) return;
  const int  lane  = static_cast<int>(threadIdx.x) % kSliceRows;
  const Rows index = list ? list[warp] : warp, row = index * kSliceRows + lane;
  if (row >= rows) return;

  const Terms<T> terms(step, row);
  const T        scaling = step.inverse ? step.inverse[row] : T{};
  T              sum     = addSlice(local, index, lane, T{});
  if (halo.slices) sum = addSlice(halo, index, lane, sum);
  image[row] = sum;
  if (step.next) step.next[row] = terms.next(step, step.inverse ? multiplyAdd(scaling, sum, T{}) : sum);
}

} // namespace

template <class T>
cudaError_t fillSlices(const Queue &queue, Rows count, const std::int32_t *places, const T *source, T *values)
{
  if (count)
    fillKernel<Native<T>><<<blocksFor(count, kThreads), kThreads, 0, queue.stream>>>(count, places, native(source), native(values));
  return cudaGetLastError();
}

template <class T>
cudaError_t multiply(const Queue &queue, Rows rows, const std::int32_t *list, Rows count, const Sliced<T> &local, const Sliced<T> &halo,
                     T *image, const Recurrence<T> &step)
{
  if (count)
    multiplyKernel<Native<T>><<<blocksFor(count * kSliceRows, kThreads), kThreads, 0, queue.stream>>>(
        rows, list, count, nativeCopy(local), nativeCopy(halo), native(image), nativeCopy(step));
  return cudaGetLastError();
}

using Z = std::complex<double>;
template cudaError_t fillSlices(const Queue &, Rows, const std::int32_t *, const double *, double *);
template cudaError_t fillSlices(const Queue &, Rows, const std::int32_t *, const Z *, Z *);
template cudaError_t multiply(const Queue &, Rows, const std::int32_t *, Rows, const Sliced<double> &, const Sliced<double> &, double *,
                              const Recurrence<double> &);
template cudaError_t multiply(const Queue &, Rows, const std::int32_t *, Rows, const Sliced<Z> &, const Sliced<Z> &, Z *,
                              const Recurrence<Z> &);

} // namespace sstepcg::device
