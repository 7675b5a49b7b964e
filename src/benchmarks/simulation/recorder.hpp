// Traces what a rank computes and communicates, through PMPI. Hundreds of ranks on a few cores evict each other from the cache, so their
// computing cannot be timed while they run together. They run together once, and keep the results of their collectives. Then each in turn
// runs alone: it is given those results, sends nothing, and finds its ghosts as they were. So it takes the same decisions, on a quiet core.
//
// MPI_Comm_split_type() gives the nodes of the simulated cluster.
#pragma once

#include "core/support.hpp"
#include "network.hpp"

#include <functional>

namespace simulation {

// Collective. `solve` must do the same each time, and `steps` tells how far it has come. The first rank gets the traces of all.
PetscErrorCode record(const std::function<PetscErrorCode()> &solve, const std::function<int()> &steps, std::vector<Trace> &traces);

} // namespace simulation
