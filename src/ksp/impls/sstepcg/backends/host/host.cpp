// The host back end's dealings with PETSc's vectors and operators, and with the native operators' order of the rows.
#include "host.hpp"

namespace sstepcg {
namespace {

struct InstructionSet {
  KSPSStepCGSIMD         name;
  const Kernels         *kernels;
  const SparseKernelSet *sparse;
};

// With null kernels if this processor or this build lacks it
InstructionSet findInstructionSet(KSPSStepCGSIMD simd)
{
  const bool any = simd == KSP_SSTEPCG_SIMD_AUTO;
#if defined(SSTEPCG_HAVE_X86_KERNELS)
  const bool fma = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if ((any || simd == KSP_SSTEPCG_SIMD_AVX512) && fma && __builtin_cpu_supports("avx512f"))
    return {KSP_SSTEPCG_SIMD_AVX512, &avx512Kernels, &avx512SparseKernels};
  if ((any || simd == KSP_SSTEPCG_SIMD_AVX2) && fma) return {KSP_SSTEPCG_SIMD_AVX2, &avx2Kernels, &avx2SparseKernels};
#endif
  if (any || simd == KSP_SSTEPCG_SIMD_BASELINE) return {KSP_SSTEPCG_SIMD_BASELINE, &baselineKernels, &baselineSparseKernels};
  return {simd, nullptr, nullptr};
}

} // namespace

PetscErrorCode HostBackend::allocate(Vec model)
{
  PetscInt length;
  Vec      local;

  PetscFunctionBegin;
  PetscCall(VecGhostGetLocalForm(model, &local));
  PetscCall(VecGetLocalSize(local ? local : model, &length));
  PetscCall(VecGhostRestoreLocalForm(model, &local));
  const int wanted = layout_.size();
  {
    MemoryBudget budget;
    if (layout_.s > 1 && !fitsInMemory([&] { storage_.reserve(length, layout_.size()); })) layout_.s = 1;
  }
  storage_.reserve(length, layout_.size());
  sums_.clear(std::max<int>(Shape{layout_.s, layout_.s}.size(), Query::kAnswers));
  PetscCall(storage_.createColumns(model, columns_));
  for (int j = layout_.size(); j < wanted; ++j) PetscCall(VecDuplicate(model, OwnedVec().put())); // each takes an MPI tag, on all ranks
  for (const int j : {layout_.basis(), layout_.direction(), layout_.directionImage(), layout_.residual()}) storage_.use(j);
  PetscCall(touch());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::start(const Settings &settings)
{
  const InstructionSet set = findInstructionSet(settings.simd);

  PetscFunctionBegin;
  PetscCheck(set.kernels, PETSC_COMM_SELF, PETSC_ERR_SUP_SYS, "-ksp_sstepcg_simd %s is not available on this processor",
             KSPSStepCGSIMDs[settings.simd]);
  simd_     = set.name;
  kernels_  = set.kernels;
  sparse_   = set.sparse->data();
  pending_  = Pending::kNothing;
  permuted_ = false;
  nullComponents_.clear();
  nullArrays_[0].clear();
  for (Vec vector : system_->nullVectors) { // they are locked, and on the host
    const Scalar *values;
    PetscCall(VecGetArrayRead(vector, &values));
    nullArrays_[0].push_back(values);
    PetscCall(VecRestoreArrayRead(vector, &values));
  }
  natives_.useKernels(*set.sparse);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::view(PetscViewer viewer) const
{
  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "  back end: host, %s kernels\n", KSPSStepCGSIMDs[simd_]));
  PetscCall(viewOperators(viewer));
  if (selector_.served()) PetscCall(natives_.view(viewer, selector_.preconditionerServed()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

Columns HostBackend::arrays() const
{
  const KSPNormType type = system_->ksp->normtype;
  return {array(layout_.basis()),    array(layout_.image()),        array(layout_.direction()),     array(layout_.directionImage()),
          array(layout_.residual()), array(layout_.normLeft(type)), array(layout_.normRight(type)), storage_.stride()};
}

// A batch shares the product alone, which can take a plain diagonal with it.
const Diagonal *HostBackend::pointwise() const
{
  if (!selector_.preconditionerInUse() || system_->deferNullSpace != system_->hasNullSpace) return nullptr;
  const Diagonal *const diagonal = natives_.preconditioner().pointwise();
  return diagonal && diagonal->size > 1 && shared() ? nullptr : diagonal;
}

// Tells PETSc that the columns were written behind its back, so that it drops their cached norms
PetscErrorCode HostBackend::touch()
{
  PetscFunctionBegin;
  for (Vec vector : columns_) PetscCall(PetscObjectStateIncrease(object(vector)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Runs an operation of PETSc's, or the program's, which may give two columns other arrays
template <class Operation>
PetscErrorCode HostBackend::lend(int first, int second, const Operation &operation)
{
  PetscFunctionBegin;
  PetscCall(touch());
  PetscCall(operation());
  for (const int j : {first, second}) PetscCall(then([=] { return storage_.reclaim(j, column(j)); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::multiply(int in, int out)
{
  return lend(in, out, [&] { return Backend::multiply(in, out); });
}

PetscErrorCode HostBackend::precondition(int in, int out)
{
  return lend(in, out, [&] { return Backend::precondition(in, out); });
}

PetscErrorCode HostBackend::computeResidual(Vec solution)
{
  return lend(layout_.residual(), layout_.scratch(), [&] { return Backend::computeResidual(solution); });
}

// Column `out` = inv(M) column `in`, unless that is -1; then the product, if it has an input. That and its image
// are columns. Each by its native operator, if it has one. It may wait for the rest of a batch.
PetscErrorCode HostBackend::applyOperators(int in, int out, const FusedSpmv &product, const RowVisitor &after)
{
  const auto indexOf = [&](const Scalar *values) { return static_cast<int>((values - array(0)) / storage_.stride()); };

  PetscFunctionBegin;
  if (product.input && selector_.inUse()) ++system_->counts[KSP_SSTEPCG_COUNT_MATMULTS];
  if (in >= 0 && selector_.preconditionerInUse()) {
    if (!layout_.identityPC) ++system_->counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
    if (system_->deferNullSpace == system_->hasNullSpace) PetscFunctionReturn(ask({this, array(in), array(out), product, after}));
    PetscCall(ask({this, array(in), array(out)}));
    PetscCall(then([=] { return projectOut(array(out)); }));
  } else if (in >= 0 && permuted_) PetscCall(then([=] { return natives_.applyPetsc(*system_, array(in), array(out)); }));
  else if (in >= 0) PetscCall(then([=] { return lend(in, out, [&] { return system_->askApplication(column(in), column(out)); }); }));
  if (!product.input) PetscFunctionReturn(PETSC_SUCCESS);
  if (selector_.inUse()) PetscFunctionReturn(ask({this, nullptr, nullptr, product, after}));

  const int input = indexOf(product.input), image = indexOf(product.image);
  FusedSpmv rest = product;
  rest.input     = std::exchange(rest.image, nullptr);
  PetscCall(then([=] { return lend(input, image, [&] { return system_->askProduct(column(input), column(image)); }); }));
  PetscCall(then([=] {
    if (rest.next) sparse_->combine(0, rows_, rest);
    if (after) after(0, rows_);
    return PETSC_SUCCESS;
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::applyPreconditioner(Vec in, Vec out)
{
  PetscFunctionBegin;
  for (const int j : {0, 1}) storage_.use(layout_.scratch(j));
  PetscCall(natives_.ordering().read(in, array(layout_.scratch())));
  PetscCall(ask({this, array(layout_.scratch()), array(layout_.scratch(1))}));
  PetscCall(then([=] { return natives_.ordering().write(array(layout_.scratch(1)), out); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Removes a null space that cannot wait for the block's reduction
PetscErrorCode HostBackend::projectOut(Scalar *z)
{
  const int count = static_cast<int>(system_->nullVectors.size());

  PetscFunctionBegin;
  projection_.resize(count);
  nullSums_.clear(count);
  for (int k = 0; k < count; ++k) kernels_->dot(0, rows_, nullArrays()[k], z, nullSums_.of(k));
  nullSums_.collect(count, projection_.data());
  PetscCall(system_->askSum(projection_.data(), count));
  PetscCall(then([=] {
    for (int k = 0; k < count; ++k) kernels_->advance(0, rows_, nullArrays()[k], 0, {0, 0, 1, {{-projection_[k]}}}, z, z);
    return PETSC_SUCCESS;
  }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Reorders the columns that outlive a block, by way of one that does not
void HostBackend::permute(const std::vector<std::int32_t> &source)
{
  const auto reorder = [&](int index) {
    std::copy_n(array(index), rows_, array(layout_.scratch()));
    gatherEntries(source, array(layout_.scratch()), array(index));
  };
  reorder(layout_.residual());
  if (preconditioned_) reorder(layout_.basis());
  for (int j = 0; j < history_; ++j) {
    reorder(layout_.direction(j));
    reorder(layout_.directionImage(j));
  }
}

// Puts the vectors in the order of the active native operators
PetscErrorCode HostBackend::permuteIn()
{
  PetscFunctionBegin;
  if (permuted_ || !selector_.inUse() || natives_.ordering().natural()) PetscFunctionReturn(PETSC_SUCCESS);
  if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
  permute(natives_.ordering().original);
  PetscCall(natives_.ordering().read(system_->x(), storage_.spare()));
  nullArrays_[1].clear();
  for (int k = 0; k < static_cast<int>(system_->nullVectors.size()); ++k) {
    PetscCall(natives_.ordering().read(system_->nullVectors[k], natives_.spare(k)));
    nullArrays_[1].push_back(natives_.spare(k));
  }
  permuted_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::release()
{
  PetscFunctionBegin;
  if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
  if (std::exchange(permuted_, false)) {
    permute(natives_.ordering().position);
    PetscCall(natives_.ordering().write(storage_.spare(), system_->x()));
  }
  PetscCall(touch());
  PetscCall(PetscObjectStateIncrease(object(system_->x())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::showSample(Sample *sample)
{
  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(preconditionResidual());
  *sample = {column(layout_.residual()), column(layout_.basis())};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::takeSolution()
{
  if (!permuted_) return VecGetArray(system_->x(), &x_);
  x_ = storage_.spare();
  return PETSC_SUCCESS;
}

PetscErrorCode HostBackend::returnSolution()
{
  return permuted_ ? PETSC_SUCCESS : VecRestoreArray(system_->x(), &x_);
}

PetscErrorCode HostBackend::moveSolution(const PendingUpdate &pendingX)
{
  PetscFunctionBegin;
  if (pending_ != Pending::kNothing) PetscCall(pass(false, {}));
  if (!pendingX.empty()) {
    PetscCall(takeSolution());
    kernels_->advance(0, rows_, array(layout_.direction()), storage_.stride(), pendingX, x_, x_);
    PetscCall(returnSolution());
    PetscCall(PetscLogFlops(2.0 * (pendingX.steps - pendingX.done) * static_cast<PetscLogDouble>(rows_)));
  }
  if (permuted_) PetscCall(natives_.ordering().write(storage_.spare(), system_->x()));
  PetscCall(PetscObjectStateIncrease(object(system_->x()))); // on every rank, whatever its order: or some would keep a cached norm
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Nothing is held back at a step that has been shown.
PetscErrorCode HostBackend::copyResidual(Vec r)
{
  Scalar *copy = array(layout_.scratch());

  PetscFunctionBegin;
  if (!permuted_) PetscCall(VecGetArrayWrite(r, &copy));
  kernels_->advance(0, rows_, array(layout_.directionImage()), storage_.stride(), pendingX_, array(layout_.residual()), copy);
  PetscCall(permuted_ ? natives_.ordering().write(copy, r) : VecRestoreArrayWrite(r, &copy));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostBackend::clearBasis(int first)
{
  for (int j = first; j < layout_.s; ++j) {
    if (j) storage_.clear(layout_.basis(j));
    storage_.clear(layout_.image(j));
  }
  for (int j = layout_.scratch(); j < layout_.size(); ++j) storage_.clear(j);
  selector_.overflowed();
  return PETSC_SUCCESS;
}

} // namespace sstepcg
