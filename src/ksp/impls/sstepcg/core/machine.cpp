#include "machine.hpp"

#include "free_memory.hpp"

#include <algorithm>
#include <bitset>
#include <cctype>
#include <chrono>
#include <fstream>
#include <string>
#include <thread>

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#if defined(__APPLE__)
  #include <sys/sysctl.h>
#endif

namespace sstepcg {
namespace {

// What a core of a full node usually has
constexpr Index kUsualShare = Index{2} << 20;
// Wider strips gain little, and a large cache is often shared with programs that we cannot see.
constexpr Index kLargestShare = Index{16} << 20;

std::string firstWord(const std::string &path)
{
  std::string word;
  std::ifstream(path) >> word;
  return word;
}

// The processors in one of Linux's hexadecimal masks
Index countProcessors(const std::string &path)
{
  Index count = 0;
  for (const char digit : firstWord(path))
    if (std::isxdigit(static_cast<unsigned char>(digit)))
      count += static_cast<Index>(std::bitset<4>(std::stoul(std::string(1, digit), nullptr, 16)).count());
  return std::max<Index>(count, 1);
}

// Every core that shares a cache is taken to run a rank, as far as the job has that many.
Index measureShare(Index ranks)
{
  const std::string processor = "/sys/devices/system/cpu/cpu0/";
  const Index       threads   = countProcessors(processor + "topology/thread_siblings");
  Index             share     = 0;
  for (int index = 0;; ++index) {
    const std::string cache = processor + "cache/index" + std::to_string(index) + "/", size = firstWord(cache + "size");
    if (size.empty() || size.back() != 'K') break;
    const Index cores = std::max<Index>(1, countProcessors(cache + "shared_cpu_map") / threads);
    share             = std::max<Index>(share, 1024 * std::strtol(size.c_str(), nullptr, 10) / std::min(cores, ranks));
  }
#if defined(__APPLE__)
  std::int64_t bytes  = 0;
  std::size_t  length = sizeof bytes;
  if (!sysctlbyname("hw.l2cachesize", &bytes, &length, nullptr, 0)) share = bytes / std::min<Index>(ranks, 4);
#endif
  return share > 0 ? std::min(share, kLargestShare) : kUsualShare;
}

// As the launcher says; or else one for each processor, as far as the job has that many
Index ranksOnNode()
{
  PetscMPIInt ranks = 1;
  for (const char *name : {"OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"})
    if (const char *value = std::getenv(name)) return std::max<Index>(1, std::strtol(value, nullptr, 10));
  (void)MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  return std::clamp<Index>(std::thread::hardware_concurrency(), 1, ranks);
}

} // namespace

bool runsOnOneNode()
{
  PetscMPIInt ranks = 1;
  (void)MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  return ranksOnNode() >= ranks;
}

Index memoryShare()
{
  rlimit limit{};
  Index  share = freeMemory() / ranksOnNode(), pages = 0;
  if (!getrlimit(RLIMIT_AS, &limit) && limit.rlim_cur < static_cast<rlim_t>(kUnlimited)) {
    std::ifstream("/proc/self/statm") >> pages;
    share = std::min(share, static_cast<Index>(limit.rlim_cur) - pages * sysconf(_SC_PAGESIZE));
  }
  return std::max<Index>(share, 0);
}

// Where the system must first compact memory, or a virtual machine get it back from its host, a huge page takes several times as long as
// its small ones. So each is timed, and after a slow one no more are asked for until this set-up is likely to be over.
void askForHugePages([[maybe_unused]] char *memory, [[maybe_unused]] std::size_t bytes)
{
#if defined(MADV_HUGEPAGE)
  using Clock = std::chrono::steady_clock;

  constexpr std::chrono::milliseconds kSmallPagesTake{1}, kPause{200};
  thread_local Clock::time_point      resume;

  for (std::size_t offset = -reinterpret_cast<std::uintptr_t>(memory) % kHugePage; offset + kHugePage <= bytes; offset += kHugePage) {
    const Clock::time_point start = Clock::now();
    if (start < resume || madvise(memory + offset, kHugePage, MADV_HUGEPAGE)) return;
    (void)__atomic_fetch_or(static_cast<volatile char *>(memory + offset), 0, __ATOMIC_RELAXED); // a write that changes nothing
    if (Clock::now() - start > kSmallPagesTake) resume = start + kPause;
  }
#endif
}

void releasePages(char *memory, std::size_t bytes)
{
  const auto        page   = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  const std::size_t offset = -reinterpret_cast<std::uintptr_t>(memory) % page;
  if (bytes >= offset + page) (void)madvise(memory + offset, (bytes - offset) / page * page, MADV_DONTNEED);
}

// It does on AMD's processors. On Intel's Ice Lake it takes twice as long.
bool bypassPays()
{
#if defined(__x86_64__)
  return __builtin_cpu_is("amd");
#else
  return false;
#endif
}

Index cacheShare()
{
  static const Index share = [] {
    PetscMPIInt ranks = 1;
    (void)MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    return measureShare(ranks);
  }();
  return share;
}

} // namespace sstepcg
