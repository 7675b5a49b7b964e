#include "host.hpp"

#include <petsc/private/vecimpl.h>

#include <algorithm>
#include <numeric>

namespace sstepcg {
namespace {

// The kernels of an instruction set, or null if this processor or this build lacks it
const Kernels *findKernels(KSPSStepCGSIMD simd)
{
  const bool any = simd == KSP_SSTEPCG_SIMD_AUTO;
#if defined(SSTEPCG_HAVE_X86_KERNELS)
  const bool fma = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if ((any || simd == KSP_SSTEPCG_SIMD_AVX512) && fma && __builtin_cpu_supports("avx512f")) return &avx512Kernels;
  if ((any || simd == KSP_SSTEPCG_SIMD_AVX2) && fma) return &avx2Kernels;
#endif
  return any || simd == KSP_SSTEPCG_SIMD_BASELINE ? &baselineKernels : nullptr;
}

// Frees the array of a duplicate, and of its local form if it has ghosts. Gives the length with ghosts.
PetscErrorCode dropArray(Vec vector, Vec plain, PetscInt *length)
{
  Vec local;

  PetscFunctionBegin;
  // The first vector from VecDuplicateVecs() may refuse VecReplaceArray(), as it holds the others' arrays.
  // Its duplicates inherit the refusal without the reason; a plain vector has the usual method.
  vector->ops->replacearray = plain->ops->replacearray;

  PetscCall(VecGhostGetLocalForm(vector, &local));
  PetscCall(VecGetLocalSize(local ? local : vector, length));
  if (local && local != vector) PetscCall(VecReplaceArray(local, nullptr));
  PetscCall(VecGhostRestoreLocalForm(vector, &local));
  PetscCall(VecReplaceArray(vector, nullptr));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

// The columns are duplicates of the model, so they have its ghosts and its DM, but they view one
// aligned block of memory.
PetscErrorCode HostBackend::allocate(Vec model)
{
  // Columns a multiple of this apart would compete for one set of the first-level cache.
  constexpr Index kCacheWay = 4096 / sizeof(Scalar), kStagger = Index{3} * kSliceRows;
  PetscInt        length = 0;
  OwnedVec        plain;

  PetscFunctionBegin;
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, 0, plain.put()));
  columns_.resize(layout_.size());
  for (auto &column : columns_) {
    PetscCall(VecDuplicate(model, column.put()));
    PetscCall(dropArray(column, plain, &length));
  }
  stride_ = (length + kCacheWay - 1) / kCacheWay * kCacheWay + kStagger;
  PetscCall(storage_.allocate(stride_ * layout_.size()));
  PetscCall(sums_.allocate(Index{kSliceRows} * Shape{layout_.s, layout_.s}.size()));
  for (int j = 0; j < layout_.size(); ++j) PetscCall(VecPlaceArray(column(j), array(j)));
  for (const int j : {layout_.basis(), layout_.image(), layout_.residual()}) std::fill_n(array(j), stride_, Scalar(0));
  PetscCall(touch(0, layout_.size()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::begin(const System &system, const Settings &settings)
{
  const Kernels *kernels = findKernels(settings.simd);

  PetscFunctionBegin;
  PetscCheck(kernels, PETSC_COMM_SELF, PETSC_ERR_SUP_SYS, "-ksp_sstepcg_simd %s is not available on this processor",
             KSPSStepCGSIMDs[settings.simd]);
  kernels_ = kernels;
  PetscCall(Backend::begin(system, settings));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Outputs start at zero, as in a new Vec, for a shell that writes only part of them. A column that no
// block reaches is never touched, and takes no memory.
PetscErrorCode HostBackend::buildBlock(Shape shape, const Chebyshev &basis, Scalar *products)
{
  for (; cleared_ < shape.width; ++cleared_)
    for (const int j : {layout_.basis(cleared_), layout_.image(cleared_)}) std::fill_n(array(j), stride_, Scalar(0));
  return Backend::buildBlock(shape, basis, products);
}

PetscErrorCode HostBackend::view(PetscViewer viewer) const
{
  return PetscViewerASCIIPrintf(viewer, "  back end: host, %s kernels\n", KSPSStepCGSIMDs[kernels_->simd]);
}

Columns HostBackend::arrays() const
{
  const KSPNormType type = system_.ksp->normtype;
  return {array(layout_.basis()),    array(layout_.image()),        array(layout_.direction()),     array(layout_.directionImage()),
          array(layout_.residual()), array(layout_.normLeft(type)), array(layout_.normRight(type)), stride_};
}

PetscErrorCode HostBackend::touch(int first, int count)
{
  PetscFunctionBegin;
  for (int j = first; j < first + count; ++j) PetscCall(PetscObjectStateIncrease(object(column(j))));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::recur(const Recurrence &step, int image, int current, int previous, int next)
{
  PetscFunctionBegin;
  kernels_->recur(rows_, step, array(image), array(current), array(previous), array(next));
  PetscCall(touch(next, 1));
  PetscCall(PetscLogFlops(recurFlops(step)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void HostBackend::clearProducts(Shape shape)
{
  std::fill_n(sums_.data(), kSliceRows * shape.size(), Scalar(0));
}

void HostBackend::addProducts(Index begin, Index end, Shape shape, int first, int last)
{
  kernels_->products(begin, end, arrays(), shape, first, last, sums_.data());
}

void HostBackend::collectProducts(Shape shape, Scalar *products) const
{
  const Scalar *lanes = sums_.data();
  for (int i = 0; i < shape.size(); ++i, lanes += kSliceRows) products[i] = std::accumulate(lanes, lanes + kSliceRows, Scalar(0));
}

PetscErrorCode HostBackend::localProducts(Shape shape, Scalar *products)
{
  PetscFunctionBegin;
  clearProducts(shape);
  addProducts(0, rows_, shape, 0, shape.columns());
  collectProducts(shape, products);
  PetscCall(PetscLogFlops(productFlops(shape)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::applyUpdate(const Update &update)
{
  Scalar *x;

  PetscFunctionBegin;
  PetscCall(VecGetArray(system_.x(), &x));
  kernels_->update(0, rows_, arrays(), update, x);
  PetscCall(VecRestoreArray(system_.x(), &x));
  PetscCall(touch(layout_.direction(), layout_.scratch() - layout_.direction()));
  PetscCall(PetscLogFlops(updateFlops(update.shape)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
