#include "matrix.hpp"

namespace sstepcg {
namespace {

using device::Layout;

// A row's turns follow one another, and each waits for memory about as long as the device takes to stream this many entries.
constexpr Index kEntriesInATurn = 1 << 18;
// The turns that any row may take, since they last no longer than the launches of a step
constexpr Index kFreeTurns = 32;

} // namespace

std::unique_ptr<ParallelMatrix> DeviceExecutor::createMatrix(const describe::Matrix &A, const SeriesPlan &)
{
  return DeviceMatrix::serves(A) ? std::make_unique<DeviceMatrix>(*this, A) : nullptr;
}

device::Matrix<Native> DeviceMatrix::Block::view(const DeviceBlock &library) const
{
  const device::Pattern pattern{start.data() ? start.data() : library.start, column.data() ? column.data() : library.columns,
                                static_cast<std::int32_t>(rows), device::laneBitsFor(rows, entries), wide};
  return {entries ? Layout::kRows : Layout::kNone, pattern, values.data() ? values.data() : native(library.values), {}, {}};
}

Index DeviceMatrix::Block::turns() const
{
  return 1 + std::max<Index>(longest - 1, 0) / (device::kTurnEntries << device::laneBitsFor(rows, entries));
}

bool DeviceMatrix::uneven() const
{
  return std::max(own_.turns(), outside_.turns()) > kFreeTurns + entries() / kEntriesInATurn;
}

// The library is asked each time, since a callback may have given it new values on the host.
PetscErrorCode DeviceMatrix::openBlock(bool halo, device::Matrix<Native> *block) const
{
  DeviceBlock library;

  PetscFunctionBegin;
  if (source_.onDevice()) PetscCall(source_.openOnDevice(halo, &library));
  *block      = (halo ? outside_ : own_).view(library);
  block->list = halo ? reinterpret_cast<const std::int32_t *>(boundary_.data()) : nullptr;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::ownBlock(device::Matrix<Native> *block) const
{
  PetscFunctionBegin;
  if (layout_ == Layout::kRows) {
    PetscCall(openBlock(false, block));
    block->shortColumns = {bases_.data(), near_.data()};
  } else {
    const int count = storedDiagonals();
    *block          = {layout_,
                       {nullptr, nullptr, static_cast<std::int32_t>(own_.rows)},
                       values_.data(),
                       {},
                       {notes_.data()->survey.offsets + diagonals_ - count, count}};
  }
  block->floats = floats_.data();
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::storeIndices(const PetscInt *indices, Index count, bool wide, DeviceArray<char> &array, bool *fits)
{
  const std::size_t size = wide ? sizeof(std::int64_t) : sizeof(std::int32_t);
  const auto        send = [&](const auto &copy) { return device_.upload(copy.data(), array.data(), array.bytes()); };

  *fits = *fits && device_.allowance.take(array, count * size);
  if (size == sizeof(PetscInt)) return *fits ? device_.upload(indices, array.data(), array.bytes()) : PETSC_SUCCESS;
  return whileFitting(fits, [&] {
    return wide ? send(std::vector<std::int64_t>(indices, indices + count)) : send(std::vector<std::int32_t>(indices, indices + count));
  });
}

// Uploads what the device lacks of a block. The ghosts' block is kept by a list of its rows that have entries.
PetscErrorCode DeviceMatrix::takeBlock(const Csr &host, bool halo, bool *fits)
{
  Block                &block = halo ? outside_ : own_;
  DeviceBlock           library{nullptr, nullptr, nullptr, host.entries(), host.entries() > std::numeric_limits<std::int32_t>::max()};
  std::vector<PetscInt> listed, start{0};

  PetscFunctionBegin;
  if (source_.onDevice()) PetscCall(source_.openOnDevice(halo, &library));
  for (PetscInt row = 0; halo && row < host.rows; ++row) {
    if (!host.length(row)) continue;
    listed.push_back(row);
    start.push_back(host.end[row]);
    block.longest = std::max<Index>(block.longest, host.length(row));
  }
  block.rows    = halo ? static_cast<Index>(listed.size()) : source_.rows;
  block.columns = host.columns;
  block.entries = library.entries;
  block.wide    = library.wide;
  if (!block.entries) PetscFunctionReturn(PETSC_SUCCESS);
  if (halo) PetscCall(storeIndices(listed.data(), block.rows, false, boundary_, fits));
  if (halo || !library.start) PetscCall(storeIndices(halo ? start.data() : host.start, block.rows + 1, block.wide, block.start, fits));
  if (source_.onDevice()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(storeIndices(host.column, block.entries, block.wide, block.column, fits));
  *fits = *fits && device_.allowance.take(block.values, block.entries);
  if (*fits) PetscCall(device_.upload(host.value, block.values.data(), block.values.bytes()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// This takes the little memory that no layout can do without. Only PETSc's rows are sorted, as diagonals need them.
PetscErrorCode DeviceMatrix::load(bool *loaded)
{
  Rows        rows;
  PetscMPIInt ranks;

  PetscFunctionBegin;
  if (!std::exchange(built_, true)) {
    PetscCall(source_.open(source_.onDevice() ? Access::kPattern : Access::kWhole, rows));
    *loaded = *loaded && rows.complete && device_.allowance.take(notes_, 1);
    PetscCall(takeBlock(rows.local, false, loaded));
    if (rows.halo.rows) PetscCall(takeBlock(rows.halo, true, loaded));
    PetscCallMPI(MPI_Comm_size(rows.comm, &ranks));
    if (ranks > 1) halo_ = std::make_unique<DeviceHalo>(device_);
    if (halo_) PetscCall(halo_->setUp(rows, {}, {}, loaded));
    if (*loaded && source() && own_.entries && own_.rows == own_.columns) PetscCall(findDiagonals());
  }
  if (*loaded) device_.unfilled.push_back(this);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Sets the first layout that the pattern allows
PetscErrorCode DeviceMatrix::findDiagonals()
{
  device::Survey *const  table = &notes_.data()->survey;
  device::Matrix<Native> block;
  device::Survey         found;

  PetscFunctionBegin;
  PetscCall(openBlock(false, &block));
  PetscCall(enqueue(0, [&](const device::Queue &queue) { return device::survey(queue, block.pattern, table); }));
  PetscCall(device_.download(table, &found, sizeof found));
  if (found.count > device::Diagonals::kMost) PetscFunctionReturn(PETSC_SUCCESS);

  std::vector<std::int32_t> offsets(found.offsets, std::remove(std::begin(found.offsets), std::end(found.offsets), found.kEmpty));
  std::sort(offsets.begin(), offsets.end());
  PetscCall(device_.upload(offsets.data(), table->offsets, offsets.size() * sizeof(std::int32_t)));
  const bool mirrored = std::equal(offsets.begin(), offsets.end(), offsets.rbegin(), [](auto one, auto other) { return one == -other; });
  diagonals_          = found.count;
  layout_             = mirrored && diagonals_ % 2 ? Layout::kUpperDiagonals : Layout::kDiagonals;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// This fails if the diagonals with their zeros are more to read than rows, if they lack room, or if the lower are not the upper ones' images.
PetscErrorCode DeviceMatrix::fillDiagonals(bool *done)
{
  const std::size_t      count   = storedDiagonals() * device::diagonalStride(own_.rows);
  const std::size_t      byRows  = own_.entries * (sizeof(Scalar) + sizeof(std::uint16_t)) + own_.rows * sizeof(PetscInt);
  std::int32_t *const    verdict = layout_ == Layout::kUpperDiagonals ? &notes_.data()->answer : nullptr;
  std::int32_t           unlike  = 0;
  device::Matrix<Native> block;

  PetscFunctionBegin;
  *done = storedDiagonals() * own_.rows * sizeof(Scalar) < byRows && device_.allowance.take(values_, count);
  if (!*done) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(openBlock(false, &block));
  PetscCall(enqueue(0, [&](const device::Queue &queue) {
    return device::fillDiagonals(queue, block.pattern, block.values, {notes_.data()->survey.offsets, diagonals_}, values_.data(), verdict);
  }));
  if (verdict) PetscCall(fetchAnswer(&unlike));
  *done = !unlike;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::shortenColumns()
{
  device::Matrix<Native> block;
  std::int32_t           longest;

  PetscFunctionBegin;
  device_.allowance.giveBack(values_);
  if (!device_.allowance.take(near_, own_.entries) || !device_.allowance.take(bases_, device::diagonalStride(own_.rows) / device::kWarp))
    device_.allowance.giveBack(near_);
  PetscCall(ownBlock(&block));
  PetscCall(enqueue(
      0, [&](const device::Queue &queue) { return device::shorten(queue, block.pattern, block.shortColumns, &notes_.data()->answer); }));
  PetscCall(fetchAnswer(&longest));
  own_.longest = longest;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Without room for the copy, the passes read the values as they are.
PetscErrorCode DeviceMatrix::narrow()
{
  const Index            count = layout_ == Layout::kRows ? own_.entries : storedDiagonals() * device::diagonalStride(own_.rows);
  device::Matrix<Native> block;

  PetscFunctionBegin;
  if (!space_.single || !count || !device_.allowance.take(floats_, count)) {
    device_.allowance.giveBack(floats_);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  block.values = values_.data();
  if (layout_ == Layout::kRows) PetscCall(openBlock(false, &block));
  PetscCall(enqueue(0, [&](const device::Queue &queue) {
    return device::narrow(queue, count, reinterpret_cast<const double *>(block.values), floats_.data());
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::fill()
{
  bool done = false;

  PetscFunctionBegin;
  scaling_ = nullptr;
  while (layout_ != Layout::kRows) {
    PetscCall(fillDiagonals(&done));
    if (done) PetscFunctionReturn(narrow());
    layout_ = layout_ == Layout::kUpperDiagonals ? Layout::kDiagonals : Layout::kRows;
  }
  if (own_.entries && !std::exchange(shortened_, true)) PetscCall(shortenColumns());
  PetscCall(narrow());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// If the scaling is the inverse of the main diagonal, as Jacobi's usually is, a pass divides by that, which it reads anyway.
PetscErrorCode DeviceMatrix::recognise(const Native *inverse)
{
  std::int32_t unlike;

  PetscFunctionBegin;
  scaling_ = inverse;
  device_.launch([&](const device::Queue &queue) {
    return device::compareInverse(queue, own_.rows, values_.data(), inverse, &notes_.data()->answer);
  });
  PetscCall(fetchAnswer(&unlike));
  divides_ = !unlike;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::ownPass(const FusedSpmv &operation, device::Pass<Native> *pass)
{
  PetscFunctionBegin;
  *pass = passOf(operation);
  if (pass->inverse && !scaling_ && !floats_.data() && layout_ == Layout::kUpperDiagonals) PetscCall(recognise(pass->inverse));
  pass->divides = pass->inverse && pass->inverse == scaling_ && divides_;
  if (pass->divides) pass->inverse = nullptr;
  if (!own_.entries) pass->input = nullptr;
  PetscCall(ownBlock(&pass->A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::ghostPass(const FusedSpmv &operation, device::Pass<Native> *pass) const
{
  *pass             = passOf({halo_->ghosts(), operation.image, operation.next, operation.scale, {{1, operation.next}}, operation.scaling});
  pass->addsToImage = true;
  return openBlock(true, &pass->A);
}

// One pass has the rank's own block, while the ghosts are on their way. As a pass is linear in A, a second then adds their share.
PetscErrorCode DeviceMatrix::multiply(const FusedSpmv &operation, const RowVisitor &after)
{
  device::Pass<Native> pass;

  PetscFunctionBegin;
  PetscCall(ownPass(operation, &pass));
  if (halo_) PetscCall(halo_->begin(operation.input));
  device_.add(pass, own_.entries, layout_ == Layout::kRows ? own_.turns() : 1 + storedDiagonals() / device::kTurnEntries);
  if (halo_) PetscCall(halo_->end());
  if (outside_.entries) {
    PetscCall(ghostPass(operation, &pass));
    device_.add(pass, outside_.entries, outside_.turns());
  }
  if (after) after(0, own_.rows);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Only the ghosts are interleaved, which spares the copies of whole vectors.
PetscErrorCode DeviceMatrix::multiplyEach(const std::vector<Request> &requests, Scalar *space)
{
  device::PassList<Native> list;
  device::Separate<Native> inputs;
  const auto               launch = [&](Index entries) {
    return enqueue(2.0 * list.count * static_cast<PetscLogDouble>(entries),
                   [&](const device::Queue &queue) { return device::runSideBySide(queue, list); });
  };

  PetscFunctionBegin;
  list.count = static_cast<int>(requests.size());
  for (int k = 0; k < list.count; ++k) {
    inputs.vectors[k] = native(requests[k].product.input);
    PetscCall(ownPass(requests[k].product, &list.passes[k]));
  }
  if (halo_) PetscCall(halo_->begin(inputs, space));
  PetscCall(launch(own_.entries));
  if (halo_) PetscCall(halo_->end());
  if (!outside_.entries) PetscFunctionReturn(PETSC_SUCCESS);
  for (int k = 0; k < list.count; ++k) {
    PetscCall(ghostPass(requests[k].product, &list.passes[k]));
    list.passes[k].input += k;
    list.passes[k].inputBits = static_cast<std::uint8_t>(bitsOf(device_.breadth()));
  }
  PetscCall(launch(outside_.entries));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::string DeviceMatrix::describe() const
{
  if (layout_ == Layout::kRows) return near_.data() ? "by rows, with 16-bit columns" : "by rows, in PETSc's arrays";
  return layout_ == Layout::kDiagonals ? "by all its diagonals" : "by its upper diagonals";
}

std::size_t DeviceMatrix::bytes() const
{
  return notes_.bytes() + values_.bytes() + floats_.bytes() + bases_.bytes() + near_.bytes() + boundary_.bytes() + own_.bytes() +
         outside_.bytes() + transposed_[0].bytes() + transposed_[1].bytes() + boundaryInput_.bytes() + (halo_ ? halo_->bytes() : 0);
}

} // namespace sstepcg
