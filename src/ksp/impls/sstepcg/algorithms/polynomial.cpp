#include "polynomial.hpp"

#include "exec/host/matrix.hpp"

#include <numeric>

namespace sstepcg {
namespace {

class PolynomialSmoother final : public Smoother {
public:
  PolynomialSmoother(Mat A, Smoothing down, Smoothing up) : down_(std::move(down)), up_(std::move(up)), own_(A, coarsePlan()) {}

  std::string describe() const override { return "a polynomial over " + down_.inverse->describe(); }

  std::size_t bytes() const override
  {
    std::size_t sum = own_.bytes() + down_.inverse->bytes() + (up_.inverse ? up_.inverse->bytes() : 0);
    for (const auto &vector : work_) sum += vector.bytes();
    return sum;
  }

  // Sweeps have factors and vectors of their own, which cost each row as much as this many entries.
  Real effort(Real rowLength) const override
  {
    constexpr Real kRowCost = 3;
    return inWavefront() ? 1 : 1 + kRowCost / rowLength;
  }

  SeriesPlan plan(int) const override
  {
    const int depth = inWavefront() ? terms() + 1 : 1;
    return {depth, depth + 6, std::lcm(down_.inverse->plan(1).blockSize, upInverse().plan(1).blockSize)};
  }

  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override
  {
    return plan(1).blockSize > 1 ? Operator::reorder(A, ordering) : down_.inverse->reorder(A, ordering);
  }

  PetscErrorCode chooseOrder(Ordering &ordering, bool *loaded) override
  {
    Rows rows;

    PetscFunctionBegin;
    PetscCall(rows.open(own_.source()));
    PetscCall(whileFitting(loaded, [&] { return reorder(rows, ordering); }));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  void follow(const Operator &fresh) override
  {
    down_.polynomial = static_cast<const PolynomialSmoother &>(fresh).down_.polynomial;
    up_.polynomial   = static_cast<const PolynomialSmoother &>(fresh).up_.polynomial;
    down_.inverse->follow(*static_cast<const PolynomialSmoother &>(fresh).down_.inverse);
    upInverse().follow(static_cast<const PolynomialSmoother &>(fresh).upInverse());
  }

  PetscErrorCode descend(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    PetscFunctionBegin;
    if (!inWavefront()) PetscFunctionReturn(down_.inverse->smooth(down_.polynomial, {b, guess, x, r, {work(0), work(1), work(2)}, after}));
    Series series = smoothing(down_.polynomial, guess, x);
    if (r) series.stages[series.count++] = {x, nullptr, r, -1, {{1, b}}};
    series.last = after;
    if (!series.scaled)
      series.first = [this, x](Index begin, Index end) {
        kernels().combine(begin, end, {work(kScaled), nullptr, x, down_.polynomial.c[0]});
      };
    PetscCall(run(*down_.inverse, b, series));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode ascend(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then) override
  {
    const bool joined = then.matrix == &matrix_->copy();

    PetscFunctionBegin;
    if (!inWavefront()) {
      if (before) before(0, padded());
      PetscCall(upInverse().smooth(up_.polynomial, {b, guess, x, nullptr, {work(0), work(1), work(2)}, {}}));
      PetscFunctionReturn(then.run(kernels()));
    }
    Series series = smoothing(up_.polynomial, guess, x);
    series.first  = before;
    if (joined) {
      series.stages[series.count++] = then.product;
      series.last                   = then.after;
    }
    PetscCall(run(upInverse(), up_.inverse ? b : nullptr, series));
    if (!joined) PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after) override
  {
    return matrix_->residual(b, x, r, after);
  }

private:
  // The work vectors, as a wavefront uses them
  enum {
    kScaled, // w
    kChange, // u
    kHorner  // and those after it: partial sums
  };

  // A Galerkin product is symmetric only to the rounding of its long sums, and that is all that a preconditioner needs.
  SeriesPlan coarsePlan() const
  {
    constexpr Real kGalerkinRounding = 64;
    SeriesPlan     result            = PolynomialSmoother::plan(1);
    result.asymmetry *= kGalerkinRounding;
    return result;
  }

  bool      inWavefront() const { return down_.inverse->pointwise() && upInverse().pointwise(); }
  int       terms() const { return std::max(down_.polynomial.terms, up_.polynomial.terms); }
  Operator &upInverse() const { return up_.inverse ? *up_.inverse : *down_.inverse; }
  Scalar   *work(int index) const { return work_[index].data(); }

  PetscErrorCode load(bool *loaded) override
  {
    Space inner = space_;

    PetscFunctionBegin;
    matrix_ = space_.matrix && space_.matrix->source() == own_.source() ? space_.matrix : &own_;
    if (matrix_ == &own_) PetscCall(own_.load(space_, loaded));
    inner.smoothed = matrix_;
    inner.inPlace  = down_.polynomial.inPlace || up_.polynomial.inPlace;
    PetscCall(down_.inverse->load(inner, loaded));
    if (up_.inverse) PetscCall(up_.inverse->load(inner, loaded));
    *loaded = *loaded && fitsInMemory([&] {
      work_.resize(kHorner + (inWavefront() ? std::max(terms() - 2, 0) : 1));
      for (auto &vector : work_) vector.allocateZeros(padded());
    });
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
  Series smoothing(const Polynomial &polynomial, const Scalar *guess, Scalar *x) const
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
      Product   &stage = series.stages[series.count++];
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
        series.scaling->multiply(kernels(), begin, end, b, work(kScaled));
        if (first) first(begin, end);
      };
    return matrix_->copy().run(kernels(), series);
  }

  Smoothing                         down_, up_;
  MatrixOperator                    own_, *matrix_ = &own_;
  std::vector<AlignedArray<Scalar>> work_;
};

} // namespace

std::unique_ptr<Smoother> createPolynomialSmoother(Mat A, Smoothing down, Smoothing up)
{
  return std::make_unique<PolynomialSmoother>(A, std::move(down), std::move(up));
}

} // namespace sstepcg
