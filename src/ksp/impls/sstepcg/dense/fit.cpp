#include "fit.hpp"

#include <algorithm>
#include <numeric>

namespace sstepcg {
namespace {

// A vector, and a symmetric tridiagonal matrix. Their entries stand from 1 to `count`, between zeros.
struct Measure {
  static constexpr int kRoom = Lanczos::kRecent + 2;

  int          count         = 0;
  Lanczos::Row rows[kRoom]   = {};
  Real         vector[kRoom] = {}; // of unit length
};

// Stieltjes's procedure
void fit(Measure &measure, int degree, Polynomials &basis)
{
  const Lanczos::Row *const rows                 = measure.rows;
  const Real                unit                 = std::max(PetscAbsReal(basis.lower), PetscAbsReal(basis.upper));
  Real                      room[Measure::kRoom] = {}, *now = measure.vector, *other = room, coupling = 0;
  const auto image = [&](int i) { return rows[i].coupling * now[i - 1] + rows[i].diagonal * now[i] + rows[i + 1].coupling * now[i + 1]; };

  for (basis.fitted = 0; basis.fitted < degree && unit > 0; ++basis.fitted) {
    Real mean = 0, square = 0;
    for (int i = 1; i <= measure.count; ++i) mean += now[i] * image(i);
    for (int i = 1; i <= measure.count; ++i) {
      other[i] = image(i) - mean * now[i] - coupling * other[i];
      square += PetscSqr(other[i] / unit);
    }
    if (!(square > kEpsilon && square < PETSC_MAX_REAL)) return; // the measure has no more points
    const Real length       = unit * PetscSqrtReal(square);
    basis.fit[basis.fitted] = {1 / length, mean / length, coupling / length};
    for (int i = 1; i <= measure.count; ++i) other[i] /= length;
    std::swap(now, other);
    coupling = length;
  }
}

} // namespace

void fitPolynomials(const std::vector<Real> &ritzValues, Polynomials &basis)
{
  const Real trace = std::accumulate(ritzValues.begin(), ritzValues.end(), Real(0), [](Real sum, Real x) { return sum + PetscAbsReal(x); });
  Measure    measure;

  for (const Real value : ritzValues) {
    if (!(trace > 0) || measure.count == Lanczos::kRecent) break;
    measure.rows[++measure.count] = {value, 0};
    measure.vector[measure.count] = PetscSqrtReal(PetscAbsReal(value) / trace);
  }
  fit(measure, std::min(kMaxS, measure.count / 2), basis);
}

void fitPolynomials(const Lanczos &lanczos, Polynomials &basis)
{
  Measure measure;

  for (PetscInt j = std::max<PetscInt>(0, lanczos.size() - kMaxS); j < lanczos.size(); ++j) measure.rows[++measure.count] = lanczos.row(j);
  measure.vector[measure.count + 1] = 1;
  std::fill_n(measure.rows + measure.count + 1, kMaxS + 1, lanczos.typicalRow());
  measure.count += kMaxS + 1;
  fit(measure, kMaxS, basis);
}

} // namespace sstepcg
