#include "executor.hpp"

#include "matrix.hpp"

namespace sstepcg {
namespace {

// One thread block gets through this many turns of its threads in about the time of a launch.
constexpr Index kSmallPass = 1 << 12;

// Column c of every block starts at c * rows.
class DeviceDiagonal final : public Diagonal {
public:
  DeviceDiagonal(DeviceExecutor &executor, const describe::Diagonal &source) : Diagonal(executor, source), device_(executor) {}

  const Diagonal *pointwise() const override { return size == 1 ? this : nullptr; }

  void multiply(Index begin, Index end, const Scalar *in, Scalar *out) const override
  {
    const device::Recurrence<Native> step{native(out), nullptr, nullptr, 1, 0, 0, native(values()), size, bitsOf(device_.breadth())};
    if (size == 1) device_.combine(begin, end, {in, nullptr, out, 1, {}, values()});
    else device_.launch([&](const device::Queue &queue) { return device::chebyshevStep(queue, space_.rows, native(in), step); });
  }

private:
  // Divisors come with a hierarchy that does not change.
  PetscErrorCode invertDivisors()
  {
    auto *const result = values_.data<Real>();

    PetscFunctionBegin;
    if (std::exchange(inverted_, true)) PetscFunctionReturn(PETSC_SUCCESS);
    if (!source_.divisorsOnDevice) PetscCall(device_.upload(source_.divisors, result, values_.size));
    device_.launch([&](const device::Queue &queue) {
      return device::invert(queue, space_.rows, source_.weight, source_.divisorsOnDevice ? source_.divisors : result, result);
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // A column is the preconditioner's answer to a vector that is 1 in that row of every block. A rank without room takes part all the same.
  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (source_.identity) PetscFunctionReturn(PETSC_SUCCESS);
    *loaded = *loaded && fitsInMemory([&] { device_.allocate(values_, space_.rows * size); });
    if (!source_.pc) PetscFunctionReturn(*loaded ? invertDivisors() : PETSC_SUCCESS);
    for (int column = 0; column < size; ++column) {
      Scalar *const place = values() + (*loaded ? column * space_.rows : 0);
      if (*loaded)
        device_.launch([&](const device::Queue &queue) { return device::makeUnitColumn(queue, space_.rows, size, column, native(place)); });
      if (*loaded) PetscCall(device_.write({}, place, space_.in));
      PetscCall(PCApply(source_.pc, space_.in, space_.out));
      if (*loaded) PetscCall(device_.read({}, space_.out, place));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  DeviceExecutor &device_;
  bool            inverted_ = false;
};

} // namespace

device::Pass<Native> passOf(const FusedSpmv &operation)
{
  device::Pass<Native> pass{{}, native(operation.input), native(operation.image), native(operation.next), native(operation.scaling)};

  pass.scale = operation.scale;
  for (int k = 0; k < FusedSpmv::kTerms; ++k) {
    pass.terms[k]   = native(operation.terms[k].vector);
    pass.factors[k] = operation.terms[k].factor;
  }
  return pass;
}

void DeviceExecutor::allocateBytes(Buffer &buffer, std::size_t bytes)
{
  if (buffer.size == bytes && buffer.data()) return;
  const auto array = std::make_shared<DeviceArray<char>>();
  buffer           = {};
  if (!allowance.take(*array, bytes)) throw std::bad_alloc();
  buffer = {{array, orEmpty(array->data())}, bytes};
}

PetscErrorCode DeviceExecutor::borrow(Vec vector, Scalar **array)
{
  bool there = false;

  PetscFunctionBegin;
  PetscCall(willWrite(vector, false, array, &there));
  if (!there) *array = nullptr;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceExecutor::upload(const void *from, void *to, std::size_t bytes)
{
  PetscFunctionBegin;
  PetscCall(flush());
  PetscCall(startCopyToDevice(from, to, bytes));
  PetscCall(waitForDevice());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceExecutor::download(const void *from, void *to, std::size_t bytes)
{
  PetscFunctionBegin;
  PetscCall(flush());
  PetscCall(copyToHost(from, to, bytes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void DeviceExecutor::interleave(Index count, const std::int32_t *list, device::Separate<Native> vectors, const Scalar *rows, bool back)
{
  vectors.bits = bitsOf(breadth());
  launch([&](const device::Queue &queue) { return device::interleave(queue, count, list, vectors, native(rows), back); });
}

// Copies an array to the chosen one of the interleaved vectors, or back. What lies on the host is small, and takes all vectors there.
PetscErrorCode DeviceExecutor::copyChosen(Index rows, const Scalar *array, bool onDevice, const Scalar *interleaved, bool back)
{
  device::Separate<Native> vectors;
  std::vector<Scalar>      all(onDevice ? 0 : rows * breadth());

  PetscFunctionBegin;
  if (onDevice) {
    vectors.vectors[chosen()] = native(array);
    interleave(rows, nullptr, vectors, interleaved, back);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(download(interleaved, all.data(), all.size() * sizeof(Scalar)));
  for (Index row = 0; row < rows; ++row)
    if (back) const_cast<Scalar *>(array)[row] = all[row * breadth() + chosen()];
    else all[row * breadth() + chosen()] = array[row];
  if (!back) PetscCall(upload(all.data(), native(interleaved), all.size() * sizeof(Scalar)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A part of a preconditioner may have its vectors on the host.
PetscErrorCode DeviceExecutor::read(const Ordering &, Vec from, Scalar *to)
{
  const Scalar *array = nullptr;
  PetscInt      rows;
  bool          there = false;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(from, &rows));
  PetscCall(willRead(from, &array, &there));
  if (breadth() > 1) PetscCall(copyChosen(rows, array, there, to, false));
  else if (!there) PetscCall(upload(array, to, rows * sizeof(Scalar)));
  else if (array != to) copy(rows, array, to);
  PetscCall(flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceExecutor::write(const Ordering &, const Scalar *from, Vec to)
{
  Scalar  *array = nullptr;
  PetscInt rows;
  bool     there = false;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(to, &rows));
  PetscCall(willWrite(to, false, &array, &there));
  if (breadth() > 1) PetscCall(copyChosen(rows, array, there, from, true));
  else if (!there) PetscCall(download(from, array, rows * sizeof(Scalar)));
  else if (array != from) copy(rows, from, array);
  PetscCall(flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

void DeviceExecutor::combine(Index, Index end, const FusedSpmv &operation)
{
  device::Pass<Native> pass = passOf(operation);
  pass.A.pattern.rows       = static_cast<std::int32_t>(end);
  add(pass, 0, 1);
}

void DeviceExecutor::move(Index count, const std::int32_t *places, bool scatters, const Scalar *from, Scalar *to)
{
  launch([&](const device::Queue &queue) {
    return device::moveEntries(queue, count, places, scatters, native(from), native(to), bitsOf(breadth()));
  });
}

void DeviceExecutor::add(device::Pass<Native> pass, Index entries, Index turns)
{
  pass.bits = pass.inputBits = static_cast<std::uint8_t>(bitsOf(breadth()));
  const bool small           = pass.threads() * turns <= kSmallPass;

  if (!pass.A.pattern.rows) return;
  if (!small || held_.count == held_.kRoom) keep(flush());
  held_.passes[held_.count++] = pass;
  flops_ += 2.0 * breadth() * static_cast<PetscLogDouble>(entries + (pass.out ? 2 * Index{pass.A.pattern.rows} : 0));
  if (!small) keep(flush());
}

PetscErrorCode DeviceExecutor::flush()
{
  if (held_.count)
    keep(enqueue(flops_, [&](const device::Queue &queue) {
      return held_.count > 1 ? device::run(queue, held_) : device::run(queue, held_.passes[0]);
    }));
  held_.count = 0;
  flops_      = 0;
  return std::exchange(error_, PETSC_SUCCESS);
}

// Passes that an error has left behind may point to memory that is gone.
void DeviceExecutor::beginLoading(Real bytes)
{
  allowance   = Allowance(bytes);
  held_.count = 0;
  unfilled.clear();
}

PetscErrorCode DeviceExecutor::endLoading()
{
  PetscFunctionBegin;
  std::stable_sort(unfilled.begin(), unfilled.end(),
                   [](const DeviceMatrix *one, const DeviceMatrix *other) { return one->entries() > other->entries(); });
  for (DeviceMatrix *matrix : std::exchange(unfilled, {})) PetscCall(matrix->fill());
  PetscCall(flush());
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::unique_ptr<Halo> DeviceExecutor::createHalo()
{
  return std::make_unique<DeviceHalo>(*this);
}

std::unique_ptr<Diagonal> DeviceExecutor::createDiagonal(const describe::Diagonal &diagonal)
{
  return std::make_unique<DeviceDiagonal>(*this, diagonal);
}

} // namespace sstepcg
