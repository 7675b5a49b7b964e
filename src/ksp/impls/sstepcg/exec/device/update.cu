// A block's update, with all that needs only the same rows: x's steps, the null space, z(0), and the products of the new directions.
#include "tile.cuh"

namespace sstepcg::device {
namespace {

// Half of a thread block takes side 0 of a tile's rows, and half side 1.
template <class T, int Room>
constexpr int kTileRows = sizeof(T) * Room <= 64    ? 128
                          : sizeof(T) * Room <= 128 ? 64
                                                    : 32;

// The tile's columns: Q, AQ, r, and the vectors of the intermediate norms
template <class T, int Room>
using Sums = TileSums<T, 2 * kTileRows<T, Room>, kTileRows<T, Room>, Room *(Room + 5) / 2>;

template <class T, int Room, class Coefficients>
__device__ __forceinline__ void updateRow(Rows row, bool real, int lane, int side, const UpdateVectors<T, Room> &v, const Coefficients &c,
                                          typename Sums<T, Room>::Column *tile, T &z)
{
  using Vectors = UpdateVectors<T, Room>;
  T y[Room], q[Room];
#pragma unroll
  for (int j = 0; j < Room; ++j) {
    y[j] = real && j < v.width ? v.block[side][j][row] : T{};
    q[j] = real && j < v.history ? v.directions[side][j][row] : T{};
  }
  T *const target = side ? v.r : v.x;
  T        value  = real ? target[row] : T{};
  if (side && real && v.z && v.scaling) z = v.scaling[row];

#pragma unroll
  for (int k = 0; k < kMaxNull; ++k) {
    if (side || !real || k >= v.nullCount) continue;
    const T entry = -1.0 * v.nullSpace[k][row];
#pragma unroll
    for (int j = 0; j < Room; ++j) y[j] = multiplyAdd(c.components[k][j], entry, y[j]);
  }
#pragma unroll
  for (int i = 0; i < Room; ++i) {
    if (i >= v.history) continue;
    if (!side) value = multiplyAdd(c.behind[i], q[i], value);
    if (i >= v.history - v.keep) tile[side * Room + i - (v.history - v.keep)][lane] = q[i];
#pragma unroll
    for (int j = 0; j < Room; ++j) y[j] = multiplyAdd(c.beta[j][i], q[i], y[j]);
  }
  T change{};
#pragma unroll
  for (int j = 0; j < Room; ++j) {
    if (j >= v.width) continue;
    q[j] = T{};
#pragma unroll
    for (int i = 0; i <= j; ++i) q[j] = multiplyAdd(c.conjugator[j][i], y[i], q[j]);
    change                               = multiplyAdd(c.alpha[j], y[j], change);
    tile[side * Room + v.keep + j][lane] = q[j];
    if (real) v.block[side][j][row] = q[j];
  }
  if (side) {
    tile[2 * Room][lane] = value = value + -1.0 * change;
    z                            = v.scaling ? multiplyAdd(z, value, T{}) : value;
  }
  if (real) target[row] = value;

#pragma unroll
  for (int j = Room - 1; j > 0; --j) {
    if (j >= v.width || v.intermediate != (side ? Vectors::kResidual : Vectors::kPreconditioned)) continue;
    tile[2 * Room + j][lane] = value = side ? multiplyAdd(c.length[j], q[j], value) : c.own[j] * q[j] + c.before[j] * q[j - 1];
  }
}

template <class T, int Room, class Coefficients>
__device__ __forceinline__ void updateTiles(Rows rows, const UpdateVectors<T, Room> &v, const Coefficients &c, int count, T *parts)
{
  constexpr int                             kRows = kTileRows<T, Room>;
  __shared__ typename Sums<T, Room>::Column tile[3 * Room];

  const int     lane = static_cast<int>(threadIdx.x) % kRows, side = static_cast<int>(threadIdx.x) / kRows, n = v.keep + v.width;
  Sums<T, Room> sums(count, [&](int product, int &left, int &right) {
    int column = 0;
    for (left = product; column < n && left > column; left -= ++column) {
    }
    right = column < n ? Room + column : 2 * Room;
    if (column == n && left >= n) left = right = 2 * Room + 1 + left - n;
  });

  for (Rows first = static_cast<Rows>(blockIdx.x) * kRows; first < rows; first += static_cast<Rows>(gridDim.x) * kRows) {
    const Rows row = first + lane;
    T          z{};
    updateRow(row, row < rows, lane, side, v, c, tile, z);
    __syncthreads();
    if (side && v.z && row < rows) v.z[row] = z; // now that side 0 has read what it replaces
    sums.add(tile);
    __syncthreads();
  }
  sums.store(tile[0], parts);
}

template <class T, int Room>
__global__ void __launch_bounds__(2 * kTileRows<T, Room>, 1)
    updateKernel(Rows rows, const UpdateVectors<T, Room> vectors, const UpdateCoefficients<T, Room> coefficients, int count, T *parts)
{
  updateTiles(rows, vectors, coefficients, count, parts);
}

template <class T, int Room>
__global__ void __launch_bounds__(2 * kTileRows<T, Room>, 1)
    wideUpdateKernel(Rows rows, const UpdateVectors<T, Room> vectors, const UpdateCoefficients<T, kMaxWidth> *coefficients, int count,
                     T *parts)
{
  updateTiles(rows, vectors, *coefficients, count, parts);
}

template <int Room, class T>
UpdateVectors<Native<T>, Room> narrowed(const UpdateVectors<T, kMaxWidth> &all)
{
  UpdateVectors<Native<T>, Room> part{{},          {},        {},       native(all.x), native(all.r),   native(all.z), native(all.scaling),
                                      all.history, all.width, all.keep, all.nullCount, all.intermediate};
  for (int side = 0; side < 2; ++side) {
    std::memcpy(part.block[side], all.block[side], sizeof part.block[side]);
    std::memcpy(part.directions[side], all.directions[side], sizeof part.directions[side]);
  }
  std::memcpy(part.nullSpace, all.nullSpace, sizeof part.nullSpace);
  return part;
}

template <int Room, class T>
UpdateCoefficients<Native<T>, Room> narrowed(const UpdateCoefficients<T, kMaxWidth> &all)
{
  UpdateCoefficients<Native<T>, Room> part;
  const auto                          copy = [](auto &to, const auto &from) { std::memcpy(to, from, sizeof to); };
  for (int j = 0; j < Room; ++j) {
    copy(part.beta[j], all.beta[j]);
    copy(part.conjugator[j], all.conjugator[j]);
  }
  for (int k = 0; k < kMaxNull; ++k) copy(part.components[k], all.components[k]);
  copy(part.alpha, all.alpha);
  copy(part.length, all.length);
  copy(part.behind, all.behind);
  copy(part.own, all.own);
  copy(part.before, all.before);
  return part;
}

template <int Room, class T>
Error launchUpdate(const Queue &queue, Rows rows, const UpdateVectors<T, kMaxWidth> &vectors,
                   const UpdateCoefficients<T, kMaxWidth> &coefficients, const UpdateCoefficients<T, kMaxWidth> *onDevice, Parts<T> &parts)
{
  using N = Native<T>;
  if constexpr (Room > 4)
    if (std::max(vectors.history, vectors.keep + vectors.width) <= Room - 4)
      return launchUpdate<Room - 4>(queue, rows, vectors, coefficients, onDevice, parts);

  const auto launch = [&](auto kernel, const auto &argument) {
    constexpr int kRows = kTileRows<N, Room>;
    return launchOneWave(queue, kernel, 2 * kRows, blocksFor(rows, kRows), &parts.blocks, rows, narrowed<Room>(vectors), argument,
                         parts.count, native(parts.entries));
  };
  if constexpr (Room <= kNarrowWidth) return launch(updateKernel<N, Room>, narrowed<Room>(coefficients));
  else return launch(wideUpdateKernel<N, Room>, reinterpret_cast<const UpdateCoefficients<N, kMaxWidth> *>(onDevice));
}

} // namespace

template <class T>
Error update(const Queue &queue, Rows rows, const UpdateVectors<T, kMaxWidth> &vectors,
             const UpdateCoefficients<T, kMaxWidth> &coefficients, const UpdateCoefficients<T, kMaxWidth> *onDevice, Parts<T> &parts)
{
  const int n  = vectors.keep + vectors.width;
  parts.count  = n * (n + 3) / 2 + (vectors.intermediate ? vectors.width - 1 : 0);
  parts.blocks = 0;
  return rows ? launchUpdate<kMaxWidth>(queue, rows, vectors, coefficients, onDevice, parts) : kSuccess;
}

using Z = std::complex<double>;
template Error update(const Queue &, Rows, const UpdateVectors<double, kMaxWidth> &, const UpdateCoefficients<double, kMaxWidth> &,
                      const UpdateCoefficients<double, kMaxWidth> *, Parts<double> &);
template Error update(const Queue &, Rows, const UpdateVectors<Z, kMaxWidth> &, const UpdateCoefficients<Z, kMaxWidth> &,
                      const UpdateCoefficients<Z, kMaxWidth> *, Parts<Z> &);

} // namespace sstepcg::device
