#include "cache.hpp"

#include <algorithm>
#include <bitset>
#include <cctype>
#include <fstream>
#include <string>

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

} // namespace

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
