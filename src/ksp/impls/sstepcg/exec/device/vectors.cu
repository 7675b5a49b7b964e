#include "scalar.cuh"

namespace sstepcg::device {
namespace {

template <class T>
__global__ void recurKernel(Rows rows, const T *image, Recurrence<T> step)
{
  const Rows row = threadRow();
  if (row >= rows) return;
  T current{}, previous{}, scaled{}; // the terms are loaded first, so that they arrive while the image is scaled
  if (step.current) current = step.current[row];
  if (step.previous) previous = step.previous[row];
  if (!step.inverse) scaled = image[row];
  else {
    const Rows first = step.blockSize == 1 ? row : row - static_cast<unsigned>(row) % static_cast<unsigned>(step.blockSize);
    for (int c = 0; c < step.blockSize; ++c) scaled = multiplyAdd(step.inverse[c * rows + row], image[first + c], scaled);
  }
  step.next[row] = step.scale * scaled + -step.shift * current + -step.back * previous;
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

template <class T>
__global__ void moveKernel(Rows count, const std::int32_t *places, bool scatters, const T *from, T *to)
{
  const Rows k = threadRow();
  if (k >= count || places[k] < 0) return;
  if (scatters) to[places[k]] = to[places[k]] + from[k];
  else to[k] = from[places[k]];
}

__global__ void invertKernel(Rows rows, double weight, const double *divisors, double *result)
{
  if (const Rows row = threadRow(); row < rows) result[row] = divisors[row] == 0 ? 0 : weight / divisors[row];
}

} // namespace

template <class T>
Error moveEntries(const Queue &queue, Rows count, const std::int32_t *places, bool scatters, const T *from, T *to)
{
  return launchThreads(queue, count, moveKernel<Native<T>>, count, places, scatters, native(from), native(to));
}

Error invert(const Queue &queue, Rows rows, double weight, const double *divisors, double *result)
{
  return launchThreads(queue, rows, invertKernel, rows, weight, divisors, result);
}

template <class T>
Error chebyshevStep(const Queue &queue, Rows rows, const T *image, const Recurrence<T> &step)
{
  return launchThreads(queue, rows, recurKernel<Native<T>>, rows, native(image), nativeCopy(step));
}

template <class T>
Error advance(const Queue &queue, Rows rows, const PendingUpdate<T> &pendingX, T *x)
{
  PendingUpdate<Native<T>> copy{{}, {}, pendingX.steps};
  std::memcpy(copy.columns, pendingX.columns, sizeof copy.columns);
  std::memcpy(copy.length, pendingX.length, sizeof copy.length);
  return launchThreads(queue, rows, advanceKernel<Native<T>>, rows, copy, native(x));
}

using Z = std::complex<double>;
template Error moveEntries(const Queue &, Rows, const std::int32_t *, bool, const double *, double *);
template Error moveEntries(const Queue &, Rows, const std::int32_t *, bool, const Z *, Z *);
template Error chebyshevStep(const Queue &, Rows, const double *, const Recurrence<double> &);
template Error chebyshevStep(const Queue &, Rows, const Z *, const Recurrence<Z> &);
template Error advance(const Queue &, Rows, const PendingUpdate<double> &, double *);
template Error advance(const Queue &, Rows, const PendingUpdate<Z> &, Z *);

} // namespace sstepcg::device
