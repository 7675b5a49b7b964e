// The exchange of ghosts on a device. PETSc's star forest moves them, through the host unless MPI is GPU-aware.
#pragma once

#include "executor.hpp"

#include <petscsf.h>

#include <array>

namespace sstepcg {

class DeviceHalo final : public Halo {
public:
  explicit DeviceHalo(DeviceExecutor &executor) : device_(executor) { units_.fill(MPIU_SCALAR); }
  DeviceHalo(const DeviceHalo &)            = delete;
  DeviceHalo &operator=(const DeviceHalo &) = delete;
  ~DeviceHalo() override;

  PetscErrorCode setUp(const Rows &rows, const Ordering &, const Ordering &, bool *complete) override;

  Scalar     *ghosts() override { return ghosts_.data(); }
  std::size_t bytes() const override { return ghosts_.bytes() + sentRows_.size; }

  PetscErrorCode begin(const Scalar *vector) override;
  PetscErrorCode end() override;
  PetscErrorCode addToOwners(Scalar *vector, const std::function<void()> &meanwhile) override;

  // The same for separate vectors, of which it interleaves the rows that it sends, in that space
  PetscErrorCode begin(const device::Separate<Native> &vectors, Scalar *space);

private:
  PetscErrorCode listSentRows();
  PetscErrorCode drain();
  MPI_Datatype   unit() const { return units_[bitsOf(device_.breadth())]; }

  DeviceExecutor                            &device_;
  Owned<PetscSF, PetscSFDestroy>             forest_;
  std::array<MPI_Datatype, kBreadthBits + 1> units_; // a row of each breadth
  WorkVector                                 ghosts_;
  Buffer                                     sentRows_;
  const Scalar                              *sent_ = nullptr;
};

} // namespace sstepcg
