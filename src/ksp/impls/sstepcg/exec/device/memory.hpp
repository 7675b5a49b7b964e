// Memory on the device, and the arrays of PETSc's vectors there.
#pragma once

#include "dense/small.hpp"
#include "stream.hpp"

#include <utility>

namespace sstepcg {

// The scalar type as device.hpp has it
using Native = std::conditional_t<PetscDefined(USE_COMPLEX), std::complex<double>, double>;

inline Native *native(const Scalar *pointer)
{
  return reinterpret_cast<Native *>(const_cast<Scalar *>(pointer));
}

template <class T>
class DeviceArray {
public:
  DeviceArray()                               = default;
  DeviceArray(const DeviceArray &)            = delete;
  DeviceArray &operator=(const DeviceArray &) = delete;
  ~DeviceArray() { release(); }

  // Says whether there was room. The entries are not initialised.
  bool allocate(std::size_t count)
  {
    if (count == size_) return true;
    release();
    if (cudaMalloc(reinterpret_cast<void **>(&data_), count * sizeof(T)) == cudaSuccess) size_ = count;
    else {
      data_ = nullptr;
      (void)cudaGetLastError();
    }
    return size_ == count;
  }

  void release()
  {
    if (data_) (void)cudaFree(std::exchange(data_, nullptr)); // this waits for the device
    size_ = 0;
  }

  T          *data() const { return data_; }
  std::size_t bytes() const { return size_ * sizeof(T); }

private:
  T          *data_ = nullptr;
  std::size_t size_ = 0;
};

// The bytes that the fast forms may still take
class Allowance {
public:
  explicit Allowance(Real bytes) : left_(bytes) {}

  // Both say whether there was room. The first is for memory that PETSc allocates. An array keeps its entries if it keeps its size.
  bool spend(std::size_t bytes)
  {
    const bool fits = static_cast<Real>(bytes) <= left_;
    if (fits) left_ -= static_cast<Real>(bytes);
    return fits;
  }
  template <class T>
  bool take(DeviceArray<T> &array, std::size_t count)
  {
    if (count * sizeof(T) == array.bytes()) return true;
    giveBack(array);
    return static_cast<Real>(count * sizeof(T)) <= left_ && array.allocate(count) && spend(array.bytes());
  }

  template <class T>
  void giveBack(DeviceArray<T> &array)
  {
    left_ += static_cast<Real>(array.bytes());
    array.release();
  }

private:
  Real left_;
};

// For a set-up: waits for a small result of the kernels that are queued
template <class T>
PetscErrorCode fetch(const T *device, T *host)
{
  Stream stream;

  PetscFunctionBegin;
  PetscCall(stream.open());
  PetscCall(stream.download(device, host, sizeof(T)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// These give a vector's array for the next kernel. The first brings to the device what a host preconditioner or product
// left on the host. The second marks the host's copy and the cached norms as stale, and `keep` says that it is read too.
template <class Pointer>
PetscErrorCode willRead(Vec vector, Pointer *array)
{
  const Scalar *values;

  PetscFunctionBegin;
  PetscCall(VecCUDAGetArrayRead(vector, &values));
  *array = native(values);
  PetscCall(VecCUDARestoreArrayRead(vector, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

inline PetscErrorCode willWrite(Vec vector, bool keep, Native **array)
{
  Scalar *values;

  PetscFunctionBegin;
  PetscCall(keep ? VecCUDAGetArray(vector, &values) : VecCUDAGetArrayWrite(vector, &values));
  *array = native(values);
  PetscCall(keep ? VecCUDARestoreArray(vector, &values) : VecCUDARestoreArrayWrite(vector, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Queues launch(queue) on PETSc's stream, and logs it
template <class Launch>
PetscErrorCode onDevice(PetscLogDouble flops, const Launch &launch)
{
  Stream stream;

  PetscFunctionBegin;
  PetscCall(stream.open());
  PetscCall(PetscLogGpuTimeBegin());
  PetscCallCUDA(launch(stream.queue()));
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(flops));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
