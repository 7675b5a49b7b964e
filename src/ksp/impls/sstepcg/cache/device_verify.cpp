#include "device_verify.hpp"

#include <petsc/private/matimpl.h>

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
  PetscCall(onDevice(0, [&](const device::Queue &queue) { return device::makeProbe(queue, none, noise, values, nullptr); }));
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

PetscErrorCode DeviceComparison::run(Compared what, const System &system, const DeviceMatrix &source, const Form &form, Vec probe, Vec ours,
                                     bool *agrees)
{
  const bool             product = what == Compared::kProduct;
  const device::Noise    noise{static_cast<std::uint64_t>(system.A->rmap->rstart) + 1, kFirstInput, product};
  device::Matrix<Native> block;
  OwnedVec               theirs;
  Native                *input  = nullptr;
  const Native          *actual = nullptr, *expected = nullptr;
  std::int32_t           unlike;

  PetscFunctionBegin;
  room_.release();
  PetscCall(VecDuplicate(probe, theirs.put()));
  PetscCall(source.ownBlock(&block));
  PetscCall(willWrite(probe, false, &input));
  PetscCall(onDevice(0, [&](const device::Queue &queue) { return device::makeProbe(queue, block, noise, input, weights_.data()); }));
  PetscCall(form(probe, ours));
  PetscCall(VecScale(probe, 1 / kFirstInput));
  PetscCall(form(probe, ours));
  PetscCall(system.traps.lend([&] { return product ? MatMult(system.A, probe, theirs) : PCApply(system.ksp->pc, probe, theirs); }));
  PetscCall(willRead(ours, &actual));
  PetscCall(willRead(theirs, &expected));
  PetscCall(onDevice(0, [&](const device::Queue &queue) {
    return device::compare(queue, block.pattern.rows, weights_.data(), actual, expected, product ? kProductTolerance : kFormTolerance,
                           unlike_.data());
  }));
  PetscCall(fetch(unlike_.data(), &unlike));
  *agrees = !unlike;
  for (Vec vector : {probe, ours}) PetscCall(VecSet(vector, 0.0)); // a shell may write only part of its output
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
