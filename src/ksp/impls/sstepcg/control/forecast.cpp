#include "forecast.hpp"

#include <algorithm>

namespace sstepcg {

// The factor is (sqrt(b) - sqrt(a)) / (sqrt(b) + sqrt(a)), for the Lanczos matrix's trace a + b and determinant ab.
Real ritzPace(const Step &first, const Step &second)
{
  const Real trace = (1 + second.rho / first.rho) / first.alpha + 1 / second.alpha;
  const Real share = 2 / (trace * PetscSqrtReal(first.alpha * second.alpha));
  return share > 0 && share < 1 ? PetscAtanhReal(share) : PETSC_MAX_REAL;
}

void Forecast::record(PetscInt step, Real rho)
{
  logNorm_[step % kMemory] = PetscLogReal(std::max<Real>(PetscAbsReal(rho), kTiny)) / 2;
  latest_                  = step;
}

void Forecast::calibrate(Real norm, Real rho)
{
  if (rho != 0) ratio_ = norm / PetscSqrtReal(PetscAbsReal(rho));
}

Real Forecast::remaining(PetscInt step, Real tolerance) const
{
  if (latest_ < 1 || !(tolerance > 0 && ratio_ > 0)) return PETSC_MAX_REAL;
  // CG speeds up as it goes, so only the latest part of the solve tells its rate.
  const PetscInt window = std::min(latest_, std::clamp<PetscInt>(latest_ / 5, 2, kMemory - 1));
  const Real     now = logNorm_[latest_ % kMemory], rate = (logNorm_[(latest_ - window) % kMemory] - now) / static_cast<Real>(window);
  const Real     distance = now + PetscLogReal(ratio_) - PetscLogReal(tolerance);
  if (!(rate > 0)) return PETSC_MAX_REAL;
  return distance / rate - static_cast<Real>(step - latest_);
}

} // namespace sstepcg
