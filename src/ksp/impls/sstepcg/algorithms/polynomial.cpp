// Chebyshev and Richardson over any preconditioner M. If M is pointwise, a smoothing is a series of products, which the host runs as one
// wavefront and a device with one launch each. With B = inv(M) A, a polynomial of two terms makes these two series:
//   down:  w = inv(M) b;   x = c0 w + c1 (B - 1) w;   r = b - Ax;   the restriction
//   up:    x += P e;       u = w - B x;               x += c0 u + c1 (B - 1) u;   the caller's product
#include "algorithms.hpp"

#include <numeric>

namespace sstepcg {
namespace {

class PolynomialSmoother final : public Smoother {
public:
  PolynomialSmoother(Executor &executor, const describe::Level &level)
      : Smoother(executor), down_(level.polynomials[0]), up_(level.polynomials[1]),
        A_(level.original && executor.onDevice() ? *level.original : level.A)
  {
    for (const describe::Preconditioner &inverse : level.inverses) inverses_.push_back(createOperator(executor, inverse));
    SeriesPlan coarse = PolynomialSmoother::plan(1);
    coarse.asymmetry  = kGalerkinAsymmetry;
    own_              = executor.createMatrix(A_, coarse);
  }

  // Sweeps in place need native SOR.
  bool canRun() const { return own_ && !(down_.inPlace && downInverse().obstacle()) && !(up_.inPlace && upInverse().obstacle()); }

  std::string describe() const override { return "a polynomial over " + downInverse().describe(); }

  std::size_t bytes() const override
  {
    std::size_t sum = own_->bytes();
    for (const auto &inverse : inverses_) sum += inverse->bytes();
    for (const WorkVector &vector : work_) sum += vector.bytes();
    return sum;
  }

  // Sweeps have factors and vectors of their own, which cost each row as much as this many entries.
  Real effort(Real rowLength) const override
  {
    constexpr Real kRowCost = 3;
    return inSeries() ? 1 : 1 + kRowCost / rowLength;
  }

  SeriesPlan plan(int) const override
  {
    const int depth = inSeries() ? terms() + 1 : 1;
    return {depth, depth + 6, std::lcm(downInverse().plan(1).blockSize, upInverse().plan(1).blockSize), kAsymmetry,
            downInverse().plan(1).swept};
  }

  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override
  {
    return plan(1).blockSize > 1 ? Operator::reorder(A, ordering) : downInverse().reorder(A, ordering);
  }

