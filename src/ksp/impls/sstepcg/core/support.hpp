// C++ conveniences over PETSc's C interface.
#pragma once

#include "compat.hpp"

#include <cstring>
#include <exception>
#include <new>
#include <utility>

namespace sstepcg {

// Holds one reference to a PETSc object
template <class Handle, PetscErrorCode (*Destroy)(Handle *)>
class Owned {
public:
  Owned() = default;
  Owned(Owned &&other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Owned &operator=(Owned &&other) noexcept
  {
    std::swap(handle_, other.handle_);
    return *this;
  }
  Owned(const Owned &)            = delete;
  Owned &operator=(const Owned &) = delete;
  ~Owned() { reset(); }

  operator Handle() const { return handle_; }

  // Where a PETSc constructor is to put the object
  Handle *put()
  {
    reset();
    return &handle_;
  }
  // Takes a new reference
  void share(Handle handle)
  {
    (void)PetscObjectReference(reinterpret_cast<PetscObject>(handle));
    *put() = handle;
  }
  Handle *address() { return &handle_; }
  void    reset()
  {
    if (handle_) (void)Destroy(&handle_);
    handle_ = nullptr;
  }

private:
  Handle handle_ = nullptr;
};

using OwnedVec    = Owned<Vec, VecDestroy>;
using OwnedMat    = Owned<Mat, MatDestroy>;
using OwnedViewer = Owned<PetscViewer, PetscViewerDestroy>;

template <class Handle>
PetscObject object(Handle handle)
{
  return reinterpret_cast<PetscObject>(handle);
}

// Runs C++ code on behalf of a C caller: an exception becomes a PETSc error
template <class Body>
PetscErrorCode guarded(Body &&body) noexcept
{
  try {
    return body();
  } catch (const std::bad_alloc &) {
    SETERRQ(PETSC_COMM_SELF, PETSC_ERR_MEM, "KSPSSTEPCG is out of memory");
  } catch (const std::exception &error) {
    SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "%s", error.what());
  } catch (...) {
    SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "A callback of KSPSSTEPCG threw a C++ exception");
  }
}

template <class Handle, class... Names>
bool hasType(Handle handle, Names... names)
{
  const char *type = nullptr;
  (void)PetscObjectGetType(object(handle), &type);
  return type && (... || !std::strcmp(type, names));
}

// The null spaces of an inner solver's matrix and of its transpose, which that solver removes
struct NullSpaces {
  MatNullSpace right = nullptr, left = nullptr;

  bool any() const { return right || left; }

  PetscErrorCode read(KSP solver)
  {
    Mat A;

    PetscFunctionBegin;
    PetscCall(KSPGetOperators(solver, &A, nullptr));
    PetscCall(MatGetNullSpace(A, &right));
    PetscCall(MatGetTransposeNullSpace(A, &left));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
};

// The class and the phases that -log_view shows
struct Events {
  PetscClassId  classid;
  PetscLogEvent basis, products, reduce, gram, update, fused, fusedSetUp, preconditionerSetUp, sweeps, cycle;
};
extern Events events;

} // namespace sstepcg
