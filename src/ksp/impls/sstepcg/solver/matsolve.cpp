// KSPMatSolve(): sorts the columns into batches, and leaves in the KSP what PETSc's loop over KSPSolve() would.
#include "batch.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// Beside its back end's, each solve of a batch has about so many vectors: its b, its x, and its share of the operators' work vectors.
constexpr int kOtherVectors = 8, kCycleVectors = 16;

// A pointwise preconditioner and a matrix with no more entries a row than this are less to read than the copies that interleave the
// vectors. On that many rows of the host, messages and reductions do not make up for that.
constexpr Real kLightRow = 10, kManyRows = 50000;

PetscErrorCode gainsByBatches(KSP ksp, Vec model, bool *gains)
{
  Mat      A;
  MatInfo  info;
  PetscInt rows;
  int      pointwise;

  PetscFunctionBegin;
  *gains = true;
  PetscCall(PCGetOperators(ksp->pc, &A, nullptr));
  PetscCall(VecGetLocalSize(model, &rows));
  PetscCall(pointwiseBlockSize(ksp->pc, &pointwise));
  if (!pointwise || rows < kManyRows || !worksOnHost(model) || !hasType(A, MATSEQAIJ, MATMPIAIJ)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetInfo(A, MAT_LOCAL, &info));
  *gains = info.nz_used > kLightRow * static_cast<Real>(rows);
  PetscFunctionReturn(PETSC_SUCCESS);
}

class MatSolve {
public:
  MatSolve(KSP ksp, Mat B, Mat X)
      : ksp_(ksp), context_(context(ksp)), B_(B), X_(X), reducer_(ksp, PetscObjectComm(object(B)), counts_, context_.settings.checkRanks)
  {
  }

  PetscErrorCode run();

private:
  // What one rank knows before the solves, and then the sums over all
  struct Survey {
    Real loops                  = 0; // the columns must go through KSPSolve()
    Real lacksMatMatMult        = 0;
    Real gains                  = 0;  // by batches
    Real isNew                  = 0;  // they do not continue those of the call before
    Real lacksRoom[kMaxBreadth] = {}; // for a batch of one more than the index
  };

  struct Column {
    Real        load, guess; // the 1-norms
    SolveFields fields{};
  };

  // Whether a failure is an error depends on how deep this solver lies in others, which only PETSc knows. So KSPSolve() repeats the column.
  bool raises(const Column &column) const { return ksp_->errorifnotconverged && column.fields.reason < 0 && !kMatSolveRaisesErrors; }

  PetscErrorCode survey();
  PetscErrorCode findRoom(Vec model, PetscInt count, Survey &found);
  PetscErrorCode loop(PetscInt first, PetscInt end);
  PetscErrorCode solveAll();
  PetscErrorCode endAtOnce(Column &column, bool *ended);
  PetscErrorCode copyColumn(PetscInt index, std::size_t seat, bool withX);
  PetscErrorCode solveBatch(const std::vector<PetscInt> &indices, Index later);
  PetscErrorCode showOutcomes();
  PetscErrorCode removeNullSpace(const std::vector<SolveFields *> &solves);
  PetscErrorCode report();

  const KSP           ksp_;
  Context            &context_;
  const Mat           B_, X_;
  Counts              counts_{};
  Reducer             reducer_;
  Agreed<Survey>      survey_;
  std::vector<Column> columns_;
  PetscTogether       petsc_;
  Real                solveBytes_ = 0; // for each of a batch
};