  PetscErrorCode chooseOrder(Ordering &ordering, bool *loaded) override
  {
    Rows rows;

    PetscFunctionBegin;
    PetscCall(A_.open(Access::kWhole, rows));
    PetscCall(whileFitting(loaded, [&] { return reorder(rows, ordering); }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    if (!inSeries()) PetscFunctionReturn(smoothByApplications(downInverse(), down_, {b, guess, x, r, {work(0), work(1), work(2)}, after}));
    Series series = smoothing(down_, guess, x);
    if (r) series.stages[series.count++] = {x, nullptr, r, -1, {{1, b}}};
    series.last = after;
    if (!series.scaled)
      series.first = [this, x](Index begin, Index end) { executor_.combine(begin, end, {work(kScaled), nullptr, x, down_.c[0]}); };
    PetscCall(run(downInverse(), b, series));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode postSmooth(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    const bool joined = then.matrix == matrix_;

    PetscFunctionBegin;
    if (!inSeries()) {
      if (before) before(0, length());
      PetscCall(smoothByApplications(upInverse(), up_, {b, guess, x, nullptr, {work(0), work(1), work(2)}, {}}));
      PetscFunctionReturn(then.run());
    }
    Series series = smoothing(up_, guess, x);
    series.first  = before;
    if (joined) {
      series.stages[series.count++] = then.product;
      series.last                   = then.after;
    }
    PetscCall(run(upInverse(), inverses_.size() > 1 ? b : nullptr, series));
    if (!joined) PetscCall(then.run());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    return matrix_->residual(b, x, r, after);
  }

  Halo *residualHalo() const override { return inSeries() ? matrix_->halo() : nullptr; }
  bool  isLinear() const override { return !downInverse().communicates() && !upInverse().communicates(); }

  // The inverse is read from its results for unit vectors, of which each block of a pointwise one takes its own at the same time.
  PetscErrorCode linearise(bool up, LinearSmoothing &result) override
  {
    Operator                   &inverse    = up ? upInverse() : downInverse();
    const describe::Polynomial &polynomial = up ? up_ : down_;
    const Index                 rows = space_.rows, block = inverse.pointwise() ? inverse.pointwise()->size : rows;
    Scalar *const in = work(kScaled), *const out = work(kChange);
    auto &entries = result.inverses.emplace_back();

    PetscFunctionBegin;
    if (polynomial.undamped) result.repeats = polynomial.terms;
    else result.polynomial = polynomial;
    for (Index member = 0; member < block; ++member) {
      for (Index row = 0; row < rows; ++row) in[row] = row % block == member ? 1 : 0;
      PetscCall(inverse.apply(in, out, {}));
      for (Index row = 0; row < rows; ++row)
        if (out[row] != Scalar(0))
          entries.push_back({ordering().originalOf(row), ordering().originalOf(row - row % block + member), out[row]});
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // The work vectors, as a series uses them
  enum {
    kScaled, // w
    kChange, // u
    kHorner  // and those after it: partial sums
  };

  Operator &downInverse() const { return *inverses_.front(); }
  Operator &upInverse() const { return *inverses_.back(); }
  bool      inSeries() const { return downInverse().pointwise() && upInverse().pointwise(); }
  int       terms() const { return std::max(down_.terms, up_.terms); }
  Scalar   *work(int index) const { return work_[index].data(); }

  PetscErrorCode load(bool *loaded) override
  {
    Space inner = space_;

    PetscFunctionBegin;
    inner.single = space_.single && inSeries(); // sweeps may stand in for products, and would be rounded otherwise
    PetscCall(own_->shareOrLoad(inner, &matrix_, loaded));
    inner.single   = space_.single;
    inner.smoothed = matrix_;
    inner.inPlace  = down_.inPlace || up_.inPlace;
    for (const auto &inverse : inverses_) PetscCall(inverse->load(inner, loaded));
    *loaded = *loaded && fitsInMemory([&] {
      work_.resize(kHorner + (inSeries() ? std::max(terms() - 2, 0) : 1 + (terms() > 2)));
      for (WorkVector &vector : work_) executor_.allocate(vector, length());
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // For an M that is not pointwise: undamped steps one by one, or else Horner's rule. An M that has a shorter way on some ranks only
  // exchanges the same vectors as this does.
  PetscErrorCode smoothByApplications(Operator &inverse, const describe::Polynomial &polynomial, const SmoothingPass &pass)
  {
    Scalar *const w = pass.work[0], *const applied = pass.work[1], *const image = pass.work[2];
    const Scalar *sum   = w;
    Real          scale = polynomial.undamped ? 1 : polynomial.c[polynomial.terms - 1]; // of the sum
    bool          done  = false;

    PetscFunctionBegin;
    PetscCall(inverse.smooth(polynomial, pass, &done));
    if (done) PetscFunctionReturn(PETSC_SUCCESS);
    if (pass.guess) PetscCall(matrix_->residual(pass.b, pass.guess, image));
    PetscCall(inverse.apply(pass.guess ? image : pass.b, w, {}));
    if (polynomial.terms == 1 || polynomial.undamped) combine({w, nullptr, pass.x, scale, {{1, pass.guess}}});
    for (int k = polynomial.terms - 2; k >= 0; --k, scale = 1) {
      Scalar *const next = k && !polynomial.undamped ? work(kHorner + 1) : pass.x;
      PetscCall(polynomial.undamped ? matrix_->residual(pass.b, pass.x, image) : matrix_->multiply({sum, image}, {}));
      PetscCall(inverse.apply(image, applied, {}));
      if (polynomial.undamped) combine({applied, nullptr, pass.x, 1, {{1, pass.x}}});
      else
        combine({applied, nullptr, next, scale, {{-scale * polynomial.centre, sum}, {polynomial.c[k], w}, {1, k ? nullptr : pass.guess}}});
      sum = next;
    }
    if (pass.r) PetscCall(matrix_->residual(pass.b, pass.x, pass.r, pass.after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Each stage is a step. From a guess of zero, the first step gives w.
  Series undampedSteps(int steps, const Scalar *guess, Scalar *x) const
  {
    const Scalar *from = guess ? guess : work(kScaled);
    Series        series;

    for (int left = guess ? steps : steps - 1; left > 0; --left) {
      Scalar *const to              = left > 1 ? work(kChange + left - 2) : x;
      series.stages[series.count++] = {from, nullptr, to, -1, {{1, work(kScaled)}, {1, from}}};
      from                          = to;
    }
    series.scaled = series.count;
    return series;
  }

  // Horner's rule. From a guess of zero, w stands for u.
  Series smoothing(const describe::Polynomial &polynomial, const Scalar *guess, Scalar *x) const
  {
    if (polynomial.undamped) return undampedSteps(polynomial.terms, guess, x);
    const Scalar *const w    = work(kScaled);
    const int           last = polynomial.terms - 1;
    Series              series;

    if (guess && !last) series.stages[series.count++] = {guess, nullptr, x, -polynomial.c[0], {{polynomial.c[0], w}, {1, guess}}};
    else if (guess) series.stages[series.count++] = {guess, nullptr, work(kChange), -1, {{1, w}}};
    const Scalar *const u = guess ? work(kChange) : w, *sum = u;
    for (int k = last - 1; k >= 0; --k) {
      const bool first = sum == u;
      const Real scale = first ? polynomial.c[last] : 1, shift = -scale * polynomial.centre;
      FusedSpmv &stage = series.stages[series.count++];
      stage            = {sum,
                          nullptr,
                          k ? work(kHorner + k - 1) : x,
                          scale,
                          {{polynomial.c[k] + (first ? shift : 0), u}, {shift, first ? nullptr : sum}, {1, k ? nullptr : guess}}};
      sum              = stage.next;
    }
    series.scaled = series.count;
    return series;
  }

  // With a b, first w = inv(M) b
  PetscErrorCode run(const Operator &inverse, const Scalar *b, Series &series)
  {
    const RowVisitor first = series.first;

    series.scaling = inverse.pointwise();
    if (b)
      series.first = [&](Index begin, Index end) {
        series.scaling->multiply(begin, end, b, work(kScaled));
        if (first) first(begin, end);
      };
    return matrix_->run(series);
  }

  const describe::Polynomial            &down_, &up_;
  const describe::Matrix                &A_;
  std::vector<std::unique_ptr<Operator>> inverses_; // one for both ways, or one for each
  std::unique_ptr<ParallelMatrix>        own_;
  ParallelMatrix                        *matrix_ = nullptr;
  std::vector<WorkVector>                work_;
};

} // namespace

// A device gains only around a diagonal. Unlike the solvers of subdomains, that is also of one kind on all ranks.
std::unique_ptr<Smoother> createPolynomialSmoother(Executor &executor, const describe::Level &level)
{
  for (const describe::Preconditioner &inverse : level.inverses)
    if (executor.onDevice() && !std::holds_alternative<describe::Diagonal>(inverse.kind)) return nullptr;
  auto smoother = std::make_unique<PolynomialSmoother>(executor, level);
  return smoother->canRun() ? std::move(smoother) : nullptr;
}

} // namespace sstepcg
