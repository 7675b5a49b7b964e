// The choice of a back end.
#include "backend.hpp"
#include "backends/host/host.hpp"
#include "backends/vec/lean.hpp"
#include "backends/vec/vec.hpp"

#if defined(SSTEPCG_HAVE_CUDA)
  #include "backends/cuda/cuda.hpp"
#endif

namespace sstepcg {
namespace {

// Kokkos may keep its vectors on the host, or on a device of another make.
PetscErrorCode isKokkosOnCuda(Vec vector, bool *answer)
{
  const Scalar *array;
  PetscMemType  memory;

  PetscFunctionBegin;
  *answer = hasType(vector, VECSEQKOKKOS, VECMPIKOKKOS) && !worksOnHost(vector);
  if (!*answer) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetArrayReadAndMemType(vector, &array, &memory));
  PetscCall(VecRestoreArrayReadAndMemType(vector, &array));
  *answer = memory == PETSC_MEMTYPE_CUDA;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Kokkos vectors get the cuda back end only on request, as it has never run on them. `bound` says that the vector is of a CUDA type, and works on the host.
PetscErrorCode resolve(KSPSStepCGBackend wanted, Vec model, KSPSStepCGBackend *kind, bool *bound)
{
  PetscBool host, cuda;
  VecType   type;
  Vec       local  = nullptr;
  bool      kokkos = false;

  PetscFunctionBegin;
  PetscCall(VecGetType(model, &type));
  PetscCall(PetscObjectTypeCompareAny(object(model), &host, VECSEQ, VECMPI, ""));
  PetscCall(PetscObjectTypeCompareAny(object(model), &cuda, VECSEQCUDA, VECMPICUDA, ""));
  *bound = cuda && worksOnHost(model);
  if (wanted == KSP_SSTEPCG_BACKEND_CUDA) PetscCall(isKokkosOnCuda(model, &kokkos));
  if (kokkos) cuda = PETSC_TRUE;
#if !defined(SSTEPCG_HAVE_CUDA)
  cuda = PETSC_FALSE;
#endif
  const bool wantsDevice = wanted == KSP_SSTEPCG_BACKEND_CUDA || wanted == KSP_SSTEPCG_BACKEND_CUBLAS;
  PetscCheck((wanted != KSP_SSTEPCG_BACKEND_HOST || host) && (!wantsDevice || cuda), PetscObjectComm(object(model)), PETSC_ERR_SUP,
             "-ksp_sstepcg_backend %s does not work on vectors of type %s; use auto or vec", KSPSStepCGBackends[wanted], type);

  if (cuda) PetscCall(VecGhostGetLocalForm(model, &local));
  const bool ghosted = local && local != model; // a local form would not follow what kernels write
  if (cuda) PetscCall(VecGhostRestoreLocalForm(model, &local));

  // The host back end gives its vectors other arrays, and VecReplaceArray() would free a shared one as if it were of the heap.
  const bool shared = host && vectorsUseSharedMemory();

  if (*bound || ghosted || shared) *kind = KSP_SSTEPCG_BACKEND_VEC;
  else if (wanted != KSP_SSTEPCG_BACKEND_AUTO) *kind = wanted;
  else if (cuda) *kind = KSP_SSTEPCG_BACKEND_CUDA;
  else *kind = host ? KSP_SSTEPCG_BACKEND_HOST : KSP_SSTEPCG_BACKEND_VEC;
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::unique_ptr<Backend> create(KSPSStepCGBackend kind, bool plain, Selector &selector)
{
  if (plain) return std::make_unique<VecBackend>(selector);
  if (kind == KSP_SSTEPCG_BACKEND_VEC) return std::make_unique<LeanBackend>(selector);
#if defined(SSTEPCG_HAVE_CUDA)
  if (kind == KSP_SSTEPCG_BACKEND_CUDA) return createCudaBackend(selector);
  if (kind == KSP_SSTEPCG_BACKEND_CUBLAS) return createCublasBackend(selector);
#endif
  return std::make_unique<HostBackend>(selector);
}

} // namespace

PetscErrorCode Backend::freeMemory([[maybe_unused]] Vec model, Index *bytes)
{
#if defined(SSTEPCG_HAVE_CUDA)
  if (!worksOnHost(model)) return freeDeviceMemory(bytes);
#endif
  *bytes = memoryShare();
  return PETSC_SUCCESS;
}

PetscErrorCode Backend::select(const Settings &settings, Layout layout, Vec model, Selector &selector, std::unique_ptr<Backend> &backend)
{
  KSPSStepCGBackend kind  = KSP_SSTEPCG_BACKEND_VEC;
  bool              bound = false;

  PetscFunctionBegin;
  PetscCall(resolve(settings.backend, model, &kind, &bound));
  const bool plain = kind == KSP_SSTEPCG_BACKEND_VEC && settings.fused == KSP_SSTEPCG_FUSED_OFF;
  if (backend && backend->holds(model) && backend->kind_ == kind && backend->plain_ == plain && backend->layout_.s == layout.s &&
      backend->layout_.identityPC == layout.identityPC)
    PetscFunctionReturn(PETSC_SUCCESS);

  backend.reset();

  std::unique_ptr<Backend> fresh = create(kind, plain, selector);
  fresh->plain_                  = plain;
  fresh->kind_                   = kind;
  fresh->layout_                 = layout;
  PetscCall(VecGetLocalSize(model, &fresh->rows_));
  PetscCall(fresh->allocate(model));
  if (bound) // or the duplicates may have no array on the host
    for (Vec column : fresh->columns_) PetscCall(VecBindToCPU(column, PETSC_TRUE));
  backend = std::move(fresh);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
