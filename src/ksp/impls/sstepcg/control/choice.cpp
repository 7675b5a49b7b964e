#include "choice.hpp"

#include "constants.hpp"

namespace sstepcg {
namespace {

// Nominal microseconds. Each doubling of the nodes adds the first to a reduction: between what a fast network and a cloud's take, with
// the waits that noise adds. The others are the vector work of a row and a step that blocks of 4 add to lean steps, and blocks of 8 to those.
constexpr Real kDoubling = 15, kUsualBlocks = 2e-3, kWideBlocks = 6e-4;

} // namespace

// A lean step makes two reductions. A multigrid solve is too brief for wide blocks, which would waste cycles at its end.
int chooseS(Real nodes, Real rows, bool multilevel)
{
  const Real reduction = kDoubling * PetscLog2Real(nodes);

  if (2 * reduction - reduction / kUsualWidth <= kUsualBlocks * rows) return 1;
  return !multilevel && reduction / (2 * kUsualWidth) > kWideBlocks * rows ? 2 * kUsualWidth : kUsualWidth;
}

} // namespace sstepcg
