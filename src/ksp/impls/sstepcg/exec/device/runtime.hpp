// The one header that names the device's runtime, which is CUDA's. Only the calls of cuBLAS and cuSPARSE name it elsewhere.
#pragma once

#include <cuda_runtime_api.h>

#include <cstddef>

namespace sstepcg::device {

using Error        = cudaError_t;
using StreamHandle = cudaStream_t;

constexpr Error kSuccess = cudaSuccess;

// That of the latest launch or allocation, which this also clears
inline Error lastError()
{
  return cudaGetLastError();
}

inline const char *describeError(Error error)
{
  return cudaGetErrorString(error);
}

inline Error allocate(void **memory, std::size_t bytes)
{
  return cudaMalloc(memory, bytes);
}

// This waits for the device.
inline Error release(void *memory)
{
  return cudaFree(memory);
}

inline Error countFreeBytes(std::size_t *bytes)
{
  std::size_t total;
  return cudaMemGetInfo(bytes, &total);
}

// These three need not wait for their work.
inline Error upload(StreamHandle stream, const void *host, void *device, std::size_t bytes)
{
  return bytes ? cudaMemcpyAsync(device, host, bytes, cudaMemcpyHostToDevice, stream) : kSuccess;
}

inline Error download(StreamHandle stream, const void *device, void *host, std::size_t bytes)
{
  return bytes ? cudaMemcpyAsync(host, device, bytes, cudaMemcpyDeviceToHost, stream) : kSuccess;
}

inline Error clear(StreamHandle stream, void *device, std::size_t bytes)
{
  return cudaMemsetAsync(device, 0, bytes, stream);
}

inline Error wait(StreamHandle stream)
{
  return cudaStreamSynchronize(stream);
}

inline Error countProcessors(int *count)
{
  int         device = 0;
  const Error error  = cudaGetDevice(&device);
  return error ? error : cudaDeviceGetAttribute(count, cudaDevAttrMultiProcessorCount, device);
}

// The thread blocks of a kernel that one processor holds at once
inline Error countResidentBlocks(const void *kernel, int threads, int *count)
{
  return cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(count, kernel, threads, 0, cudaOccupancyDefault);
}

} // namespace sstepcg::device
