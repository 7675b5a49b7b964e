// The solvers and preconditioners of the benchmarks, by the names that their options give them.
#pragma once

#include "core/support.hpp"

#include <string>
#include <vector>

namespace harness {

using Names        = std::vector<std::string>;
using OwnedKSP     = sstepcg::Owned<KSP, KSPDestroy>;
using OwnedPC      = sstepcg::Owned<PC, PCDestroy>;
using OwnedOptions = sstepcg::Owned<PetscOptions, PetscOptionsDestroy>;

// Leaves the names as they are if the option is not given
PetscErrorCode readNames(const char *key, Names &names);

// The options must outlive the KSP. Unless `kept` is null, the KSP takes the preconditioner that it finds there, or leaves its own there.
PetscErrorCode createSolver(const std::string &solver, const std::string &pc, Mat A, OwnedPC *kept, OwnedOptions &options, OwnedKSP &ksp);

} // namespace harness
