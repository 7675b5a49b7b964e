// All that the device's code does about streams and synchronisation.
//
// Every kernel and copy is queued on the stream of PETSc's cuBLAS handle, asked for anew each time.
// That is the stream of the current device context, where PETSc queues its own Vec operations and the
// copies behind VecGetArrayAndMemType(), so stream order alone orders our work against PETSc's.
//
// In a block the host waits in one place, copyToHost(), beside what PETSc's scatter does on several ranks. The copy of an update's
// coefficients does not wait: its buffer is safe to fill again because every update follows the copyToHost() of its block's products.
// No host memory is pinned: pinning takes a millisecond, which these small copies would not win back in hundreds of blocks.
//
// A solve ends with one more wait, in Backend::awaitSolution(), so that a program may use x on any stream.
#pragma once

#include "core/compat.hpp"
#include "device.hpp"

#include <petscdevice_cuda.h>

namespace sstepcg {

// Turns the runtime's error into PETSc's
inline PetscErrorCode check(device::Error error)
{
  PetscFunctionBegin;
  PetscCheck(!error, PETSC_COMM_SELF, PETSC_ERR_GPU, "The device reports: %s", device::describeError(error));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Where kernels are to be queued now
inline PetscErrorCode getQueue(device::Queue *queue)
{
  cublasHandle_t handle;

  PetscFunctionBegin;
  PetscCall(PetscCUBLASGetHandle(&handle));
  PetscCallCUBLAS(cublasGetStream(handle, &queue->stream));
  PetscCall(check(device::countProcessors(&queue->processors)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

inline PetscErrorCode waitForDevice()
{
  device::Queue queue{};

  PetscFunctionBegin;
  PetscCall(getQueue(&queue));
  PetscCall(check(device::wait(queue.stream)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

inline PetscErrorCode copyToHost(const void *source, void *host, std::size_t bytes)
{
  device::Queue queue{};

  PetscFunctionBegin;
  PetscCall(getQueue(&queue));
  PetscCall(check(device::download(queue.stream, source, host, bytes)));
  PetscCall(check(device::wait(queue.stream)));
  PetscCall(PetscLogGpuToCpu(static_cast<PetscLogDouble>(bytes)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The host's memory must stay as it is until the next wait.
inline PetscErrorCode startCopyToDevice(const void *host, void *target, std::size_t bytes)
{
  device::Queue queue{};

  PetscFunctionBegin;
  PetscCall(getQueue(&queue));
  PetscCall(check(device::upload(queue.stream, host, target, bytes)));
  PetscCall(PetscLogCpuToGpu(static_cast<PetscLogDouble>(bytes)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Runs call(handle) with scalars on the host, puts PETSc's pointer mode back, and logs the work
template <class Call>
PetscErrorCode enqueueBlas(PetscLogDouble flops, const Call &call)
{
  cublasHandle_t      handle;
  cublasPointerMode_t mode;

  PetscFunctionBegin;
  PetscCall(PetscCUBLASGetHandle(&handle));
  PetscCall(PetscLogGpuTimeBegin());
  PetscCallCUBLAS(cublasGetPointerMode(handle, &mode));
  PetscCallCUBLAS(cublasSetPointerMode(handle, CUBLAS_POINTER_MODE_HOST));
  const cublasStatus_t status = call(handle);
  PetscCallCUBLAS(cublasSetPointerMode(handle, mode));
  PetscCallCUBLAS(status);
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(flops));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
