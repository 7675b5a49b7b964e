// Memory on the device, and the arrays of PETSc's vectors there.
#pragma once

#include "core/scalar.hpp"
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
    if (device::allocate(reinterpret_cast<void **>(&data_), count * sizeof(T)) == device::kSuccess) size_ = count;
    else {
      data_ = nullptr;
      (void)device::lastError();
    }
    return size_ == count;
  }

  void release()
  {
    if (data_) (void)device::release(std::exchange(data_, nullptr)); // this waits for the device
    size_ = 0;
  }

  T          *data() const { return data_; }
  std::size_t bytes() const { return size_ * sizeof(T); }

private:
  T          *data_ = nullptr;
  std::size_t size_ = 0;
};

// The bytes that the native operators may still take
class Allowance {
public:
  explicit Allowance(Real bytes) : left_(bytes) {}

  // Says whether there was room. An array keeps its entries if it keeps its size.
  template <class T>
  bool take(DeviceArray<T> &array, std::size_t count)
  {
    if (count * sizeof(T) == array.bytes()) return true;
    giveBack(array);
    const bool fits = static_cast<Real>(count * sizeof(T)) <= left_ && array.allocate(count);
    left_ -= static_cast<Real>(array.bytes());
    return fits;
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

// A vector that lives on the host is an error, unless the caller asks where its array is.
inline PetscErrorCode notePlace(PetscMemType memory, bool *onDevice)
{
  PetscFunctionBegin;
  if (onDevice) *onDevice = PetscMemTypeDevice(memory);
  PetscCheck(onDevice || PetscMemTypeDevice(memory), PETSC_COMM_SELF, PETSC_ERR_ARG_WRONG, "A vector of this solve is not on the device");
  PetscFunctionReturn(PETSC_SUCCESS);
}

// To an algorithm, a null array is an operand that is absent, and changes which products it makes. So the arrays of a rank that has no
// rows get an address too, which nothing reads.
template <class T>
T *orEmpty(T *array)
{
  static Scalar nothing;
  return array ? array : reinterpret_cast<T *>(&nothing);
}

// Gives the array that the next kernel reads. It brings to the device what a host preconditioner or product left on the host.
template <class T>
PetscErrorCode willRead(Vec vector, const T **array, bool *onDevice = nullptr)
{
  const Scalar *values;
  PetscMemType  memory;

  PetscFunctionBegin;
  PetscCall(VecGetArrayReadAndMemType(vector, &values, &memory));
  *array = reinterpret_cast<const T *>(orEmpty(values));
  PetscCall(VecRestoreArrayReadAndMemType(vector, &values));
  PetscCall(notePlace(memory, onDevice));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Gives the array that the next kernel writes, and with `keep` also reads. It marks the host's copy and the cached norms as stale.
template <class T>
PetscErrorCode willWrite(Vec vector, bool keep, T **array, bool *onDevice = nullptr)
{
  Scalar      *values;
  PetscMemType memory;

  PetscFunctionBegin;
  PetscCall(keep ? VecGetArrayAndMemType(vector, &values, &memory) : VecGetArrayWriteAndMemType(vector, &values, &memory));
  *array = reinterpret_cast<T *>(orEmpty(values));
  PetscCall(keep ? VecRestoreArrayAndMemType(vector, &values) : VecRestoreArrayWriteAndMemType(vector, &values));
  PetscCall(notePlace(memory, onDevice));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Queues launch(queue) on PETSc's stream, and logs it
template <class Launch>
PetscErrorCode enqueue(PetscLogDouble flops, const Launch &launch)
{
  device::Queue queue{};

  PetscFunctionBegin;
  PetscCall(getQueue(&queue));
  PetscCall(PetscLogGpuTimeBegin());
  PetscCall(check(launch(queue)));
  PetscCall(PetscLogGpuTimeEnd());
  PetscCall(PetscLogGpuFlops(flops));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
