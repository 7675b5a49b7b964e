// The host's native operators of a solver's operators, loaded without the selector, and so without its comparison with PETSc's.
#pragma once

#include "cache/host.hpp"
#include "fixture.hpp"

namespace test {

// What a solve of that KSP would give to the native operators
struct Surroundings {
  explicit Surroundings(KSP ksp);

  OwnedVec          model;
  sstepcg::Counts   counts{};
  sstepcg::Reducer  reducer;
  sstepcg::System   system;
  sstepcg::Settings settings;
};

class LoadedOperators : public Surroundings {
public:
  explicit LoadedOperators(KSP ksp, PetscReal cacheSize = 0.02);

  // Follows the operators as they are now. Says whether the preconditioner has a native operator on all ranks; only then is anything loaded.
  bool load();

  // z = inv(M) in, and image = A z
  void apply(Vec in, Vec z, Vec image);

  // The same for several at once
  void applyTogether(const std::vector<Vec> &ins, const std::vector<Vec> &zs, const std::vector<Vec> &images);

  // Whether the preconditioner's description has that word, on any rank: one that is made of parts describes only one of them
  bool says(const char *word) const;

  // The verdict of all ranks in the comparison that a solve would make
  bool passesComparison();

  sstepcg::HostOperators forms;

private:
  sstepcg::Agreed<sstepcg::Votes> found_;
};

// The kernels of each instruction set that this processor has
std::vector<std::pair<const char *, const sstepcg::SparseKernelSet *>> instructionSets();

} // namespace test
