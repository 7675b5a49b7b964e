#include "replica.hpp"

namespace sstepcg {
namespace {

// Calls use(row, that row of the matrix times `in`) for each row
template <class Use>
void multiply(const OwnedCsr &matrix, const Bundle *in, const Use &use)
{
  const Csr rows = matrix.view();
  for (Index row = 0; row < rows.rows; ++row) {
    Bundle sum{};
    forEachEntry(rows, row, [&](PetscInt column, Scalar value) { addMultiple(value, in[column], sum); });
    use(row, sum);
  }
}

// r = b - Ax
void formResidual(const OwnedCsr &A, const Bundle *b, const Bundle *x, Bundle *r)
{
  multiply(A, x, [=](Index row, const Bundle &image) { addMultiple(-1, image, r[row] = b[row]); });
}

} // namespace

// The transposed cycle interpolates with the restriction's matrix, which therefore stays as it is.
Replica::Replica(const describe::Multigrid &multigrid, const std::vector<Index> &sizes, std::vector<LinearSmoothing> smoothings,
                 const Entry *entries, Index count)
    : multigrid_(multigrid), smoothings_(std::move(smoothings)), levels_(sizes.size())
{
  std::vector<std::vector<const Entry *>> lists(sizes.size() * kParts);

  for (const Entry *entry = entries; entry != entries + count; ++entry) lists[entry->level * kParts + entry->part].push_back(entry);
  for (std::size_t l = 0; l < sizes.size(); ++l) {
    Level &level = levels_[l];
    level.rows   = sizes[l];
    for (auto *vector : {&level.b, &level.x, &level.r, &level.w, &level.sum}) vector->allocate(level.rows);
    for (int part = 0; part < (l ? kParts : kMatrix + 1); ++part)
      level.matrices[part] = collectEntries(sizes[l - (part == kInterpolation)], sizes[l - (part == kRestriction)], [&](const auto &put) {
        for (const Entry *entry : lists[l * kParts + part])
          part == kRestriction ? put(entry->row, entry->column, entry->value) : put(entry->column, entry->row, entry->value);
      });
  }
}

void Replica::formRows(const Scalar *coarsest, const std::int32_t *rows, Index count, Bundle *result)
{
  const Level &top = levels_.back();

  coarsest_ = coarsest;
  std::fill_n(top.b.data(), top.rows, Bundle{});
  for (Index k = 0; k < count; ++k) top.b[rows[k]][k] = 1;
  visit(levels_.size() - 1);
  std::copy_n(top.x.data(), top.rows, result);
}

// All the visits to a level for one correction of the next larger one, from its b to its x
void Replica::visit(std::size_t l)
{
  const Level &level = levels_[l];
  bool         zero  = true;

  std::fill_n(level.x.data(), level.rows, Bundle{});
  if (!l) {
    for (Index row = 0; row < level.rows; ++row)
      for (Index column = 0; column < level.rows; ++column)
        addMultiple(coarsest_[row * level.rows + column], level.b[row], level.x[column]);
  } else if (multigrid_.additive) {
    smooth(l, false, &zero);
    correct(l, level.b.data());
  } else
    for (int turn = 0; turn < multigrid_.levels[l + 1].visits; ++turn) {
      for (int correction = 0; correction < multigrid_.levels[l].corrections; ++correction) {
        smooth(l, true, &zero);
        formResidual(level.matrices[kMatrix], level.b.data(), level.x.data(), level.r.data());
        correct(l, level.r.data());
        zero = false;
      }
      smooth(l, false, &zero);
    }
}

void Replica::correct(std::size_t l, const Bundle *residual)
{
  const Level &level = levels_[l], &coarser = levels_[l - 1];

  multiply(level.matrices[kInterpolation], residual, [&](Index row, const Bundle &sum) { coarser.b[row] = sum; });
  visit(l - 1);
  multiply(level.matrices[kRestriction], coarser.x.data(), [&](Index row, const Bundle &sum) { addMultiple(1, sum, level.x[row]); });
}

// Horner's rule for each inverse. `zero` says whether x is still zero.
void Replica::smooth(std::size_t l, bool up, bool *zero)
{
  const Level                &level      = levels_[l];
  const LinearSmoothing      &smoothing  = smoothings_[2 * l + up];
  const describe::Polynomial &polynomial = smoothing.polynomial;
  const auto                  count      = static_cast<int>(smoothing.inverses.size());

  for (int step = smoothing.repeats * count; step--;) {
    const OwnedCsr &A = level.matrices[kMatrix], &inverse = level.matrices[(up ? kUp : kDown) + step % count];
    if (!*zero) formResidual(A, level.b.data(), level.x.data(), level.r.data());
    multiply(inverse, std::exchange(*zero, false) ? level.b.data() : level.r.data(),
             [&](Index row, const Bundle &w) { addMultiple(polynomial.c[polynomial.terms - 1], level.w[row] = w, level.sum[row] = {}); });
    for (int k = polynomial.terms - 2; k >= 0; --k) {
      multiply(A, level.sum.data(), [&](Index row, const Bundle &image) { level.r[row] = image; });
      multiply(inverse, level.r.data(), [&](Index row, Bundle next) {
        addMultiple(-polynomial.centre, level.sum[row], next);
        addMultiple(polynomial.c[k], level.w[row], next);
        level.sum[row] = next;
      });
    }
    for (Index row = 0; row < level.rows; ++row) addMultiple(1, level.sum[row], level.x[row]);
  }
}

} // namespace sstepcg
