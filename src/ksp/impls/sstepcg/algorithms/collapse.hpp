// The small levels of a multigrid cycle take six rounds of messages each, and hardly any arithmetic. Together they are a linear operator,
// whose dense rows a rank can keep. To *collapse* them is to apply those rows, after one MPI_Allgatherv(), in their place: each rank
// restricts to its slots, all slots are gathered and added up, and the dense rows give the correction at the same slots.
#pragma once

#include "core/shares.hpp"
#include "exec/operator.hpp"

namespace sstepcg {

// What a collapse needs of a cycle on the host. Levels are counted from the coarsest, and vectors are in the matrices' own order.
class Hierarchy {
public:
  virtual const describe::Multigrid &description() const           = 0;
  virtual Smoother                  &smoother(std::size_t l) const = 0;
  virtual Space                      spaceOf(std::size_t l) const  = 0;

  // Collective. All the visits to a level for one correction of the next larger one; b may be x.
  virtual PetscErrorCode solve(std::size_t l, const Scalar *b, Scalar *x) = 0;

  // Collective. Whether a vector of the coarsest level stands for one that the solver removes from every result, as part of a null space
  virtual PetscErrorCode isRemoved(const Scalar *x, bool *answer) = 0;

protected:
  ~Hierarchy() = default;
};

// Collective, for the levels whose rows are shared so. It gives a transfer from the level above them, whose restriction also does all their
// work, and which ignores its coarse vectors; or else says why not. The halo is as for Slots::build().
PetscErrorCode collapseLevels(Executor &executor, Hierarchy &hierarchy, const std::vector<Shares> &levels, Halo *halo,
                              std::unique_ptr<Transfer> &result, const char **obstacle);

} // namespace sstepcg
