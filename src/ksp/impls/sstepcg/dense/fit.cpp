#include "fit.hpp"

#include <algorithm>
#include <numeric>

namespace sstepcg {

void fitPolynomials(const std::vector<Real> &ritzValues, Polynomials &basis)
{
  const Real trace = std::accumulate(ritzValues.begin(), ritzValues.end(), Real(0), [](Real sum, Real x) { return sum + PetscAbsReal(x); });
  const std::size_t count = ritzValues.size();
  std::vector<Real> now(count), other(count); // two polynomials at the Ritz values, weighted to unit length
  Real              coupling = 0;

  basis.fitted = 0;
  if (!(trace > 0)) return;
  std::transform(ritzValues.begin(), ritzValues.end(), now.begin(), [trace](Real x) { return PetscSqrtReal(PetscAbsReal(x) / trace); });
  for (; basis.fitted < std::min(kMaxS, static_cast<int>(count / 2)); ++basis.fitted) {
    Real mean = 0, length = 0;
    for (std::size_t i = 0; i < count; ++i) mean += ritzValues[i] * now[i] * now[i];
    for (std::size_t i = 0; i < count; ++i) {
      other[i] = (ritzValues[i] - mean) * now[i] - coupling * other[i];
      length   = PetscHypotReal(length, other[i]);
    }
    if (!(length > PETSC_SQRT_MACHINE_EPSILON * trace)) return; // no more of them are distinct
    basis.fit[basis.fitted] = {1 / length, mean / length, coupling / length};
    for (Real &value : other) value /= length;
    now.swap(other);
    coupling = length;
  }
}

} // namespace sstepcg
