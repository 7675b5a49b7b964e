// The transfers of a cycle on a device. PETSc restricts with its own matrices, since it keeps their transposes and no vector work could
// join that product. For hypre's, cuSPARSE makes the transposes, as sums by atomic additions would differ from run to run.
#include "matrix.hpp"

#include <cusparse.h>

namespace sstepcg {
namespace {

class DeviceTransfer final : public Transfer {
public:
  DeviceTransfer(DeviceExecutor &executor, const describe::Level &level) : Transfer(executor, level), P_(executor, level.interpolation) {}

  std::size_t bytes() const override { return P_.bytes(); }

  PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse) override
  {
    if (!P_.source()) return P_.multiplyTransposed(fine, coarse);
    const Vec residual = fine == borrowed_ ? level_.r : space_.in;
    return executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      PetscCall(executor_.write({}, fine, residual));
      if (kScatterRacesTheStream && !hasType(residual, VECSEQCUDA)) PetscCall(waitForDevice());
      PetscCall(MatRestrict(level_.restriction.handle, residual, coarser.in));
      PetscCall(executor_.read({}, coarser.in, coarse));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }

  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override
  {
    *visit = {};
    return P_.multiply({coarse, nullptr, fine, 1, {{1, fine}}}, {});
  }

private:
  PetscErrorCode load(bool *loaded) override
  {
    bool there = false;

    PetscFunctionBegin;
    space_.single = false; // as the restriction is, which must stay its transpose
    PetscCall(static_cast<Loadable &>(P_).load(space_, loaded));
    if (level_.r) PetscCall(willWrite(level_.r, false, &borrowed_, &there));
    if (!P_.source() && !std::exchange(transposed_, true)) PetscCall(P_.transpose(loaded));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  DeviceMatrix P_;
  Scalar      *borrowed_   = nullptr; // the array of PETSc's residual, in which the cycle forms its own
  bool         transposed_ = false;
};

// Clears `fits` if there is no room for cuSPARSE's work space
PetscErrorCode transposeBlock(const device::Matrix<Native> &from, int columns, int entries, const device::Matrix<Native> &to, bool *fits)
{
  constexpr cudaDataType kType = PetscDefined(USE_COMPLEX) ? CUDA_C_64F : CUDA_R_64F;
  cusparseHandle_t       handle;
  device::Queue          queue{};
  DeviceArray<char>      work;
  std::size_t            bytes;
  const auto             call = [&](auto function, auto last) {
    return function(handle, from.pattern.rows, columns, entries, from.values, static_cast<const int *>(from.pattern.start),
                    static_cast<const int *>(from.pattern.columns), const_cast<Native *>(to.values),
                    static_cast<int *>(const_cast<void *>(to.pattern.start)), static_cast<int *>(const_cast<void *>(to.pattern.columns)),
                    kType, CUSPARSE_ACTION_NUMERIC, CUSPARSE_INDEX_BASE_ZERO, CUSPARSE_CSR2CSC_ALG1, last);
  };

  PetscFunctionBegin;
  PetscCall(getQueue(&queue));
  PetscCallCUSPARSE(cusparseCreate(&handle));
  const std::unique_ptr<cusparseContext, decltype(&cusparseDestroy)> owner(handle, cusparseDestroy);
  PetscCallCUSPARSE(cusparseSetStream(handle, queue.stream));
  PetscCallCUSPARSE(call(cusparseCsr2cscEx2_bufferSize, &bytes));
  *fits = work.allocate(bytes);
  if (*fits) PetscCallCUSPARSE(call(cusparseCsr2cscEx2, work.data()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

std::unique_ptr<Transfer> DeviceExecutor::createTransfer(const describe::Level &level)
{
  return DeviceMatrix::serves(level.interpolation) ? std::make_unique<DeviceTransfer>(*this, level) : nullptr;
}

// cuSPARSE transposes 32-bit indices only.
PetscErrorCode DeviceMatrix::transpose(bool *loaded)
{
  Allowance             &allowance = device_.allowance;
  device::Matrix<Native> given;

  PetscFunctionBegin;
  PetscCall(device_.flush());
  *loaded = *loaded && fitsInMemory([this] { device_.allocate(boundaryInput_, outside_.rows); });
  for (const bool halo : {false, true}) {
    const Block &from = halo ? outside_ : own_;
    Block       &to   = transposed_[halo];
    to.rows           = from.columns;
    to.entries        = from.entries;
    if (!from.entries) continue;
    *loaded = *loaded && !from.wide && allowance.take(to.start, (to.rows + 1) * sizeof(int)) &&
              allowance.take(to.column, to.entries * sizeof(int)) && allowance.take(to.values, to.entries);
    if (*loaded) PetscCall(openBlock(halo, &given));
    if (*loaded) PetscCall(transposeBlock(given, static_cast<int>(to.rows), static_cast<int>(to.entries), to.view(), loaded));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode DeviceMatrix::multiplyTransposed(const Scalar *in, Scalar *out)
{
  const auto run = [this](const Block &block, const Scalar *input, Scalar *image) {
    device::Pass<Native> pass = passOf({block.entries ? input : nullptr, image});
    pass.A                    = block.view();
    device_.add(pass, block.entries, 1 + block.entries / std::max<Index>(1, pass.A.pattern.threads() * device::kTurnEntries));
  };
  Scalar *const gathered = boundaryInput_.data();

  PetscFunctionBegin;
  if (!halo_) {
    run(transposed_[0], in, out);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  device_.gather(outside_.rows, reinterpret_cast<const std::int32_t *>(boundary_.data()), in, gathered);
  run(transposed_[1], gathered, halo_->ghosts());
  PetscCall(halo_->addToOwners(out, [&] { run(transposed_[0], in, out); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
