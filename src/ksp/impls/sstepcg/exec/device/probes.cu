// The vectors with which an operator is probed, and the comparison of two answers.
#include "sparse.cuh"

#include <cfloat>

namespace sstepcg::device {
namespace {

template <class T>
__device__ T diagonalEntry(const Matrix<T> &A, Rows row)
{
  if (A.layout == Layout::kRows) return findEntry(A.pattern, A.values, startOf(A.pattern, row), startOf(A.pattern, row + 1), row);
  if (A.layout == Layout::kNone && A.values) return A.values[row];
  for (int k = 0; k < A.diagonals.count; ++k)
    if (!A.diagonals.offsets[k]) return A.values[k * diagonalStride(A.pattern.rows) + row];
  return {};
}

// The noise has either sign, and a size of 0.5 to 1.5.
template <class T>
__global__ void probeKernel(const Matrix<T> A, const Noise noise, T *probe, double *weights)
{
  const Rows row = threadRow();
  if (row >= A.pattern.rows) return;

  std::uint64_t bits = noise.key + row;
  for (int round = 0; round < 3; ++round) bits = (bits ^ bits >> 31) * 0x9e3779b97f4a7c15;
  const double uniform = static_cast<std::int32_t>(bits >> 32) * 0x1p-31;
  const double size = magnitude(diagonalEntry(A, row)), root = size >= DBL_MIN && size <= DBL_MAX ? sqrt(size) : 1;
  const double weight = noise.divides ? 1 / root : root;
  if (weights) weights[row] = weight;
  probe[row] = T{noise.factor * weight * (uniform + copysign(0.5, uniform))};
}

// A warp takes a run.
template <class T>
__global__ void compareKernel(Rows rows, const double *weights, const T *actual, const T *expected, double tolerance, std::int32_t *unlike)
{
  const Rows first = threadRow() / kWarp * kWarp;
  if (first && rows - first < kWarp) return;

  const Rows end   = rows - first < 2 * kWarp ? rows : first + kWarp;
  double     error = 0, size = 0;
  for (Rows row = threadRow(); row < end; row += kWarp) {
    error += weights[row] * magnitude(actual[row] + -1.0 * expected[row]);
    size += weights[row] * magnitude(expected[row]);
  }
  error = sumOfLanes(error, kWarp);
  size  = sumOfLanes(size, kWarp);
  if (threadRow() == first && !(error <= tolerance * size && size < DBL_MAX)) atomicExch(unlike, 1);
}

template <class T>
__global__ void unitColumnKernel(Rows rows, int blockSize, int column, T *result)
{
  if (const Rows row = threadRow(); row < rows) result[row] = T{row % blockSize == column ? 1.0 : 0.0};
}

} // namespace

template <class T>
Error makeProbe(const Queue &queue, const Matrix<T> &A, const Noise &noise, T *probe, double *weights)
{
  return launchThreads(queue, A.pattern.rows, probeKernel<Native<T>>, nativeCopy(A), noise, native(probe), weights);
}

template <class T>
Error compare(const Queue &queue, Rows rows, const double *weights, const T *actual, const T *expected, double tolerance,
              std::int32_t *unlike)
{
  if (const Error error = clear(queue.stream, unlike, sizeof *unlike)) return error;
  return launchThreads(queue, rows, compareKernel<Native<T>>, rows, weights, native(actual), native(expected), tolerance, unlike);
}

template <class T>
Error makeUnitColumn(const Queue &queue, Rows rows, int blockSize, int column, T *result)
{
  return launchThreads(queue, rows, unitColumnKernel<Native<T>>, rows, blockSize, column, native(result));
}

using Z = std::complex<double>;
template Error makeProbe(const Queue &, const Matrix<double> &, const Noise &, double *, double *);
template Error makeProbe(const Queue &, const Matrix<Z> &, const Noise &, Z *, double *);
template Error compare(const Queue &, Rows, const double *, const double *, const double *, double, std::int32_t *);
template Error compare(const Queue &, Rows, const double *, const Z *, const Z *, double, std::int32_t *);
template Error makeUnitColumn(const Queue &, Rows, int, int, double *);
template Error makeUnitColumn(const Queue &, Rows, int, int, Z *);

} // namespace sstepcg::device
