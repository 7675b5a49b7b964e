// A block's steps by CG's own recurrences, on the coordinates of their vectors in V = [Q Z].
//
// The projection also removes what Z has along old directions through rounding. That puts an error of the same size into the
// Lanczos relation, which later blocks amplify and turn into lost conjugacy again. Here a direction is made conjugate to the
// one before it and to no other, as in CG, so what has been lost does not grow.
#include "block.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

namespace sstepcg {
namespace {

// CG's scalars are real, so the coordinates are, and only the real parts of the products count.
using Coordinates = std::array<Real, std::size_t{2} * kMaxS>;

Real dot(const Coordinates &left, const Coordinates &right)
{
  return std::inner_product(left.begin(), left.end(), right.begin(), Real(0));
}

void add(Real factor, const Coordinates &term, Coordinates &sum)
{
  for (std::size_t i = 0; i < sum.size(); ++i) sum[i] += factor * term[i];
}

// inv(M) A q, for direction j of a block. It has no part along older directions than the last j + 1, and each of their steps took
// alpha inv(M) A p from its z, which left the next z.
Coordinates image(const Coordinates &q, int j, int history, const Step *old, const Polynomials &basis)
{
  Coordinates result{};
  const auto  addZ = [&](int i, Real factor) {
    result[i] += i < history ? factor * old[i].length : factor;
    if (i && i < history) result[i - 1] += factor * old[i].before;
  };

  for (int i = std::max(0, history - j - 1); i < history; ++i) {
    const Real factor = q[i] / (old[i].alpha * old[i].length);
    addZ(i, factor);
    addZ(i + 1, -factor);
  }
  for (int k = 0; k <= j; ++k) {
    const Recurrence step   = basis.step(k);
    const Real       factor = q[history + k] / step.scale;
    result[history + k + 1] += factor;
    result[history + k] += factor * step.shift;
    if (k) result[history + k - 1] += factor * step.back;
  }
  return result;
}

} // namespace

void Block::useCGRecurrences(const Scalar *products, Shape shape, const Step *old, const Polynomials &basis)
{
  const int  m = shape.history, columns = m + positive_;
  const auto timesGram = [&](const Coordinates &v) {
    Coordinates result{};
    for (int j = 0; j < columns; ++j)
      for (int i = 0; i < columns; ++i) result[i] += PetscRealPart(entry(products, i, j)) * v[j];
    return result;
  };
  Coordinates z{}, q{}, residual{}; // the last is V'r
  Matrix      onOld;                // the new directions' coordinates in Q

  for (int i = 0; i < columns; ++i) residual[i] = sign_ * PetscRealPart(products[shape.rhs(i)]);
  z[m] = 1;
  if (m) q[m - 1] = 1;
  Coordinates weighted = timesGram(q); // V'Aq
  for (int j = 0; j < positive_; ++j) {
    if (j) add(-along_[j - 1], image(q, j - 1, m, old, basis), z);
    const Real  before = m + j ? dot(weighted, z) / dot(weighted, q) : 0;
    Coordinates p      = z;
    add(-before, q, p);
    const Real curvature = dot(timesGram(p), p);
    if (!(curvature > 0 && curvature < PETSC_MAX_REAL) || p[m + j] == 0) {
      positive_ = j;
      break;
    }
    const Real length = std::copysign(PetscSqrtReal(curvature), p[m + j]);
    q                 = {};
    add(1 / length, p, q);
    weighted    = timesGram(q);
    along_[j]   = dot(q, residual);
    scalars_[j] = {sign_ * along_[j] * length, along_[j] / length, length, before};
    add(-along_[j], weighted, residual);
    std::copy_n(q.begin(), m, onOld.entry[j]);
    std::copy_n(q.begin() + m, kMaxS, inverse_.entry[j]);
  }

  invertUpper(positive_, inverse_, factor_);
  for (int j = 0; j < positive_; ++j)
    for (int i = 0; i < m; ++i) {
      update_.beta(i, j) = 0;
      for (int k = 0; k <= j; ++k) update_.beta(i, j) += onOld(i, k) * factor_(k, j);
    }
  recurred_ = true;
}

} // namespace sstepcg
