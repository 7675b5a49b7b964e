// How much cache and memory a rank can count on. Nothing here is collective.
#pragma once

#include "scalar.hpp"

namespace sstepcg {

// This rank's share of the last-level cache, in bytes
Index cacheShare();

// Whether a stream that is fetched past the outer caches still arrives at full speed
bool bypassPays();

// Whether all ranks of the program share a node, as far as their launcher says
bool runsOnOneNode();

// Its share of what the node and its control groups have free at present, within the limit on its address space
Index memoryShare();

// So many are not worth the time that asking the machine takes.
constexpr Index kTriflingBytes = Index{4} << 20;

constexpr std::size_t kHugePage = std::size_t{2} << 20;

// Takes the whole ones within that memory. They save most of a set-up's page faults, where the system has them ready.
void askForHugePages(char *memory, std::size_t bytes);

// Gives the system the whole pages within a part of an array. They read as zeros until they are written again.
void releasePages(char *memory, std::size_t bytes);

} // namespace sstepcg
