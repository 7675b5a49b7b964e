// Symmetric SOR on this rank's own columns, by points or by blocks.
#include "matrix.hpp"
#include "sweeps.hpp"

namespace sstepcg {
namespace {

class Sor final : public Sweeps {
public:
  using Sweeps::Sweeps;

  std::string describe() const override { return "sweeps of symmetric SOR" + format(); }
  std::size_t bytes() const override { return Sweeps::bytes() + 3 * divisors_.bytes(); }

  // Horner's rule by Eisenstat's trick, which needs no product with this rank's own columns. With F = D / omega and G for the other columns,
  //   A = (F + L) + (F + U) - (2 - omega) F + G,   and (F + U) sum = (2 - omega) y for the y that the backward sweep to `sum` began from.
  PetscErrorCode smooth(const describe::Polynomial &polynomial, const SmoothingPass &pass, bool *done) override
  {
    Scalar *const sum = pass.work[0], *const t = pass.work[1], *const swept = pass.work[2], *y = first_.data();
    Real scale = polynomial.c[polynomial.terms - 1]; // of sum and y

    PetscFunctionBegin;
    *done = polynomial.inPlace || divisors_.bytes();
    if (polynomial.inPlace) PetscFunctionReturn(sweepInPlace(polynomial.terms, pass));
    if (!*done) PetscFunctionReturn(PETSC_SUCCESS);
    if (pass.guess) PetscCall(halves() ? subtractUpper(pass, t) : space_.smoothed->residual(pass.b, pass.guess, t));
    PetscCall(logged([&] {
      direct()->forward(kernels(), pass.guess ? t : pass.b, y);
      if (pass.guess && halves()) combine({pass.guess, nullptr, y, -1, {{1, y}}, divisors_.data()});
      direct()->backward(kernels(), y, sum);
    }));
    for (int k = polynomial.terms - 2; k >= 0; --k, scale = 1, y = later_.data()) {
      PetscCall(subtractOutside(sum, t, [&] { combine({sum, nullptr, t, 2 - omega_, {{omega_ - 2, y}}, divisors_.data()}); }));
      PetscCall(logged([&] {
        direct()->forward(kernels(), t, swept);
        combine({sum,
                 nullptr,
                 later_.data(),
                 scale,
                 {{-scale, swept}, {-scale * polynomial.centre, y}, {polynomial.c[k], first_.data()}},
                 divisors_.data()});
        direct()->backward(kernels(), later_.data(), sum);
      }));
    }
    combine({sum, nullptr, pass.x, scale, {{1, pass.guess}}});
    if (pass.r)
      PetscCall(halves() && !pass.guess ? subtractLower(pass, {(omega_ - 2) * scale, y})
                                        : space_.smoothed->residual(pass.b, pass.x, pass.r, pass.after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // A triangle is half of the matrix, unless the copy of that is too. By rows, it is still half of the work.
  bool multiplies() const override { return admitsTrick() && (space_.inPlace || !smoothed().halved()); }
  bool halves() const { return direct()->inRows() || (!smoothed().halved() && !direct()->blockSize()); }

  // The trick is for sweeps by points, on the very matrix that they smooth.
  bool        admitsTrick() const { return !byBlocks_ && space_.smoothed && space_.smoothed->source() == source_.relaxed; }
  HostMatrix &smoothed() const { return static_cast<HostMatrix &>(*space_.smoothed); }

  PetscErrorCode subtractOutside(const Scalar *in, Scalar *sum, const std::function<void()> &meanwhile) const
  {
    return smoothed().subtractOutside(in, sum, meanwhile);
  }

  // Each sweep replaces x. With v = ((1 - omega) F - U) x, which after a sweep is (2 - omega) (F x - y),
  //   (F + L) x' = b - G x + v,   y = F x' - v / (2 - omega),   (F + U) x" = (2 - omega) y.
  PetscErrorCode sweepInPlace(int sweeps, const SmoothingPass &pass)
  {
    Scalar *const v = pass.work[0], *const t = pass.work[1], *const y = first_.data();
    const bool    native = divisors_.bytes() && !direct()->blockSize();
    const Scalar *x      = pass.guess;

    PetscFunctionBegin;
    for (int sweep = 0; sweep < sweeps; ++sweep, x = pass.x) {
      if (!native) {
        PetscCall(x ? sweepByPetsc(pass, x) : apply(pass.b, pass.x, {}));
        continue;
      }
      if (x)
        PetscCall(subtractOutside(x, t, [&] {
          if (!sweep) direct()->multiply(kernels(), true, {x, nullptr, v, 1, {{1 - omega_, x}}});
          combine({sweep ? x : v, nullptr, v, sweep ? 2 - omega_ : 1, {{omega_ - 2, sweep ? y : nullptr}}, divisors_.data()});
          combine({v, nullptr, t, 1, {{1, pass.b}}});
        }));
      PetscCall(logged([&] {
        direct()->forward(kernels(), x ? t : pass.b, y);
        if (x) combine({v, nullptr, y, 1 / (omega_ - 2), {{1, y}}});
        direct()->backward(kernels(), y, pass.x);
      }));
    }
    if (pass.r)
      PetscCall(native && halves() ? subtractLower(pass, {omega_ - 2, y}) : space_.smoothed->residual(pass.b, pass.x, pass.r, pass.after));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // Sweeps by blocks keep no triangle of A itself. This makes the same exchange as the other ranks' sweeps, and then PETSc's local one.
  PetscErrorCode sweepByPetsc(const SmoothingPass &pass, const Scalar *guess) const
  {
    Scalar *const t = pass.work[1];

    PetscFunctionBegin;
    PetscCall(subtractOutside(guess, t, [&] { executor_.copy(length(), pass.b, t); }));
    PetscCall(throughPetsc(t, pass.x, source_.sweepLocally, guess));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // t = b - A guess, but for (F + L) guess, which a forward sweep turns into F guess. The stored triangle is -inv(F) U.
  PetscErrorCode subtractUpper(const SmoothingPass &pass, Scalar *t) const
  {
    return subtractOutside(pass.guess, t, [&] {
      direct()->multiply(kernels(), true, {pass.guess, nullptr, t, 1, {{1 - omega_, pass.guess}}});
      combine({t, nullptr, t, 1, {{1, pass.b}}, divisors_.data()});
    });
  }

  // r = b - Ax, where `upper` is -(F + U) x. The stored triangle is -L inv(F).
  PetscErrorCode subtractLower(const SmoothingPass &pass, const Term &upper) const
  {
    Scalar *const scaled = pass.work[1];

    PetscFunctionBegin;
    PetscCall(subtractOutside(pass.x, pass.r, [&] {
      combine({pass.x, nullptr, scaled, 1, {}, divisors_.data()});
      direct()->multiply(kernels(), false, {scaled, nullptr, pass.r, 1, {{1, pass.b}, upper, {1 - omega_, scaled}}});
    }));
    if (pass.after) pass.after(0, length());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    omega_ = source_.omega;
    PetscCall(Sweeps::load(loaded));
    *loaded = *loaded && fitsInMemory([this] {
      const bool serves = admitsTrick() && direct();
      divisors_.allocateZeros(serves ? length() : 0);
      for (WorkVector *vector : {&first_, &later_}) executor_.allocate(*vector, serves ? length() : 0);
      for (Index row = 0; serves && row < space_.rows; ++row) divisors_[row] = (2 - omega_) / direct()->diagonal()[row];
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Real                 omega_ = 1;
  AlignedArray<Scalar> divisors_;      // F; this and the next are empty without the trick
  WorkVector           first_, later_; // y of w, and of the later sums
};

} // namespace

std::unique_ptr<Operator> HostExecutor::createSweeps(const describe::Sweeps &sweeps)
{
  return sweeps.relaxed ? std::make_unique<Sor>(*this, sweeps) : std::make_unique<Sweeps>(*this, sweeps);
}

} // namespace sstepcg
