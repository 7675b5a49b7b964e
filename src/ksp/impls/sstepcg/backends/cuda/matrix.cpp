#include "matrix.hpp"

#include <petsc/private/matimpl.h>

#include <numeric>

namespace sstepcg {
namespace {

static_assert(sizeof(Slice) == sizeof(device::Slice) && offsetof(Slice, kind) == offsetof(device::Slice, kind));

template <class T>
PetscErrorCode send(const T *host, std::size_t count, DeviceArray<T> &array, bool *fits)
{
  Stream stream;

  PetscFunctionBegin;
  *fits = *fits && array.allocate(count);
  PetscCall(stream.open());
  if (*fits) PetscCall(stream.send(host, array.data(), array.bytes()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode DeviceMatrix::Part::analyse(const Csr &matrix, Slices<device::kSliceRows> &pattern, bool *fits)
{
  std::vector<std::int32_t> sources;

  PetscFunctionBegin;
  *fits = *fits && pattern.canHold(matrix) && matrix.entries() <= std::numeric_limits<std::int32_t>::max() && fitsInMemory([&] {
    pattern.analyse(matrix, {}, {}, matrix.columns);
    sources.resize(pattern.valueCount());
    pattern.forEachValue(matrix, {}, 0, matrix.rows, [&](Index place, Index, Index k) { sources[place] = static_cast<std::int32_t>(k); });
  }) && values.allocate(sources.size());
  PetscCall(send(pattern.slices() ? &pattern.slice(0) : nullptr, pattern.slices(), slices, fits));
  PetscCall(send(pattern.indices().data(), pattern.indices().size(), indices, fits));
  PetscCall(send(sources.data(), sources.size(), places, fits));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::Part::fill(Mat block) const
{
  const Scalar *source;
  const auto    count = static_cast<Index>(values.bytes() / sizeof(Scalar));

  PetscFunctionBegin;
  if (!count) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatSeqAIJCUSPARSEGetArrayRead(block, &source));
  PetscCall(onDevice(0, [&](const device::Queue &queue) {
    return device::fillSlices<Native>(queue, count, places.data(), native(source), values.data());
  }));
  PetscCall(MatSeqAIJCUSPARSERestoreArrayRead(block, &source));
  PetscFunctionReturn(PETSC_SUCCESS);
}

device::Sliced<Native> DeviceMatrix::Part::view(const Native *input) const
{
  return {reinterpret_cast<const device::Slice *>(slices.data()), values.data(), indices.data(), input};
}

PetscErrorCode DeviceMatrix::analyse(const System &system)
{
  Rows                       rows;
  Mat                        blocks[2];
  Slices<device::kSliceRows> local, halo;
  Owned<IS, ISDestroy>       wanted;

  PetscFunctionBegin;
  PetscCall(rows.openPattern(system.A, blocks));
  rows_    = rows.local.rows;
  entries_ = Index{rows.local.entries()} + rows.halo.entries();
  fits_    = true;
  PetscCall(local_.analyse(rows.local, local, &fits_));
  PetscCall(halo_.analyse(rows.halo, halo, &fits_));

  std::vector<std::int32_t> order(fits_ && rows.halo.entries() ? local.slices() : 0);
  std::iota(order.begin(), order.end(), 0);
  inner_ = order.empty() ? local.slices()
                         : std::stable_partition(order.begin(), order.end(), [&](Index i) { return !halo.slice(i).slots; }) - order.begin();
  PetscCall(send(order.data(), order.size(), order_, &fits_));

  if (hasType(system.A, MATMPIAIJCUSPARSE)) {
    PetscCall(VecCreateSeqCUDA(PETSC_COMM_SELF, rows.halo.columns, ghosts_.put()));
    PetscCall(ISCreateGeneral(PETSC_COMM_SELF, rows.halo.columns, rows.haloColumns, PETSC_COPY_VALUES, wanted.put()));
    PetscCall(VecScatterCreate(system.x(), wanted, ghosts_, nullptr, scatter_.put()));
  }

  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::fill(Mat A) const
{
  Rows rows;
  Mat  blocks[2];

  PetscFunctionBegin;
  PetscCall(rows.openPattern(A, blocks));
  if (fits_) PetscCall(local_.fill(blocks[0]));
  if (fits_) PetscCall(halo_.fill(blocks[1]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::multiply(Vec in, Vec out, const device::Recurrence<Native> &step)
{
  const Index   boundary = static_cast<Index>(order_.bytes() / sizeof(std::int32_t)) - inner_;
  const Native *input = nullptr, *ghosts = nullptr;
  Native       *image = nullptr;

  PetscFunctionBegin;
  if (scatter_ && kScatterRacesTheStream) PetscCall(Stream().wait()); // or it might overwrite the ghosts of the product before
  if (scatter_) PetscCall(VecScatterBegin(scatter_, in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(willRead(in, &input));
  PetscCall(willWrite(out, false, &image));
  if (fits_)
    PetscCall(onDevice(2.0 * static_cast<PetscLogDouble>(entries_), [&](const device::Queue &queue) {
      return device::multiply(queue, rows_, order_.data(), inner_, local_.view(input), {}, image, step);
    }));
  if (scatter_) PetscCall(VecScatterEnd(scatter_, in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  if (!fits_ || boundary <= 0) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(willRead(ghosts_, &ghosts));
  PetscCall(onDevice(0, [&](const device::Queue &queue) {
    return device::multiply(queue, rows_, order_.data() + inner_, boundary, local_.view(input), halo_.view(ghosts), image, step);
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t DeviceMatrix::bytes() const
{
  std::size_t bytes = order_.bytes();
  for (const Part *part : {&local_, &halo_})
    bytes += part->slices.bytes() + part->indices.bytes() + part->places.bytes() + part->values.bytes();
  return bytes;
}

} // namespace sstepcg
