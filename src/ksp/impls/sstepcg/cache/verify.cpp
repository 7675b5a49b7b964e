// With D for the diagonal of the matrix that each is made from, inv(sqrt(D)) A inv(sqrt(D)) and sqrt(D) inv(M) sqrt(D) are the same in any
// units. Both are given noise, and each short run of the result is judged by its own size, so that no part of a system hides behind another.
// A native operator is judged by its second application, which finds in its vectors what an earlier one left, as all of a solve's do.
//
// That costs three applications. A sample costs one: it is a residual to which the solve has applied PETSc's preconditioner anyway.
#include "verify.hpp"

#include "petsc/matrix.hpp"

namespace sstepcg {
namespace {

// Leaves the weights in their array, which is null on a rank that had no memory for it; and weighted noise in `probe`, unless that is null
PetscErrorCode makeProbe(const System &system, Compared what, Vec probe, Vec work, Real *weights)
{
  PetscInt      rows;
  Scalar       *noise = nullptr;
  const Scalar *diagonal;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(work, &rows));
  PetscCall(getSourceDiagonal(what, system, work));
  if (probe) PetscCall(fillWithNoise(probe, 3));
  PetscCall(VecGetArrayRead(work, &diagonal));
  if (probe) PetscCall(VecGetArray(probe, &noise));
  for (Index row = 0; row < rows; ++row) {
    const Real size = PetscAbsScalar(diagonal[row]), root = PetscIsNormalReal(size) ? PetscSqrtReal(size) : 1;
    const Real weight = what == Compared::kProduct ? 1 / root : root;
    if (noise) noise[row] *= weight;
    if (weights) weights[row] = weight;
  }
  if (probe) PetscCall(VecRestoreArray(probe, &noise));
  PetscCall(VecRestoreArrayRead(work, &diagonal));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Unless the input was noisy, a result that is zero in most runs shows too little.
bool within(Real tolerance, bool noisy, Index rows, const Real *weight, const Scalar *difference, const Scalar *expected)
{
  Index blind = 0;
  for (Index begin = 0, end; begin < rows; begin = end) {
    Real error = 0, size = 0;
    end = rows - begin < 2 * kRunRows ? rows : begin + kRunRows;
    for (Index row = begin; row < end; ++row) {
      error += weight[row] * PetscAbsScalar(difference[row]);
      size += weight[row] * PetscAbsScalar(expected[row]);
    }
    if (!(error <= tolerance * size && size < PETSC_MAX_REAL)) return false;
    blind += size == 0 ? end - begin : 0;
  }
  return noisy || 2 * blind <= rows;
}

} // namespace

PetscErrorCode takeImages(const System &system, Vec one, Vec other)
{
  OwnedVec image;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(one, image.put()));
  for (Vec vector : {one, other}) {
    PetscCall(system.traps.lend([&] { return MatMult(system.A, vector, image); }));
    PetscCall(VecCopy(image, vector));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A stands in for a Pmat of a type that may not give its diagonal. If it is such too, all rows weigh alike.
PetscErrorCode getSourceDiagonal(Compared what, const System &system, Vec diagonal)
{
  const auto gives = [](Mat matrix) { return describeMatrix(matrix).format != Format::kUnknown && !isFactored(matrix); };
  Mat        source;

  PetscFunctionBegin;
  PetscCall(PCGetOperators(system.ksp->pc, nullptr, &source));
  if (what == Compared::kProduct || !gives(source)) source = system.A;
  PetscCall(gives(source) ? MatGetDiagonal(source, diagonal) : VecSet(diagonal, 1.0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void VerificationSpace::allocate(Index rows)
{
  weight.allocate(rows);
  in.allocateZeros(roundUpToSlices(rows));
  out.allocateZeros(roundUpToSlices(rows));
}

// PETSc's smoothers remove a null space at every step, and ours leave it to the solver. They agree, but for it, on a consistent system.
PetscErrorCode verify(Compared what, const System &system, const Application &ours, const Space &space, const VerificationSpace &arrays,
                      const Sample &sample, bool *agrees)
{
  const bool    product   = what == Compared::kProduct;
  const Vec     answer    = sample.in ? sample.out : space.out;
  MatNullSpace  nullSpace = nullptr;
  const Scalar *expected;
  Scalar       *difference;

  PetscFunctionBegin;
  if (!product && system.hasNullSpace) PetscCall(MatGetNullSpace(system.A, &nullSpace));
  PetscCall(makeProbe(system, what, sample.in ? nullptr : space.in, space.out, arrays.weight.data()));
  if (nullSpace && !sample.in) PetscCall(MatNullSpaceRemove(nullSpace, space.in));
  if (ours) {
    PetscCall(space.ordering->read(sample.in ? sample.in : space.in, arrays.in.data()));
    std::copy_n(arrays.in.data(), space.rows, arrays.out.data());
    if (sample.in) PetscCall(ours(arrays.in.data(), arrays.out.data()));
    else
      for (const Real factor : {kFirstInput, 1 / kFirstInput}) {
        for (Index row = 0; row < space.rows; ++row) arrays.in[row] *= factor;
        PetscCall(ours(arrays.in.data(), arrays.out.data()));
      }
    if (!sample.in) PetscCall(space.ordering->write(arrays.in.data(), space.in)); // which the operator may have used
  }
  PetscCall(PetscObjectStateIncrease(object(space.in)));
  const auto petsc = [&] { return product ? MatMult(system.A, space.in, space.out) : PCApply(system.ksp->pc, space.in, space.out); };
  if (!sample.in) PetscCall(system.traps.lend(petsc));

  PetscCall(VecGetArrayRead(answer, &expected));
  PetscCall(VecGetArray(space.in, &difference));
  for (Index row = 0; row < space.rows; ++row) difference[row] = ours ? arrays.out[space.ordering->positionOf(row)] - expected[row] : 0;
  PetscCall(VecRestoreArray(space.in, &difference));
  PetscCall(VecRestoreArrayRead(answer, &expected));
  if (nullSpace) PetscCall(MatNullSpaceRemove(nullSpace, space.in));
  if (what == Compared::kRounded) PetscCall(takeImages(system, space.in, answer));
  PetscCall(VecGetArrayRead(answer, &expected));
  PetscCall(VecGetArray(space.in, &difference));
  *agrees = ours && within(toleranceOf(what), !sample.in, space.rows, arrays.weight.data(), difference, expected);
  PetscCall(VecRestoreArray(space.in, &difference));
  PetscCall(VecRestoreArrayRead(answer, &expected));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
