// Decides from counts which of a cycle's rounds of messages to save, and when: by collapsing its small levels, and by transfers that
// correct the ghosts of the others. Both have a set-up, and leave the operator as it is.
#pragma once

#include "collapse.hpp"

#include <map>

namespace sstepcg {

class Shortcuts {
public:
  // Collective. As Operator::expect() is, for some applications.
  PetscErrorCode expect(Executor &executor, Hierarchy &hierarchy, Real applications);

  std::size_t collapsed() const { return collapsed_; } // the number of levels
  Transfer   *transferBelow(std::size_t l) const;      // or null, if the level keeps its own

  std::string describe() const;
  std::size_t bytes() const;

private:
  // In microseconds
  struct Offer {
    Real saving = 0, setUp = 0;
    bool correctsGhosts = false; // of the level above a collapse
  };

  struct Census;

  PetscErrorCode survey(const Hierarchy &hierarchy);
  void priceCollapses(const describe::Multigrid &multigrid, const std::vector<std::vector<Census>> &levels, Real round, Real least);
  PetscErrorCode collapse(Executor &executor, Hierarchy &hierarchy, std::size_t count);
  PetscErrorCode correctGhosts(Executor &executor, const Hierarchy &hierarchy, std::size_t l);

  std::vector<Shares> small_;       // the rows of the levels that can be collapsed
  std::vector<Offer>  collapses_;   // of no level, of one, and so on; empty before the survey
  std::vector<Offer>  corrections_; // of each level's ghosts

  std::size_t                                      collapsed_ = 0;
  const char                                      *obstacle_  = nullptr; // to collapsing more
  std::map<std::size_t, std::unique_ptr<Transfer>> transfers_;           // by their finer level
};

} // namespace sstepcg
