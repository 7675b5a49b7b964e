#include "level.hpp"

namespace sstepcg {
namespace {

// The number of terms in a smoother's polynomial, or 0 if it is no polynomial in inv(M) A that we can apply
PetscErrorCode countTerms(KSP smoother, Mat A, int *terms)
{
  const bool polynomial = hasType(smoother, KSPCHEBYSHEV, KSPRICHARDSON);
  PetscInt   blockSize;
  Mat        own;

  PetscFunctionBegin;

  PetscCall(Pointwise::blockSizeOf(smoother->pc, &blockSize));
  PetscCall(KSPGetOperators(smoother, &own, nullptr));
  const bool fixed = smoother->normtype == KSP_NORM_NONE || smoother->converged == KSPConvergedSkip;
  *terms           = polynomial && blockSize && own == A && fixed && smoother->max_it <= kMaxS ? static_cast<int>(smoother->max_it) : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

// The finest level's order is given. The others choose one that makes their slices even, and their wavefronts narrow.
PetscErrorCode Level::copyMatrix(const Source &source, bool finest)
{
  Rows     matrix;
  PetscInt blockSize;

  PetscFunctionBegin;
  if (finest && source.A == site_->system->A) {
    matrix_ = &site_->matrix;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(matrix.open(source.A));
  PetscCall(Pointwise::blockSizeOf(source.smoothd->pc, &blockSize));
  if (!finest && !SlicedMatrix::mostlyDiagonal(matrix.local)) (void)fitsInMemory([&] { ownOrdering_ = bandOrdering(matrix, blockSize); });
  PetscCall(own_.setUp(matrix, *ordering_, *ordering_, site_->cacheBytes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Level::setUp(Site &site, const Source &source, const Level *coarser, bool finest)
{
  PetscInt     rows, size;
  Rows::Format format = Rows::Format::kUnknown;

  PetscFunctionBegin;
  site_ = &site;

  if (finest) ordering_ = &site.ordering;
  PetscCall(vectors_.create(source));
  PetscCall(VecGetLocalSize(vectors_.x, &rows));
  PetscCall(VecGetSize(vectors_.x, &size));
  rows_ = rows;

  if (coarser) {
    PetscCall(Rows::formatOf(source.A, &format));
    PetscCall(countTerms(source.smoothd, source.A, &down_.terms));
    PetscCall(countTerms(source.smoothu, source.A, &up_.terms));
  }
  served_       = format != Rows::Format::kUnknown && source.residual == PCMGResidualDefault && down_.terms && up_.terms;
  twoSmoothers_ = source.smoothu != source.smoothd;
  complete_     = true;
  if (served_) PetscCall(copyMatrix(source, finest));
  if (served_) PetscCall(pointwise_.load(source.smoothd->pc, *ordering_, vectors_.b, vectors_.x, &complete_));
  if (coarser) PetscCall(transfer_.setUp(source, size, *ordering_, *coarser->ordering_));

  complete_ = complete_ && transfer_.complete() && (!served_ || matrix_->complete()) && fitsInMemory([&] {
                // A fit needs its basis, its targets, and room to multiply them.
                work_.resize(served_ ? std::max({down_.terms, up_.terms, 2}) + 2 + twoSmoothers_ : kChange);
                for (auto &vector : work_) vector.allocateZeros(roundUpToSlices(rows));
                if (!finest) b_.allocateZeros(roundUpToSlices(rows));
                if (!finest) x_.allocateZeros(roundUpToSlices(rows));
              });
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc's smoother removes a null space at every step, and ours leaves it to the end of the cycle. So they are
// then compared after one more product, which annihilates it.
PetscErrorCode Level::startFits(const Source &source, std::vector<Fit> &fits)
{
  const int             terms = std::max(down_.terms, up_.terms), targets = 1 + twoSmoothers_;
  MatNullSpace          nullSpace, leftNullSpace;
  Small<const Scalar *> basis{};

  PetscFunctionBegin;
  if (!served_) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(MatGetNullSpace(source.A, &nullSpace));
  Scalar *const spare    = work(terms + targets);
  const auto    multiply = [&](const Scalar *in, Scalar *out, Real shift) {
    return run({{{in, nullptr, out, 1, {{-shift, in}}}}, 1, 1}, {}, {});
  };

  PetscCall(fillWithNoise(vectors_.b, 2));
  PetscCall(MatGetTransposeNullSpace(source.A, &leftNullSpace));
  if (leftNullSpace) PetscCall(MatNullSpaceRemove(leftNullSpace, vectors_.b)); // as KSPSolve() would
  PetscCall(ordering_->read(vectors_.b, work(terms)));
  pointwise_.apply(*site_->kernels, 0, roundUpToSlices(rows_), {work(terms), nullptr, nullSpace ? spare : work(0)});
  if (nullSpace) PetscCall(multiply(spare, work(0), 0));
  for (int k = 0; k < terms; ++k) {
    if (k) PetscCall(multiply(work(k - 1), work(k), Polynomial::kCentre));
    basis[k] = work(k);
  }
  for (int k = 0; k < targets; ++k) {
    PetscCall(VecSet(vectors_.x, 0.0));
    PetscCall(site_->system->traps.lend([&] { return KSPSolve(k ? source.smoothu : source.smoothd, vectors_.b, vectors_.x); }));
    PetscCall(ordering_->read(vectors_.x, nullSpace ? spare : work(terms + k)));
    if (nullSpace) PetscCall(multiply(spare, work(terms + k), 0));
    fits.emplace_back(rows_, k ? up_.terms : down_.terms, basis, work(terms + k));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

void Level::finishFits(const Fit *&next)
{
  if (!served_) return;
  const Fit &down = *next++, &up = twoSmoothers_ ? *next++ : down;
  down_   = down.polynomial();
  up_     = up.polynomial();
  served_ = down.exact() && up.exact();
  if (served_ && transfer_.copied()) {
    vectors_.b.reset();
    vectors_.r.reset();
  }
}

// Horner's rule. From a guess of zero, w stands for u.
Level::Program Level::smoothing(const Polynomial &polynomial, const Scalar *guess, Scalar *x) const
{
  const Scalar *const w    = work(kScaled);
  const int           last = polynomial.terms - 1;
  Program             program;

  if (guess && !last) program.stages[program.count++] = {guess, nullptr, x, -polynomial.c[0], {{polynomial.c[0], w}, {1, guess}}};
  else if (guess) program.stages[program.count++] = {guess, nullptr, work(kChange), -1, {{1, w}}};
  const Scalar *const u = guess ? work(kChange) : w, *sum = u;
  for (int k = last - 1; k >= 0; --k) {
    const bool first = sum == u;
    const Real scale = first ? polynomial.c[last] : 1, shift = -scale * Polynomial::kCentre;
    Product   &stage = program.stages[program.count++];
    stage            = {sum,
                        nullptr,
                        k ? work(kHorner + k - 1) : x,
                        scale,
                        {{polynomial.c[k] + (first ? shift : 0), u}, {shift, first ? nullptr : sum}, {1, k ? nullptr : guess}}};
    sum              = stage.next;
  }
  program.scaled = program.count;
  return program;
}

// `first` is stage 0, and `last` follows the last stage.
PetscErrorCode Level::run(const Program &program, const RowVisitor &first, const RowVisitor &last)
{
  const SparseKernels &kernels = *site_->kernels;
  const int            depth   = std::max(down_.terms, up_.terms) + 1;

  return matrix_->sweep(
      {depth, depth + 6, pointwise_.granule(), site_->cacheBytes}, program.count,
      [&](int stage) { return program.stages[stage - 1].input; },
      [&](const Task &task) {
        if (task.stage > program.scaled) matrix_->run(kernels, task, program.stages[task.stage - 1]);
        else if (task.stage) pointwise_.applyAfter(kernels, *matrix_, task, program.stages[task.stage - 1]);
        else if (first) first(task.begin, task.end);
        if (last && task.stage == program.count) last(task.begin, task.end);
      });
}

PetscErrorCode Level::smoothWithPetsc(KSP smoother, const Scalar *b, const Scalar *guess, Scalar *x)
{
  PetscFunctionBegin;
  PetscCall(ordering_->write(b, vectors_.b));
  PetscCall(guess ? ordering_->write(guess, vectors_.x) : VecSet(vectors_.x, 0.0));
  PetscCall(site_->system->traps.lend([&] { return KSPSolve(smoother, vectors_.b, vectors_.x); }));
  PetscCall(KSPCheckSolve(smoother, site_->pc(), vectors_.x));
  PetscCall(ordering_->read(vectors_.x, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// In newer releases KSPPREONLY adds a reduction to its PCApply(), to tell all ranks of a failure. Here that shows in the next norm.
PetscErrorCode Level::solve(const Source &source, const Scalar *b, const Scalar *guess, Scalar *x)
{
  KSP          solver = source.smoothd;
  MatNullSpace right, left;
  Mat          A;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(solver, &A, nullptr));
  PetscCall(MatGetNullSpace(A, &right));
  PetscCall(MatGetTransposeNullSpace(A, &left));
  if (guess || right || left || !hasType(solver, KSPPREONLY)) PetscFunctionReturn(smoothWithPetsc(solver, b, guess, x));
  PetscCall(ordering_->write(b, vectors_.b));
  PetscCall(site_->system->traps.lend([&] { return PCApply(solver->pc, vectors_.b, vectors_.x); }));
  PetscCall(ordering_->read(vectors_.x, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Level::descend(const Source &source, const Scalar *b, const Scalar *guess, Level &coarser)
{
  const SparseKernels &kernels = *site_->kernels;
  Scalar *const x = work(kSmoothed), *const r = work(kResidual);
  TallMatrix *const tall = transfer_.tallRestriction();
  RowVisitor        toCoarse;

  PetscFunctionBegin;
  if (tall) {
    tall->startTransposed(coarser.b());
    toCoarse = [tall, r, sum = coarser.b()](Index begin, Index end) { tall->addTransposed(begin, end, r, sum); };
  }
  if (served_) {
    Program program                 = smoothing(down_, guess, x);
    program.stages[program.count++] = {x, nullptr, r, -1, {{1, b}}};
    PetscCall(run(
        program,
        [&](Index begin, Index end) {
          pointwise_.apply(kernels, begin, end, {b, nullptr, work(kScaled)});
          if (!program.scaled) kernels.combine(begin, end, {work(kScaled), nullptr, x, down_.c[0]});
        },
        toCoarse));
  } else {
    PetscCall(smoothWithPetsc(source.smoothd, b, guess, x));
    PetscCall(source.residual(source.A, vectors_.b, vectors_.x, vectors_.r));
    PetscCall(ordering_->read(vectors_.r, r));
    if (toCoarse) toCoarse(0, roundUpToSlices(rows_));
  }

  if (tall) PetscCall(tall->endTransposed(coarser.b()));
  else if (transfer_.copied()) PetscCall(transfer_.wideRestriction().multiply(kernels, {r, coarser.b()}));
  else {
    PetscCall(ordering_->write(r, vectors_.r));
    PetscCall(MatRestrict(source.restrct, vectors_.r, coarser.vectors_.x));
    PetscCall(coarser.ordering_->read(coarser.vectors_.x, coarser.b()));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Level::ascend(const Source &source, const Scalar *b, Level &coarser, Scalar *x, const Product *then, const RowVisitor &after)
{
  const SparseKernels &kernels  = *site_->kernels;
  Scalar *const        smoothed = work(kSmoothed);

  const bool joined = then && served_ && matrix_ == &site_->matrix;
  RowVisitor interpolate;

  PetscFunctionBegin;
  if (transfer_.copied()) {
    PetscCall(transfer_.interpolation().startProduct(coarser.x()));
    interpolate = [&](Index begin, Index end) { transfer_.interpolation().addProduct(begin, end, coarser.x(), smoothed); };
  } else {
    PetscCall(coarser.ordering_->write(coarser.x(), coarser.vectors_.x));
    PetscCall(ordering_->write(smoothed, vectors_.x));
    PetscCall(MatInterpolateAdd(source.interpolate, coarser.vectors_.x, vectors_.x, vectors_.x));
    PetscCall(ordering_->read(vectors_.x, smoothed));
  }

  if (served_) {
    Program program = smoothing(up_, smoothed, x);
    if (joined) program.stages[program.count++] = *then;
    PetscCall(run(program, interpolate, joined ? after : RowVisitor{}));
  } else {
    if (interpolate) interpolate(0, roundUpToSlices(rows_));
    PetscCall(smoothWithPetsc(source.smoothu, b, smoothed, x));
  }
  if (then && !joined) PetscCall(site_->matrix.multiply(kernels, *then, after));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t Level::bytes() const
{
  return own_.bytes() + pointwise_.bytes() + transfer_.bytes() + b_.bytes() + x_.bytes() + work_.size() * work_[0].bytes();
}

} // namespace sstepcg
