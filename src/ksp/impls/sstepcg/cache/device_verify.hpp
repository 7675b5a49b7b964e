// The comparison of a native operator with PETSc's own operator, by the criteria of verify.cpp. Only its verdict leaves the device.
#pragma once

#include "exec/device/matrix.hpp"
#include "verify.hpp"

#include <functional>

namespace sstepcg {

// The numbers of fillWithNoise()
PetscErrorCode fillWithNoiseOnDevice(Vec vector, unsigned seed);

class DeviceComparison {
public:
  using Application = std::function<PetscErrorCode(Vec in, Vec out)>;

  // Says whether there is room for it, and keeps that from the layouts, which would take all that they can get
  bool reserve(Index rows);
  void release();

  // Collective, if all ranks have the room. Says whether this rank's rows agree. The matrix is given for a product.
  // The two work vectors are left at zero.
  PetscErrorCode run(Compared what, const System &system, const DeviceMatrix *matrix, const Application &native, Vec probe, Vec ours,
                     bool *agrees);

private:
  DeviceArray<Native>       room_; // for a third vector
  DeviceArray<double>       weights_;
  DeviceArray<std::int32_t> unlike_;
};

} // namespace sstepcg
