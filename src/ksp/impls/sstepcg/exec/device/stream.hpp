// All that the device's code does about streams and synchronisation.
//
// Every kernel and copy is queued on the stream of PETSc's cuBLAS handle, asked for anew each time.
// That is the stream of the current device context, where PETSc queues its own Vec operations and the
// copies behind VecGetArrayAndMemType(), so stream order alone orders our work against PETSc's.
//
// In a block the host waits in one place, download(), beside what PETSc's scatter does on several ranks. upload()
// does not wait: its pinned buffer is safe to fill again because every update follows the download() of its block's products.
//
// A solve ends with one more wait, in Backend::awaitSolution(), so that a program may use x on any stream.
#pragma once

#include "core/compat.hpp"
#include "device.hpp"

#include <petscdevice_cuda.h>

#include <cstring>

namespace sstepcg {

// Turns the runtime's error into PETSc's
inline PetscErrorCode check(device::Error error)
{
  PetscFunctionBegin;
  PetscCheck(!error, PETSC_COMM_SELF, PETSC_ERR_GPU, "The device reports: %s", device::describeError(error));
  PetscFunctionReturn(PETSC_SUCCESS);
}

class Stream {
public:
  PetscErrorCode open()
  {
    PetscFunctionBegin;
    PetscCall(PetscCUBLASGetHandle(&handle_));
    PetscCallCUBLAS(cublasGetStream(handle_, &stream_));
    PetscCall(check(device::countProcessors(&processors_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  device::Queue queue() const { return {stream_, processors_}; }

  // Runs call(handle) with scalars on the host, and puts PETSc's pointer mode back
  template <class Call>
  PetscErrorCode blas(const Call &call) const
  {
    cublasPointerMode_t mode;

    PetscFunctionBegin;
    PetscCallCUBLAS(cublasGetPointerMode(handle_, &mode));
    PetscCallCUBLAS(cublasSetPointerMode(handle_, CUBLAS_POINTER_MODE_HOST));
    const cublasStatus_t status = call(handle_);
    PetscCallCUBLAS(cublasSetPointerMode(handle_, mode));
    PetscCallCUBLAS(status);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode download(const void *source, void *host, std::size_t bytes) const
  {
    PetscFunctionBegin;
    PetscCall(check(device::download(stream_, source, host, bytes)));
    PetscCall(check(device::wait(stream_)));
    PetscCall(PetscLogGpuToCpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode upload(const void *host, void *pinned, void *target, std::size_t bytes) const
  {
    PetscFunctionBegin;
    std::memcpy(pinned, host, bytes);
    PetscCall(check(device::upload(stream_, pinned, target, bytes)));
    PetscCall(PetscLogCpuToGpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode wait()
  {
    PetscFunctionBegin;
    PetscCall(open());
    PetscCall(check(device::wait(stream_)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // For a set-up: from memory that is not pinned, and may be freed at once
  PetscErrorCode send(const void *host, void *target, std::size_t bytes) const
  {
    PetscFunctionBegin;
    PetscCall(check(device::upload(stream_, host, target, bytes)));
    PetscCall(check(device::wait(stream_)));
    PetscCall(PetscLogCpuToGpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  cublasHandle_t       handle_     = nullptr;
  device::StreamHandle stream_     = nullptr;
  int                  processors_ = 0;
};

} // namespace sstepcg
