// What all back ends share, and each operation as Vec's own functions do it.
#include "backend.hpp"

#include <algorithm>

namespace sstepcg {

std::pair<int, int> Query::columns(Answer answer, const Layout &layout, KSPNormType norm) const
{
  const int z = layout.basis(), r = layout.residual();
  if (answer == kNorm) return {layout.normLeft(norm), layout.normRight(norm)};
  if (answer == kSize && size) return {r, r};
  if (answer == kRho && precondition) return {z, r};
  if (answer == kCoupling && precondition && direction >= 0) return {layout.directionImage(direction), z};
  if (answer == kOverlap && precondition && direction >= 0) return {layout.direction(direction), r};
  return {-1, -1};
}

PetscErrorCode Backend::allocate(Vec model)
{
  PetscFunctionBegin;
  columns_.resize(layout_.size());
  for (auto &column : columns_) PetscCall(VecDuplicate(model, column.put()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::begin(const System &system, const Settings &settings, bool zeroSolution)
{
  PetscFunctionBegin;
  system_         = &system;
  history_        = 0;
  preconditioned_ = false;
  path_           = {};
  trail_.kind     = Trail::kNone;
  PetscCall(start(settings));
  PetscCall(zeroSolution ? VecCopy(system.b(), column(layout_.residual())) : computeResidual(system.x()));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::stopDeferringNullSpace(const Settings &settings)
{
  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(start(settings));
  PetscCall(system_->ksp->transpose_solve ? KSP_RemoveNullSpaceTranspose(system_->ksp, column(layout_.basis()))
                                          : KSP_RemoveNullSpace(system_->ksp, column(layout_.basis())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::replaceResidual()
{
  Vec end = column(layout_.scratch());

  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(VecCopy(system_->x(), end));
  PetscCall(addPath(path_, layout_.direction(), end));
  PetscCall(computeResidual(end));
  preconditioned_ = false;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::preconditionResidual()
{
  PetscFunctionBegin;
  if (!preconditioned_) PetscCall(precondition(layout_.residual(), layout_.basis()));
  preconditioned_ = true;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::dot(int left, int right, Scalar *product) const
{
  Vec vector = column(left);
  return localDots(column(right), 1, &vector, product);
}

PetscErrorCode Backend::nullProducts(int width, Scalar *products) const
{
  const int count = system_->nullCount();

  PetscFunctionBegin;
  for (int j = 0; j < Layout::nullColumns(width); ++j, products += count)
    PetscCall(localDots(column(layout_.nullColumn(width, j)), count, system_->nullVectors.data(), products));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::measure(const Query &query, const Sums &sums)
{
  PetscFunctionBegin;
  if (query.precondition) PetscCall(preconditionResidual());
  for (int answer = 0; answer < Query::kAnswers; ++answer)
    if (const auto [left, right] = query.columns(Query::Answer(answer), layout_, system_->ksp->normtype); left >= 0)
      PetscCall(dot(left, right, &sums.products[answer]));
  if (query.precondition) PetscCall(nullProducts(0, sums.nullSpace));
  std::copy_n(trailSums_.entry, trailSize(), sums.trail);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::removeNullSpace(int width, const Scalar *components)
{
  PetscFunctionBegin;
  for (int j = 0; j < std::max(width, 1); ++j)
    for (Vec vector : system_->nullVectors) PetscCall(VecAXPY(column(layout_.basis(j)), -*components++, vector));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A shell may leave entries of its output as they are.
PetscErrorCode Backend::clearBasis(int first)
{
  PetscFunctionBegin;
  for (int j = first; j < layout_.s; ++j) {
    if (j) PetscCall(VecSet(column(layout_.basis(j)), 0.0));
    PetscCall(VecSet(column(layout_.image(j)), 0.0));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::update(const Update &update)
{
  PetscFunctionBegin;
  const Path behind = std::exchange(path_, update.path);
  trail_            = update.trail;
  history_          = update.newHistory();
  preconditioned_   = false;
  PetscCall(applyUpdate(update, behind));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Backend::renameColumns(const Update &update)
{
  for (const auto &[block, directions] :
       {std::pair(layout_.basis(), layout_.direction()), std::pair(layout_.image(), layout_.directionImage())}) {
    const auto first = columns_.begin() + directions;
    std::rotate(first, first + update.shape.history - update.keep, first + update.shape.history);
    std::swap_ranges(first + update.keep, first + update.newHistory(), columns_.begin() + block);
  }
}

PetscErrorCode Backend::turn(int from, Scalar beta, Scalar *curvature)
{
  PetscFunctionBegin;
  PetscCall(applyTurn(from, beta, std::exchange(path_, {}), curvature));
  history_    = 1;
  trail_.kind = Trail::kNone;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature)
{
  Vec p = column(layout_.direction()), z = column(layout_.basis());

  PetscFunctionBegin;
  PetscCall(moveSolution(behind));
  if (from < 0) PetscCall(VecCopy(z, p));
  else if (from == 0) PetscCall(VecAYPX(p, beta, z));
  else PetscCall(VecWAXPY(p, beta, column(layout_.direction(from)), z));
  PetscCall(multiply(layout_.direction(), layout_.directionImage()));
  PetscCall(dot(layout_.direction(), layout_.directionImage(), curvature));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::step(Real alpha)
{
  path_           = {0, 0, 1, {{alpha}}};
  preconditioned_ = false;
  return applyStep(alpha);
}

PetscErrorCode Backend::applyStep(Real alpha)
{
  return VecAXPY(column(layout_.residual()), -alpha, column(layout_.directionImage()));
}

PetscErrorCode Backend::showSolution(int steps)
{
  Path part  = path_;
  part.steps = std::min(steps, path_.steps);
  path_.done = std::max(path_.done, part.steps);
  return moveSolution(part);
}

PetscErrorCode Backend::addPath(const Path &path, int first, Vec sum) const
{
  PetscFunctionBegin;
  for (int j = path.done; j < path.steps; ++j)
    PetscCall(VecAXPY(sum, path.length[j] * scaleOf(path.first + j), column(first + path.first + j)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::moveSolution(const Path &path)
{
  return addPath(path, layout_.direction(), system_->x());
}

PetscErrorCode Backend::copyResidual(Vec r)
{
  PetscFunctionBegin;
  PetscCall(VecCopy(column(layout_.residual()), r));
  PetscCall(addPath(path_, layout_.directionImage(), r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Backend::withDirection(const std::function<PetscErrorCode(Vec)> &use)
{
  PetscFunctionBegin;
  PetscCall(release());
  PetscCall(use(column(layout_.direction())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscLogDouble Backend::recurFlops(const Recurrence &step) const
{
  return (step.back == 0 ? 3.0 : 5.0) * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::productFlops(Shape shape) const
{
  return 2.0 * shape.size() * static_cast<PetscLogDouble>(rows_);
}

PetscLogDouble Backend::updateFlops(Shape shape) const
{
  return 2.0 * shape.width * (2 * shape.history + 2 + shape.width) * static_cast<PetscLogDouble>(rows_);
}

} // namespace sstepcg
