#include "scalar.cuh"

namespace sstepcg::device {
namespace {

template <class T>
__global__ void recurKernel(Rows rows, const T *image, Recurrence<T> step)
{
  const Rows row = threadRow();
  if (row >= rows) return;
  const Terms<T> terms(step, row);
  T              scaled{};
  if (!step.inverse) scaled = image[row];
  else {
    const Rows first = step.blockSize == 1 ? row : row - static_cast<unsigned>(row) % static_cast<unsigned>(step.blockSize);
    for (int c = 0; c < step.blockSize; ++c) scaled = multiplyAdd(step.inverse[c * rows + row], image[first + c], scaled);
  }
  step.next[row] = terms.next(step, scaled);
}

template <class T>
__global__ void advanceKernel(Rows rows, PendingUpdate<T> pendingX, T *x)
{
  const Rows row = threadRow();
  if (row >= rows) return;
  T value = x[row];
#pragma unroll
  for (int j = 0; j < kMaxWidth; ++j)
    if (j < pendingX.steps) value = multiplyAdd(pendingX.length[j], pendingX.columns[j][row], value);
  x[row] = value;
}

} // namespace

template <class T>
cudaError_t recur(const Queue &queue, Rows rows, const T *image, const Recurrence<T> &step)
{
  if (rows) recurKernel<Native<T>><<<blocksFor(rows, kThreads), kThreads, 0, queue.stream>>>(rows, native(image), nativeCopy(step));
  return cudaGetLastError();
}

template <class T>
cudaError_t advance(const Queue &queue, Rows rows, const PendingUpdate<T> &pendingX, T *x)
{
  PendingUpdate<Native<T>> copy{{}, {}, pendingX.steps};
  std::memcpy(copy.columns, pendingX.columns, sizeof copy.columns);
  std::memcpy(copy.length, pendingX.length, sizeof copy.length);
  if (rows) advanceKernel<Native<T>><<<blocksFor(rows, kThreads), kThreads, 0, queue.stream>>>(rows, copy, native(x));
  return cudaGetLastError();
}

using Z = std::complex<double>;
template cudaError_t recur(const Queue &, Rows, const double *, const Recurrence<double> &);
template cudaError_t recur(const Queue &, Rows, const Z *, const Recurrence<Z> &);
template cudaError_t advance(const Queue &, Rows, const PendingUpdate<double> &, double *);
template cudaError_t advance(const Queue &, Rows, const PendingUpdate<Z> &, Z *);

} // namespace sstepcg::device
