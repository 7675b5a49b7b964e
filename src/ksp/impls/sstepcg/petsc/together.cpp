#include "together.hpp"

#include "matrix.hpp"

#include <petsc/private/pcimpl.h>

namespace sstepcg {
namespace {

// Those that have solvers inside would leave out the null spaces of these, and BoomerAMG most of its smoothers.
bool appliesToBlocks(PC pc)
{
  return pc->ops->matapply && hasType(pc, PCSHELL, PCLU, PCCHOLESKY, PCMAT, PCHPDDM, PCH2OPUS);
}

template <class Item>
bool formBlock(const std::vector<Item> &items)
{
  return items.size() > 1 && hasType(items[0].in, VECSEQ, VECMPI);
}

PetscErrorCode createBlock(Vec model, PetscInt columns, OwnedMat &block)
{
  PetscInt rows, allRows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(model, &rows));
  PetscCall(VecGetSize(model, &allRows));
  PetscCall(MatCreateDense(PetscObjectComm(object(model)), rows, PETSC_DECIDE, allRows, columns, nullptr, block.put()));
  PetscCall(MatSetOption(block, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  PetscCall(MatAssemblyBegin(block, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(block, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

template <class Item>
PetscErrorCode copyOut(Mat block, const std::vector<Item> &items)
{
  const Scalar *columns;
  PetscInt      stride;

  PetscFunctionBegin;
  PetscCall(MatDenseGetLDA(block, &stride));
  PetscCall(MatDenseGetArrayRead(block, &columns));
  for (Index k = 0; k < static_cast<Index>(items.size()); ++k) PetscCall(Ordering().write(columns + k * stride, items[k].out));
  PetscCall(MatDenseRestoreArrayRead(block, &columns));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

// Other types multiply column by column themselves, on vectors that lack the DM and the ghosts that a shell may need.
PetscErrorCode PetscTogether::multipliesBlocks(Mat A, Mat block, bool *answer)
{
  const std::string name         = std::string("MatProductSetFromOptions_shell_") + object(block)->type_name + "_C";
  PetscErrorCode (*product)(Mat) = nullptr;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction(object(A), name.c_str(), &product));
  *answer = hasType(A, MATSHELL) && product;
  if (hasType(A, MATSEQAIJ, MATMPIAIJ)) PetscCall(hasUsualProduct(describeMatrix(A), answer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Each size of block has a set-up, so there are few sizes, and zeros fill them up.
template <class Item>
PetscErrorCode PetscTogether::copyIn(const std::vector<Item> &items, Blocks **blocks)
{
  const auto     count = static_cast<Index>(items.size());
  const PetscInt size  = 1 << bitsOf(static_cast<int>(count));
  Scalar        *columns;
  PetscInt       stride;

  PetscFunctionBegin;
  *blocks      = &blocks_[size];
  OwnedMat &in = (*blocks)->in;
  if (!in) PetscCall(createBlock(items[0].in, size, in));
  PetscCall(MatDenseGetLDA(in, &stride));
  PetscCall(MatDenseGetArrayWrite(in, &columns));
  for (Index k = 0; k < count; ++k) PetscCall(Ordering().read(items[k].in, columns + k * stride));
  std::fill(columns + count * stride, columns + Index{size} * stride, Scalar(0));
  PetscCall(MatDenseRestoreArrayWrite(in, &columns));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscTogether::multiply(const std::vector<Agenda::Product> &products)
{
  const System &system = *products[0].system;
  Blocks       *blocks;

  PetscFunctionBegin;
  if (!usesMatMatMult || !formBlock(products)) {
    for (const auto &product : products) PetscCall(product.system->multiply(product.in, product.out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(copyIn(products, &blocks));
  const MatReuse reuse = blocks->image ? MAT_REUSE_MATRIX : MAT_INITIAL_MATRIX;
  PetscCall(system.traps.lend([&] { return MatMatMult(system.A, blocks->in, reuse, PETSC_DEFAULT, blocks->image.address()); }));
  PetscCall(copyOut(blocks->image, products));
  for (const auto &product : products) ++product.system->counts[KSP_SSTEPCG_COUNT_MATMULTS];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscTogether::precondition(const std::vector<Agenda::Application> &applications)
{
  const System &system = *applications[0].system;
  Blocks       *blocks;

  PetscFunctionBegin;
  if (!formBlock(applications) || !appliesToBlocks(system.ksp->pc)) {
    for (const auto &application : applications) PetscCall(application.system->precondition(application.in, application.out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(copyIn(applications, &blocks));
  if (!blocks->out) PetscCall(MatDuplicate(blocks->in, MAT_DO_NOT_COPY_VALUES, blocks->out.put()));
  PetscCall(system.traps.lend([&] { return PCMatApply(system.ksp->pc, blocks->in, blocks->out); }));
  PetscCall(copyOut(blocks->out, applications));
  for (const auto &application : applications) {
    ++application.system->counts[KSP_SSTEPCG_COUNT_PCAPPLIES];
    if (!application.system->deferNullSpace) PetscCall(system.traps.lend([&] { return KSP_RemoveNullSpace(system.ksp, application.out); }));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
