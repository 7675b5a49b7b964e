#include "scalar.cuh"

namespace sstepcg::device {
namespace {

template <class T>
__global__ void recurKernel(Rows rows, const T *image, Recurrence<T> step)
{
  const Rows entry = threadRow(), row = entry >> step.bits;
  if (row >= rows) return;
  T current{}, previous{}, scaled{}; // the terms are loaded first, so that they arrive while the image is scaled
  if (step.current) current = step.current[entry];
  if (step.previous) previous = step.previous[entry];
  if (!step.inverse) scaled = image[entry];
  else {
    const int place = step.blockSize == 1 ? 0 : static_cast<int>(static_cast<unsigned>(row) % static_cast<unsigned>(step.blockSize));
    for (int c = 0; c < step.blockSize; ++c)
      scaled = multiplyAdd(step.inverse[c * rows + row], image[entry + (c - place) * (1 << step.bits)], scaled);
  }
  step.next[entry] = step.scale * scaled + -step.shift * current + -step.back * previous;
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
__global__ void moveKernel(Rows count, const std::int32_t *places, bool scatters, const T *from, T *to, int bits)
{
  const Rows entry = threadRow(), k = entry >> bits;
  if (k >= count || places[k] < 0) return;
  const Rows place = (Rows{places[k]} << bits) + (entry - (k << bits));
  if (scatters) to[place] = to[place] + from[entry];
  else to[entry] = from[place];
}

template <class T>
__global__ void interleaveKernel(Rows count, const std::int32_t *list, Separate<T> separate, T *rows, bool back)
{
  const Rows k = threadRow();
  if (k >= count) return;
  const Rows row = list ? list[k] : k;
  T *const   own = rows + (row << separate.bits);
#pragma unroll
  for (int c = 0; c < Separate<T>::kMost; ++c) {
    if (!separate.vectors[c]) continue;
    if (back) separate.vectors[c][row] = own[c];
    else own[c] = separate.vectors[c][row];
  }
}

__global__ void invertKernel(Rows rows, double weight, const double *divisors, double *result)
{
  if (const Rows row = threadRow(); row < rows) result[row] = divisors[row] == 0 ? 0 : weight / divisors[row];
}

} // namespace

template <class T>
Error moveEntries(const Queue &queue, Rows count, const std::int32_t *places, bool scatters, const T *from, T *to, int bits)
{
  return launchThreads(queue, count << bits, moveKernel<Native<T>>, count, places, scatters, native(from), native(to), bits);
}

template <class T>
Error interleave(const Queue &queue, Rows count, const std::int32_t *list, const Separate<T> &separate, T *rows, bool back)
{
  return launchThreads(queue, count, interleaveKernel<Native<T>>, count, list, nativeCopy(separate), native(rows), back);
}

Error invert(const Queue &queue, Rows rows, double weight, const double *divisors, double *result)
{
  return launchThreads(queue, rows, invertKernel, rows, weight, divisors, result);
}

template <class T>
Error chebyshevStep(const Queue &queue, Rows rows, const T *image, const Recurrence<T> &step)
{
  return launchThreads(queue, rows << step.bits, recurKernel<Native<T>>, rows, native(image), nativeCopy(step));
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
template Error moveEntries(const Queue &, Rows, const std::int32_t *, bool, const double *, double *, int);
template Error moveEntries(const Queue &, Rows, const std::int32_t *, bool, const Z *, Z *, int);
template Error interleave(const Queue &, Rows, const std::int32_t *, const Separate<double> &, double *, bool);
template Error interleave(const Queue &, Rows, const std::int32_t *, const Separate<Z> &, Z *, bool);
template Error chebyshevStep(const Queue &, Rows, const double *, const Recurrence<double> &);
template Error chebyshevStep(const Queue &, Rows, const Z *, const Recurrence<Z> &);
template Error advance(const Queue &, Rows, const PendingUpdate<double> &, double *);
template Error advance(const Queue &, Rows, const PendingUpdate<Z> &, Z *);

} // namespace sstepcg::device
