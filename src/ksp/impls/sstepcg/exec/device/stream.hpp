// All that the CUDA back end does about streams and synchronisation.
//
// Every kernel and copy is queued on the stream of PETSc's cuBLAS handle, asked for anew each time.
// That is the stream of the current device context, where PETSc queues its own Vec operations and the
// copies behind VecCUDAGetArray(), so stream order alone orders our work against PETSc's.
//
// In a block the host waits in one place, download(), beside what PETSc's scatter does on several ranks. upload()
// does not wait: its pinned buffer is safe to fill again because every update follows the download() of its block's products.
//
// A solve ends with one more wait, in Backend::awaitSolution(), so that a program may use x on any stream.
#pragma once

#include "core/compat.hpp"
#include "device.hpp"

#include <cstring>

namespace sstepcg {

class Stream {
public:
  PetscErrorCode open()
  {
    int device;

    PetscFunctionBegin;
    PetscCall(PetscCUBLASGetHandle(&handle_));
    PetscCallCUBLAS(cublasGetStream(handle_, &stream_));
    PetscCallCUDA(cudaGetDevice(&device));
    PetscCallCUDA(cudaDeviceGetAttribute(&processors_, cudaDevAttrMultiProcessorCount, device));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

                operator cudaStream_t() const { return stream_; }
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

  PetscErrorCode download(const void *device, void *pinned, std::size_t bytes) const
  {
    PetscFunctionBegin;
    PetscCallCUDA(cudaMemcpyAsync(pinned, device, bytes, cudaMemcpyDeviceToHost, stream_));
    PetscCallCUDA(cudaStreamSynchronize(stream_));
    PetscCall(PetscLogGpuToCpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode upload(const void *host, void *pinned, void *device, std::size_t bytes) const
  {
    PetscFunctionBegin;
    std::memcpy(pinned, host, bytes);
    PetscCallCUDA(cudaMemcpyAsync(device, pinned, bytes, cudaMemcpyHostToDevice, stream_));
    PetscCall(PetscLogCpuToGpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode wait()
  {
    PetscFunctionBegin;
    PetscCall(open());
    PetscCallCUDA(cudaStreamSynchronize(stream_));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // For a set-up: from memory that is not pinned, and may be freed at once
  PetscErrorCode send(const void *host, void *device, std::size_t bytes) const
  {
    PetscFunctionBegin;
    if (bytes) PetscCallCUDA(cudaMemcpyAsync(device, host, bytes, cudaMemcpyHostToDevice, stream_));
    PetscCallCUDA(cudaStreamSynchronize(stream_));
    PetscCall(PetscLogCpuToGpu(static_cast<PetscLogDouble>(bytes)));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  cublasHandle_t handle_     = nullptr;
  cudaStream_t   stream_     = nullptr;
  int            processors_ = 0;
};

} // namespace sstepcg
