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

// The pattern of the transpose, whose values say where each entry lies in the matrix
OwnedCsr transposePlaces(const Csr &matrix)
{
  return collectEntries(matrix.columns, matrix.rows, [&](const auto &add) {
    for (Index row = 0; row < matrix.rows; ++row)
      for (Index k = matrix.start[row]; k < matrix.end[row]; ++k) add(matrix.column[k], row, static_cast<Real>(k));
  });
}

Index slicesOf(Index rows)
{
  return (rows + device::kSliceRows - 1) / device::kSliceRows;
}

} // namespace

bool DeviceMatrix::serves(Mat A)
{
  return hasType(A, MATSEQAIJCUSPARSE, MATMPIAIJCUSPARSE) && !A->boundtocpu;
}

PetscErrorCode DeviceMatrix::Part::analyse(const Csr &given, bool transposed, Slices<device::kSliceRows> &pattern, bool *fits)
{
  std::vector<std::int32_t> sources;

  PetscFunctionBegin;
  *fits = *fits && given.entries() <= std::numeric_limits<std::int32_t>::max() && fitsInMemory([&] {
    const OwnedCsr transpose = transposed ? transposePlaces(given) : OwnedCsr{};
    const Csr      matrix    = transposed ? transpose.view() : given;
    if (!pattern.canHold(matrix)) throw std::bad_alloc();
    pattern.analyse(matrix, {}, {}, matrix.columns);
    sources.resize(pattern.valueCount());
    pattern.forEachValue(matrix, {}, 0, matrix.rows, [&](Index place, Index, Index k) {
      sources[place] = static_cast<std::int32_t>(transposed && k >= 0 ? static_cast<Index>(PetscRealPart(matrix.value[k])) : k);
    });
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

PetscErrorCode DeviceMatrix::analyse(Mat A, Vec model, bool transposed)
{
  Rows                       rows;
  Mat                        blocks[2];
  Slices<device::kSliceRows> local, halo;
  Owned<IS, ISDestroy>       wanted;

  PetscFunctionBegin;
  PetscCall(rows.openPattern(A, blocks));
  transposed_ = transposed;
  rows_       = transposed ? rows.local.columns : rows.local.rows;
  ghostCount_ = rows.halo.columns;
  entries_    = Index{rows.local.entries()} + rows.halo.entries();
  fits_       = true;
  PetscCall(local_.analyse(rows.local, transposed, local, &fits_));
  PetscCall(halo_.analyse(rows.halo, transposed, halo, &fits_));

  std::vector<std::int32_t> order(fits_ && !transposed && rows.halo.entries() ? local.slices() : 0);
  std::iota(order.begin(), order.end(), 0);
  inner_ = order.empty() ? local.slices()
                         : std::stable_partition(order.begin(), order.end(), [&](Index i) { return !halo.slice(i).slots; }) - order.begin();
  PetscCall(send(order.data(), order.size(), order_, &fits_));

  if (hasType(A, MATMPIAIJCUSPARSE)) {
    PetscCall(VecCreateSeqCUDA(PETSC_COMM_SELF, rows.halo.columns, ghosts_.put()));
    PetscCall(ISCreateGeneral(PETSC_COMM_SELF, rows.halo.columns, rows.haloColumns, PETSC_COPY_VALUES, wanted.put()));
    PetscCall(VecScatterCreate(model, wanted, ghosts_, nullptr, scatter_.put()));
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

// For all rows, and the local columns
PetscErrorCode DeviceMatrix::describe(const VectorPass &given, device::Pass<Native> *pass) const
{
  const Native *input = nullptr;
  bool          read  = given.b == given.out;

  PetscFunctionBegin;
  *pass = {rows_, slicesOf(rows_), nullptr, {}, {}, nullptr, nullptr, nullptr, {}, given.scale, {}};
  if (given.in) PetscCall(willRead(given.in, &input));
  if (given.in) pass->local = local_.view(input);
  if (given.b) PetscCall(willRead(given.b, &pass->b));
  if (given.inverse) PetscCall(willRead(given.inverse, &pass->inverse));
  for (int k = 0; k < pass->kTerms; ++k) {
    if (given.terms[k].vector) PetscCall(willRead(given.terms[k].vector, &pass->terms[k]));
    pass->factors[k] = given.terms[k].factor;
    read             = read || given.terms[k].vector == given.out;
  }
  PetscCall(willWrite(given.out, read, &pass->out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The other ranks' shares go to them, and are added there.
PetscErrorCode DeviceMatrix::runTransposed(Launcher &launcher, const VectorPass &given)
{
  device::Pass<Native> pass{};

  PetscFunctionBegin;
  PetscCall(describe(given, &pass));
  PetscCall(launcher.add(pass, entries_));
  if (!scatter_) PetscFunctionReturn(PETSC_SUCCESS);
  pass.rows  = ghostCount_;
  pass.count = slicesOf(ghostCount_);
  pass.local = halo_.view(pass.local.input);
  PetscCall(willWrite(ghosts_, false, &pass.out));
  PetscCall(launcher.add(pass, static_cast<Index>(halo_.values.bytes() / sizeof(Scalar))));
  PetscCall(launcher.flush());
  PetscCall(VecScatterBegin(scatter_, ghosts_, given.out, ADD_VALUES, SCATTER_REVERSE));
  PetscCall(VecScatterEnd(scatter_, ghosts_, given.out, ADD_VALUES, SCATTER_REVERSE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::run(Launcher &launcher, const VectorPass &given)
{
  const Native        *ghosts = nullptr;
  device::Pass<Native> pass{};

  PetscFunctionBegin;
  if (scatter_ && given.in) PetscCall(launcher.flush());
  if (scatter_ && given.in && kScatterRacesTheStream) PetscCall(Stream().wait());
  if (transposed_) PetscFunctionReturn(runTransposed(launcher, given));
  if (!scatter_ || !given.in) {
    PetscCall(describe(given, &pass));
    PetscFunctionReturn(launcher.add(pass, given.in ? entries_ : 0));
  }

  PetscCall(VecScatterBegin(scatter_, given.in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(describe(given, &pass));
  const Index boundary = pass.count - inner_;
  pass.list            = order_.data();
  pass.count           = inner_;
  PetscCall(launcher.add(pass, entries_));
  PetscCall(launcher.flush());
  PetscCall(VecScatterEnd(scatter_, given.in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  if (!boundary) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(willRead(ghosts_, &ghosts));
  pass.list += inner_;
  pass.count = boundary;
  pass.halo  = halo_.view(ghosts);
  PetscCall(launcher.add(pass, boundary * entries_ / (boundary + inner_)));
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
