#include "matrix.hpp"

#include "describe/rows.hpp"

#include <petsc/private/matimpl.h>

#include <algorithm>
#include <array>

namespace sstepcg {
namespace {

using device::Layout;

// A row's turns follow one another, and each waits for memory about as long as the device takes to stream this many entries.
constexpr Index kEntriesInATurn = 1 << 18;
// And this many turns take no longer than the launches of a step
constexpr Index kFreeTurns = 32;

template <class T>
PetscErrorCode send(const std::vector<T> &host, void *device)
{
  Stream stream;

  PetscFunctionBegin;
  PetscCall(stream.open());
  PetscCall(stream.send(host.data(), device, host.size() * sizeof(T)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A rank's own block and that of the other ranks' columns, or the whole matrix twice
std::array<Mat, 2> blocksOf(Mat A)
{
  std::array<Mat, 2> blocks{A, A};
  if (hasType(A, MATMPIAIJCUSPARSE)) (void)MatMPIAIJGetSeqAIJ(A, &blocks[0], &blocks[1], nullptr);
  return blocks;
}

} // namespace

bool DeviceMatrix::serves(Mat A)
{
  const auto [own, halo] = blocksOf(A); // which MatResetHash() leaves on the host
  return own && halo && hasType(own, MATSEQAIJCUSPARSE) && hasType(halo, MATSEQAIJCUSPARSE) && !A->boundtocpu;
}

// MatSetPreallocationCOO() makes new blocks, and leaves a parallel matrix the same count of changes each time.
std::uint64_t DeviceMatrix::patternOf(Mat A)
{
  return mix(mix(object(A)->id, A->nonzerostate), object(blocksOf(A)[0])->id);
}

std::uint64_t DeviceMatrix::blockPatternsOf(Mat A)
{
  const auto [own, halo] = blocksOf(A);
  return mix(mix(object(halo)->id, halo->nonzerostate), own->nonzerostate);
}

Index DeviceMatrix::Sizes::turns() const
{
  return 1 + std::max<Index>(longest - 1, 0) / (device::kTurnEntries << laneBits());
}

bool DeviceMatrix::current() const
{
  return patternOf(A_) == patternState_;
}

bool DeviceMatrix::uneven() const
{
  return std::max(own_.turns(), halo_.turns()) > kFreeTurns + entries() / kEntriesInATurn;
}

// PETSc's own arrays. It may keep the starts of only those rows that have entries, and would upload the others if they were asked for.
PetscErrorCode DeviceMatrix::openBlock(bool halo, device::Matrix<Native> *block) const
{
  const Sizes         &sizes     = halo ? halo_ : own_;
  const PetscBool      anyStarts = halo ? PETSC_TRUE : PETSC_FALSE;
  Mat                  blocks[]  = {A_, nullptr};
  const CusparseIndex *start, *columns;
  const Scalar        *values;

  PetscFunctionBegin;
  *block              = {};
  block->pattern.rows = static_cast<std::int32_t>(sizes.rows);
  if (!sizes.entries) PetscFunctionReturn(PETSC_SUCCESS);
  if (scatter_) PetscCall(MatMPIAIJGetSeqAIJ(A_, &blocks[0], &blocks[1], nullptr));
  PetscCall(MatSeqAIJCUSPARSEGetIJ(blocks[halo], anyStarts, &start, &columns));
  PetscCall(MatSeqAIJCUSPARSEGetArrayRead(blocks[halo], &values));
  block->layout  = Layout::kRows;
  block->pattern = {halo ? boundaryStart_.data() : start, columns, block->pattern.rows, sizes.laneBits(),
                    sizeof *start == sizeof(std::int64_t)};
  block->values  = native(values);
  block->list    = halo ? boundary_.data() : nullptr;
  PetscCall(MatSeqAIJCUSPARSERestoreArrayRead(blocks[halo], &values));
  PetscCall(MatSeqAIJCUSPARSERestoreIJ(blocks[halo], anyStarts, &start, &columns));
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
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::listBoundary(const Csr &halo, Allowance &allowance, bool *fits)
{
  std::vector<std::int32_t>  rows;
  std::vector<CusparseIndex> start{0};

  PetscFunctionBegin;
  for (PetscInt row = 0; row < halo.rows; ++row) {
    if (halo.end[row] == halo.start[row]) continue;
    rows.push_back(static_cast<std::int32_t>(row));
    start.push_back(static_cast<CusparseIndex>(halo.end[row]));
    halo_.longest = std::max<Index>(halo_.longest, halo.end[row] - halo.start[row]);
  }
  halo_.rows    = static_cast<Index>(rows.size());
  halo_.entries = start.back();
  if (rows.empty()) PetscFunctionReturn(PETSC_SUCCESS);
  *fits = *fits && allowance.take(boundary_, rows.size()) && allowance.take(boundaryStart_, start.size());
  if (*fits) PetscCall(send(rows, boundary_.data()));
  if (*fits) PetscCall(send(start, boundaryStart_.data()));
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
  PetscCall(onDevice(0, [&](const device::Queue &queue) { return device::survey(queue, block.pattern, table); }));
  PetscCall(fetch(table, &found));
  if (found.count > device::Diagonals::kMost) PetscFunctionReturn(PETSC_SUCCESS);

  std::vector<std::int32_t> offsets(found.offsets, std::remove(std::begin(found.offsets), std::end(found.offsets), found.kEmpty));
  std::sort(offsets.begin(), offsets.end());
  PetscCall(send(offsets, table->offsets));
  const bool mirrored = std::equal(offsets.begin(), offsets.end(), offsets.rbegin(), [](auto one, auto other) { return one == -other; });
  diagonals_          = found.count;
  layout_             = mirrored && diagonals_ % 2 ? Layout::kUpperDiagonals : Layout::kDiagonals;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::analyse(Mat A, Vec model, Allowance &allowance, bool *fits)
{
  Rows                 rows;
  Mat                  blocks[2];
  Owned<IS, ISDestroy> wanted;

  PetscFunctionBegin;
  PetscCall(rows.openPattern(A, blocks));
  A_            = A;
  patternState_ = patternOf(A);
  own_          = {rows.local.rows, rows.local.entries()};
  *fits         = *fits && allowance.take(notes_, 1);
  if (hasType(A, MATMPIAIJCUSPARSE)) {
    PetscCall(listBoundary(rows.halo, allowance, fits));
    PetscCall(VecCreateSeqCUDA(PETSC_COMM_SELF, rows.halo.columns, ghosts_.put()));
    PetscCall(ISCreateGeneral(PETSC_COMM_SELF, rows.halo.columns, rows.haloColumns, PETSC_COPY_VALUES, wanted.put()));
    PetscCall(VecScatterCreate(model, wanted, ghosts_, nullptr, scatter_.put()));
  }
  if (*fits && own_.entries && rows.local.rows == rows.local.columns) PetscCall(findDiagonals());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// This fails if the diagonals with their zeros are more to read than rows, if they lack room, or if the lower are not the upper ones' images.
PetscErrorCode DeviceMatrix::fillDiagonals(Allowance &allowance, bool *done)
{
  const std::size_t      count   = storedDiagonals() * device::diagonalStride(own_.rows);
  const std::size_t      byRows  = own_.entries * (sizeof(Scalar) + sizeof(std::uint16_t)) + own_.rows * sizeof(CusparseIndex);
  std::int32_t *const    verdict = layout_ == Layout::kUpperDiagonals ? &notes_.data()->answer : nullptr;
  std::int32_t           unlike  = 0;
  device::Matrix<Native> block;

  PetscFunctionBegin;
  *done = storedDiagonals() * own_.rows * sizeof(Scalar) < byRows && allowance.take(values_, count);
  if (!*done) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(openBlock(false, &block));
  PetscCall(onDevice(0, [&](const device::Queue &queue) {
    return device::fillDiagonals(queue, block.pattern, block.values, {notes_.data()->survey.offsets, diagonals_}, values_.data(), verdict);
  }));
  if (verdict) PetscCall(fetch(verdict, &unlike));
  *done = !unlike;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::shortenColumns(Allowance &allowance)
{
  device::Matrix<Native> block;
  std::int32_t           longest;

  PetscFunctionBegin;
  allowance.giveBack(values_);
  if (!allowance.take(near_, own_.entries) || !allowance.take(bases_, device::diagonalStride(own_.rows) / device::kWarp))
    allowance.giveBack(near_);
  PetscCall(ownBlock(&block));
  PetscCall(onDevice(
      0, [&](const device::Queue &queue) { return device::shorten(queue, block.pattern, block.shortColumns, &notes_.data()->answer); }));
  PetscCall(fetch(&notes_.data()->answer, &longest));
  own_.longest = longest;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::fill(Allowance &allowance)
{
  bool done = false;

  PetscFunctionBegin;
  inverseOfDiagonal_ = nullptr;
  while (layout_ != Layout::kRows) {
    PetscCall(fillDiagonals(allowance, &done));
    if (done) PetscFunctionReturn(PETSC_SUCCESS);
    layout_ = layout_ == Layout::kUpperDiagonals ? Layout::kDiagonals : Layout::kRows;
  }
  if (own_.entries && !std::exchange(shortened_, true)) PetscCall(shortenColumns(allowance));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::recognise(const Native *inverse)
{
  std::int32_t *const verdict = &notes_.data()->answer;
  std::int32_t        unlike;

  PetscFunctionBegin;
  if (layout_ != Layout::kUpperDiagonals || !inverse) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(
      onDevice(0, [&](const device::Queue &queue) { return device::compareInverse(queue, own_.rows, values_.data(), inverse, verdict); }));
  PetscCall(fetch(verdict, &unlike));
  inverseOfDiagonal_ = unlike ? nullptr : inverse;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::beginExchange(Launcher &launcher, Vec in)
{
  PetscFunctionBegin;
  if (!scatter_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(launcher.flush());
  if (kScatterRacesTheStream) PetscCall(Stream().wait()); // or it might overwrite the ghosts of the product before
  PetscCall(VecScatterBegin(scatter_, in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Runs a pass with the rank's own block, while the ghosts are on their way. As a pass is linear in A, a second then adds their share.
PetscErrorCode DeviceMatrix::finish(Launcher &launcher, Vec in, device::Pass<Native> pass)
{
  const Native *const inverse = pass.inverse;

  PetscFunctionBegin;
  pass.divides = inverse && inverse == inverseOfDiagonal_;
  if (pass.divides) pass.inverse = nullptr;
  PetscCall(willRead(in, &pass.input));
  PetscCall(ownBlock(&pass.A));
  PetscCall(launcher.add(pass, own_.entries, layout_ == Layout::kRows ? own_.turns() : 1 + storedDiagonals() / device::kTurnEntries));
  if (!scatter_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(launcher.flush());
  PetscCall(VecScatterEnd(scatter_, in, ghosts_, INSERT_VALUES, SCATTER_FORWARD));
  if (!halo_.entries) PetscFunctionReturn(PETSC_SUCCESS);
  pass = {{}, nullptr, pass.image, pass.out, nullptr, inverse, {pass.out}, pass.scale, {1}, true};
  PetscCall(willRead(ghosts_, &pass.input));
  PetscCall(openBlock(true, &pass.A));
  PetscCall(launcher.add(pass, halo_.entries, halo_.turns()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::multiply(Vec in, Vec out, const device::Recurrence<Native> &step)
{
  Launcher             launcher(false);
  device::Pass<Native> pass;

  PetscFunctionBegin;
  if (step.next)
    pass = {{}, nullptr, nullptr, step.next, nullptr, step.inverse, {step.current, step.previous}, step.scale, {-step.shift, -step.back}};
  PetscCall(beginExchange(launcher, in));
  PetscCall(willWrite(out, false, &pass.image));
  PetscCall(finish(launcher, in, pass));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::run(Launcher &launcher, const VectorPass &given)
{
  device::Pass<Native> pass;
  bool                 read = given.b == given.out;

  PetscFunctionBegin;
  if (given.in) PetscCall(beginExchange(launcher, given.in));
  pass.scale = given.scale;
  if (given.b) PetscCall(willRead(given.b, &pass.b));
  if (given.inverse) PetscCall(willRead(given.inverse, &pass.inverse));
  for (int k = 0; k < pass.kTerms; ++k) {
    if (given.terms[k].vector) PetscCall(willRead(given.terms[k].vector, &pass.terms[k]));
    pass.factors[k] = given.terms[k].factor;
    read            = read || given.terms[k].vector == given.out;
  }
  PetscCall(willWrite(given.out, read, &pass.out));
  pass.A.pattern.rows = static_cast<std::int32_t>(own_.rows);
  PetscCall(given.in ? finish(launcher, given.in, pass) : launcher.add(pass, 0, 1));
  PetscFunctionReturn(PETSC_SUCCESS);
}

const char *DeviceMatrix::layoutName() const
{
  if (layout_ == Layout::kRows) return near_.data() ? "by rows, with 16-bit columns" : "by rows, in PETSc's arrays";
  return layout_ == Layout::kDiagonals ? "by all its diagonals" : "by its upper diagonals";
}

std::size_t DeviceMatrix::bytes() const
{
  return notes_.bytes() + values_.bytes() + bases_.bytes() + near_.bytes() + boundary_.bytes() + boundaryStart_.bytes();
}

} // namespace sstepcg