// Native operators that are still to be built get half of the cap.
PetscErrorCode MatSolve::findRoom(Vec model, PetscInt count, Survey &found)
{
  const Settings &settings = context_.settings;
  const auto      held     = static_cast<Real>(context_.selector.bytes());
  const Real      cap      = settings.maxMemory < 0 ? PETSC_MAX_REAL : settings.maxMemory * (1 << 20);
  PetscInt        rows;
  Index           free = 2 * kTriflingBytes;
  bool            multilevel, gains;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(model, &rows));
  PetscCall(isMultilevel(ksp_->pc, &multilevel));
  const int  vectors = Layout{settings.s}.size() + kOtherVectors + (multilevel ? kCycleVectors : 0);
  const auto each    = static_cast<Real>(sizeof(Scalar) * rows * vectors);
  const Real kept    = each * static_cast<Real>(context_.others.size()),
             wanted  = each * static_cast<Real>(std::min<PetscInt>(count, kMaxBreadth) - 1);
  if (wanted - kept > static_cast<Real>(kTriflingBytes)) PetscCall(Backend::freeMemory(model, &free));
  const Real room = std::min(held > 0 ? cap - held : cap / 2, static_cast<Real>(free) / 2 + kept);
  for (int others = 1; others < kMaxBreadth; ++others) found.lacksRoom[others] = vote(others * each > room);
  solveBytes_ = each;
  PetscCall(gainsByBatches(ksp_, model, &gains));
  found.gains = vote(gains);
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With -ksp_matsolve_batch_size, PETSc calls once for each part of X, and tells nothing but where that part lies.
PetscErrorCode MatSolve::survey()
{
  Survey              found;
  std::vector<Scalar> norms;
  PetscInt            count, stride, most;
  Mat                 A;
  bool                loops, multiplies;

  PetscFunctionBegin;
  PetscCall(MatGetSize(B_, nullptr, &count));
  PetscCall(MatDenseGetLDA(X_, &stride));
  PetscCall(KSPGetMatSolveBatchSize(ksp_, &most));
  PetscCall(PCGetOperators(ksp_->pc, &A, nullptr));
  PetscCall(PetscTogether::multipliesBlocks(A, X_, &multiplies));
  PetscCall(prepareColumns(ksp_, &loops));
  found.lacksMatMatMult = vote(!multiplies);
  found.loops           = vote(loops || context_.gramViewer || context_.settings.hasRegion() || context_.settings.autoS);
  found.isNew           = vote(most < 1 || !context_.columns.failure);
  norms.resize(2 * static_cast<std::size_t>(count));
  for (Index j = 0; j < count; ++j)
    PetscCall(withColumn(B_, X_, static_cast<PetscInt>(j), [&](Vec b, Vec x) -> PetscErrorCode {
      const Scalar *place;

      PetscFunctionBegin;
      PetscCall(localOneNorm(b, &norms[2 * j]));
      if (!ksp_->guess_zero) PetscCall(localOneNorm(x, &norms[2 * j + 1]));
      if (j) PetscFunctionReturn(PETSC_SUCCESS);
      PetscCall(findRoom(x, count, found));
      PetscCall(VecGetArrayReadAndMemType(x, &place, nullptr));
      const auto first = reinterpret_cast<std::uintptr_t>(place);
      found.isNew += vote(std::exchange(context_.columns.next, count == most ? first + sizeof(Scalar) * stride * count : 0) != first);
      PetscCall(VecRestoreArrayReadAndMemType(x, &place));
      PetscFunctionReturn(PETSC_SUCCESS);
    }));
  PetscCall(reducer_.sum(norms.data(), static_cast<int>(norms.size()), found, survey_));
  petsc_.usesMatMatMult = survey_->lacksMatMatMult == 0;
  for (Index j = 0; j < count; ++j) columns_.push_back({PetscRealPart(norms[2 * j]), PetscRealPart(norms[2 * j + 1])});
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatSolve::loop(PetscInt first, PetscInt end)
{
  return solveColumns(ksp_, B_, X_, first, end, [this](PetscInt j) { columns_[j].fields = SolveFields::of(ksp_); });
}

// A column of zeros with no guess is solved already, if the test agrees.
PetscErrorCode MatSolve::endAtOnce(Column &column, bool *ended)
{
  const SolveFields::Lent lent(column.fields, ksp_);

  PetscFunctionBegin;
  if (column.load == 0 && ksp_->guess_zero) PetscCall(ksp_->converged(ksp_, 0, 0, &ksp_->reason, ksp_->cnvP));
  *ended = ksp_->reason != KSP_CONVERGED_ITERATING;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// As KSPSolve() does from its b, but in one reduction for all: first the constant, and then the other vectors.
PetscErrorCode MatSolve::removeNullSpace(const std::vector<SolveFields *> &solves)
{
  MatNullSpace space;
  PetscBool    hasConstant;
  PetscInt     count, rows;
  const Vec   *vectors;
  OwnedVec     constant;

  PetscFunctionBegin;
  PetscCall(getLoadNullSpace(ksp_, &space));
  if (!space) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatNullSpaceGetVecs(space, &hasConstant, &count, &vectors));
  if (hasRemoveFunction(space) || (count && !sameKind(vectors[0], solves[0]->b))) {
    for (const SolveFields *solve : solves) PetscCall(MatNullSpaceRemove(space, solve->b));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  const auto project = [&](PetscInt size, const Vec *onto, Real square) -> PetscErrorCode {
    std::vector<Scalar> parts(solves.size() * size);

    PetscFunctionBegin;
    for (std::size_t k = 0; k < solves.size(); ++k) PetscCall(localDots(solves[k]->b, static_cast<int>(size), onto, &parts[k * size]));
    PetscCall(reducer_.sum(parts.data(), static_cast<int>(parts.size())));
    for (Scalar &part : parts) part /= -square;
    for (std::size_t k = 0; k < solves.size(); ++k) PetscCall(VecMAXPY(solves[k]->b, size, &parts[k * size], const_cast<Vec *>(onto)));
    PetscFunctionReturn(PETSC_SUCCESS);
  };
  PetscCall(VecGetSize(solves[0]->b, &rows));
  if (hasConstant && rows) {
    PetscCall(VecDuplicate(solves[0]->b, constant.put()));
    PetscCall(VecSet(constant, 1.0));
    PetscCall(project(1, constant.address(), static_cast<Real>(rows)));
  }
  if (count) PetscCall(project(count, vectors, 1));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc lends one column at a time, so the solves work on copies.
PetscErrorCode MatSolve::copyColumn(PetscInt index, std::size_t seat, bool withX)
{
  std::vector<OwnedVec> &copies = context_.columns.copies;

  copies.resize(std::max(copies.size(), 2 * (seat + 1)));
  return withColumn(B_, X_, index, [&](Vec b, Vec x) -> PetscErrorCode {
    OwnedVec &ownB = copies[2 * seat], &ownX = copies[2 * seat + 1];

    PetscFunctionBegin;
    for (OwnedVec *copy : {&ownB, &ownX})
      if (!*copy || !sameKind(*copy, x)) PetscCall(VecDuplicate(x, copy->put()));
    PetscCall(VecCopy(b, ownB));
    PetscCall(withX ? VecCopy(x, ownX) : VecSet(ownX, 0.0));
    columns_[index].fields.b = ownB;
    columns_[index].fields.x = ownX;
    PetscFunctionReturn(PETSC_SUCCESS);
  });
}

// The KSP remembers the last column, as it would after a loop.
PetscErrorCode MatSolve::solveBatch(const std::vector<PetscInt> &indices, Index later)
{
  std::vector<SolveFields *> solves;

  PetscFunctionBegin;
  for (auto index = indices.rbegin(); index != indices.rend(); ++index) {
    SolveFields &fields = columns_[*index].fields;
    PetscCall(copyColumn(*index, solves.size(), !fields.guessZero));
    solves.push_back(&fields);
  }
  PetscCall(removeNullSpace(solves));

  Batch batch(ksp_, petsc_, later, solveBytes_);
  PetscCall(context_.summary.time(ksp_, [&] { return batch.solve(solves); }));
  for (std::size_t k = 0; k < solves.size(); ++k) {
    const PetscInt index  = indices.rbegin()[static_cast<Index>(k)];
    const Counts  &counts = batch.record(k).counts;
    std::transform(counts.begin(), counts.end(), counts_.begin(), counts_.begin(), std::plus<>());
    {
      const SolveFields::Lent lent(*solves[k], ksp_);
      PetscCall(context_.summary.add(ksp_, batch.record(k)));
    }
    if (!raises(columns_[index])) PetscCall(withColumn(B_, X_, index, [&](Vec, Vec x) { return VecCopy(solves[k]->x, x); }));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// A column whose square is not finite comes last, and alone: it may leave PETSc's preconditioner marked as failed.
PetscErrorCode MatSolve::solveAll()
{
  const Real *const lacksRoom = survey_->lacksRoom;
  const Index       most =
      survey_->gains == 0 ? 1 : std::find_if(lacksRoom, lacksRoom + kMaxBreadth, [](Real ranks) { return ranks > 0; }) - lacksRoom;
  std::vector<PetscInt> sound, unsound;

  PetscFunctionBegin;
  if (context_.settings.reproducible) context_.forget();
  while (static_cast<Index>(context_.others.size()) >= most) context_.others.pop_back();
  for (PetscInt j = 0; j < static_cast<PetscInt>(columns_.size()); ++j) {
    Column &column          = columns_[j];
    column.fields.guessZero = column.guess == 0 ? PETSC_TRUE : PETSC_FALSE;
    bool ended              = false;
    PetscCall(endAtOnce(column, &ended));
    if (!ended) (PetscIsInfOrNanReal(PetscSqr(column.load + column.guess)) ? unsound : sound).push_back(j);
  }
  for (auto first = sound.begin(), last = first; first != sound.end(); first = last) {
    last += std::min(most, sound.end() - first);
    PetscCall(solveBatch({first, last}, sound.end() - last));
  }
  for (const PetscInt j : unsound) PetscCall(solveBatch({j}, 0));
  counts_[KSP_SSTEPCG_COUNT_FINAL_S] = context_.record.counts[KSP_SSTEPCG_COUNT_FINAL_S];
  context_.record.counts             = counts_;
  PetscCall(showOutcomes());
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc prints one more reason for the whole call. That serves as the last column's, unless an earlier one has failed.
PetscErrorCode MatSolve::showOutcomes()
{
  const auto last   = static_cast<PetscInt>(columns_.size()) - 1;
  bool       failed = survey_->isNew == 0 && context_.columns.failure;

  PetscFunctionBegin;
  for (PetscInt j = 0; j <= last; ++j) {
    Column &column = columns_[j];
    if (raises(column)) PetscCall(loop(j, j + 1));
    else {
      const SolveFields::Lent lent(column.fields, ksp_);
      ksp_->totalits += ksp_->its;
      if (j < last || failed) PetscCall(KSPConvergedReasonViewFromOptions(ksp_));
    }
    failed = failed || column.fields.reason < 0;
  }
  PetscCall(copyColumn(last, 0, true));
  PetscCall(leaveVectors(ksp_, context_.columns.copies[0], context_.columns.copies[1]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The steps and the norm are the last column's. So is the reason, unless a column has failed: a loop would hide that.
PetscErrorCode MatSolve::report()
{
  KSPConvergedReason &failure = context_.columns.failure;
  const SolveFields  &last    = columns_.back().fields;

  if (survey_->isNew > 0) failure = KSP_CONVERGED_ITERATING;
  for (const Column &column : columns_)
    if (!failure && column.fields.reason < 0) failure = column.fields.reason;
  ksp_->its    = last.its;
  ksp_->rnorm  = last.rnorm;
  ksp_->rnorm0 = last.rnorm0;
  ksp_->reason = failure ? failure : last.reason;
  return PETSC_SUCCESS;
}

PetscErrorCode MatSolve::run()
{
  PetscFunctionBegin;
  PetscCall(survey());
  if (columns_.empty()) ksp_->reason = KSP_CONVERGED_ITS;
  if (columns_.empty()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(survey_->loops > 0 ? loop(0, static_cast<PetscInt>(columns_.size())) : solveAll());
  PetscCall(report());
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

PetscErrorCode KSPMatSolve_SStepCG(KSP ksp, Mat B, Mat X)
{
  return guarded([&] { return MatSolve(ksp, B, X).run(); });
}

} // namespace sstepcg
