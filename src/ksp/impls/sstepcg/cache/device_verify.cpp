#include "device_verify.hpp"

namespace sstepcg {

static_assert(kRunRows == device::kWarp);

PetscErrorCode fillWithNoiseOnDevice(Vec vector, unsigned seed)
{
  device::Matrix<Native> none;
  PetscInt               begin, end;
  Native                *values = nullptr;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(vector, &begin, &end));
  PetscCall(willWrite(vector, false, &values));
  none.pattern.rows = static_cast<std::int32_t>(end - begin);
  const device::Noise noise{(std::uint64_t{seed} << 48) + begin + 1, 1, false};
  PetscCall(enqueue(0, [&](const device::Queue &queue) { return device::makeProbe(queue, none, noise, values, nullptr); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool DeviceComparison::reserve(Index rows)
{
  return room_.allocate(rows) && weights_.allocate(rows) && unlike_.allocate(1);
}

void DeviceComparison::release()
{
  room_.release();
  weights_.release();
  unlike_.release();
}

PetscErrorCode DeviceComparison::run(Compared what, const System &system, const DeviceMatrix *matrix, const Application &native, Vec probe,
                                     Vec ours, bool *agrees)
{
  const bool             product = what == Compared::kProduct;
  PetscInt               begin, end;
  device::Matrix<Native> block;
  OwnedVec               theirs;
  Native                *input  = nullptr;
  const Native          *actual = nullptr, *expected = nullptr;
  std::int32_t           unlike;

  PetscFunctionBegin;
  room_.release();
  PetscCall(VecDuplicate(probe, theirs.put()));
  PetscCall(VecGetOwnershipRange(probe, &begin, &end));
  const device::Noise noise{static_cast<std::uint64_t>(begin) + 1, kFirstInput, product};
  block.pattern.rows = static_cast<std::int32_t>(end - begin);
  PetscCall(product ? matrix->ownBlock(&block) : getSourceDiagonal(Compared::kPreconditioner, system, theirs));
  if (!product) PetscCall(willRead(theirs, &block.values));
  PetscCall(willWrite(probe, false, &input));
  PetscCall(enqueue(0, [&](const device::Queue &queue) { return device::makeProbe(queue, block, noise, input, weights_.data()); }));
  PetscCall(native(probe, ours));
  PetscCall(VecScale(probe, 1 / kFirstInput));
  PetscCall(native(probe, ours));
  PetscCall(system.traps.lend([&] { return product ? MatMult(system.A, probe, theirs) : PCApply(system.ksp->pc, probe, theirs); }));
  if (what == Compared::kRounded) PetscCall(takeImages(system, ours, theirs));
  PetscCall(willRead(ours, &actual));
  PetscCall(willRead(theirs, &expected));
  PetscCall(enqueue(0, [&](const device::Queue &queue) {
    return device::compare(queue, block.pattern.rows, weights_.data(), actual, expected, toleranceOf(what), unlike_.data());
  }));
  PetscCall(copyToHost(unlike_.data(), &unlike, sizeof unlike));
  *agrees = !unlike;
  for (Vec vector : {probe, ours}) PetscCall(VecSet(vector, 0.0)); // a shell may write only part of its output
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
