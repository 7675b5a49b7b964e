// Counts MPI's reductions and rounds of messages through PMPI, and emulates their latency. Python calls these too, so they have C linkage.
#pragma once

namespace harness {

// The calls of MPI_Allreduce() and MPI_Iallreduce() so far
extern "C" long reductionCount();

// This rank's rounds of messages so far: each wait that follows new requests is one, and so is each MPI_Allgatherv()
extern "C" long roundCount();

// Each reduction or MPI_Allgatherv() among several ranks now takes that much longer. A non-blocking one overlaps the delay
// perfectly: its wait ends once the delay has passed since its start.
extern "C" void emulateLatency(double seconds);

// Each non-blocking message now arrives no sooner than that long after its receive began, which is when its neighbour sends it.
extern "C" void emulateMessageLatency(double seconds);

} // namespace harness
