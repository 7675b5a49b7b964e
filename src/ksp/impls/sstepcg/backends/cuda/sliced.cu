// Products with a matrix in slices, each joined to the vector work after it. A warp takes a slice.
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

template <class T>
__device__ void runSlice(const Pass<T> &pass, Rows warp)
{
  const int  lane  = static_cast<int>(threadIdx.x) % kSliceRows;
  const Rows index = pass.list ? pass.list[warp] : warp, row = index * kSliceRows + lane;
  if (row >= pass.rows) return;

  T sum{};
  if (pass.local.slices) sum = addSlice(pass.local, index, lane, sum);
  if (pass.halo.slices) sum = addSlice(pass.halo, index, lane, sum);
  sum = pass.scale * sum;
  if (pass.b) sum = sum + pass.b[row];
  if (pass.inverse) sum = multiplyAdd(pass.inverse[row], sum, T{});
#pragma unroll
  for (int k = 0; k < Pass<T>::kTerms; ++k)
    if (pass.terms[k]) sum = sum + pass.factors[k] * pass.terms[k][row];
  pass.out[row] = sum;
}

template <class T>
__global__ void passKernel(const Pass<T> pass)
{
  if (const Rows warp = threadRow() / kSliceRows; warp < pass.count) runSlice(pass, warp);
}

constexpr int kListThreads = 512;

template <class T>
__global__ void __launch_bounds__(kListThreads, 1) passListKernel(const PassList<T> list)
{
  for (int k = 0; k < list.count; ++k) {
    const Pass<T> pass = list.passes[k];
    for (Rows warp = threadIdx.x / kSliceRows; warp < pass.count; warp += kListThreads / kSliceRows) runSlice(pass, warp);
    __syncthreads();
  }
}

} // namespace

template <class T>
cudaError_t run(const Queue &queue, const Pass<T> &pass)
{
  passKernel<Native<T>><<<blocksFor(pass.count * kSliceRows, kThreads), kThreads, 0, queue.stream>>>(nativeCopy(pass));
  return cudaGetLastError();
}

template <class T>
cudaError_t run(const Queue &queue, const PassList<T> &list)
{
  passListKernel<Native<T>><<<1, kListThreads, 0, queue.stream>>>(nativeCopy(list));
  return cudaGetLastError();
}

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
template cudaError_t run(const Queue &, const Pass<double> &);
template cudaError_t run(const Queue &, const Pass<Z> &);
template cudaError_t run(const Queue &, const PassList<double> &);
template cudaError_t run(const Queue &, const PassList<Z> &);
template cudaError_t fillSlices(const Queue &, Rows, const std::int32_t *, const double *, double *);
template cudaError_t fillSlices(const Queue &, Rows, const std::int32_t *, const Z *, Z *);
template cudaError_t multiply(const Queue &, Rows, const std::int32_t *, Rows, const Sliced<double> &, const Sliced<double> &, double *,
                              const Recurrence<double> &);
template cudaError_t multiply(const Queue &, Rows, const std::int32_t *, Rows, const Sliced<Z> &, const Sliced<Z> &, Z *,
                              const Recurrence<Z> &);

} // namespace sstepcg::device
