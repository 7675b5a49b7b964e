// A control group, or cgroup, limits the memory of its processes and of the groups below it. The groups form a tree of folders. A container
// often sees only a branch of that tree, mounted in the place of the whole.
#include "free_memory.hpp"

#include <algorithm>
#include <fstream>
#include <map>
#include <sstream>

namespace sstepcg {
namespace {

// The number after a key in a file, or the first if there is no key
Index numberIn(const std::string &path, const std::string &key, Index otherwise)
{
  std::ifstream file(path);
  std::string   word;
  Index         number;
  while (!key.empty() && file >> word && word != key) {
  }
  return file >> number ? std::min(number, kUnlimited) : otherwise;
}

// Version 1 of the groups has a tree for each list of controllers. Version 2 has one unified tree.
bool controlsMemory(const std::string &controllers)
{
  return (',' + controllers + ',').find(",memory,") != std::string::npos;
}

// What the group in that folder has left. Version 2 stalls a group at its `high` mark. Version 1 also tells the least limit of the groups
// above, which a container cannot see.
Index freeInGroup(const std::string &folder, bool unified)
{
  const auto number  = [&](const char *name, Index otherwise) { return numberIn(folder + "/memory." + name, "", otherwise); };
  const auto counter = [&](const char *key, Index otherwise = 0) { return numberIn(folder + "/memory.stat", key, otherwise); };

  const Index limit = unified ? std::min(number("max", kUnlimited), number("high", kUnlimited))
                              : std::min(number("limit_in_bytes", kUnlimited), counter("hierarchical_memory_limit", kUnlimited));
  if (limit == kUnlimited) return limit;
  const Index held = unified ? number("current", 0) - counter("inactive_file") - counter("active_file") - counter("slab_reclaimable")
                             : number("usage_in_bytes", 0) - counter("total_inactive_file") - counter("total_active_file");
  return limit - std::max<Index>(held, 0);
}

// A path from the list of mounts, which writes a blank or a backslash as a backslash and three octal digits
std::string unescaped(std::string path)
{
  for (std::size_t at = 0; (at = path.find('\\', at)) != std::string::npos; ++at)
    path.replace(at, 4, 1, static_cast<char>(std::strtol(path.substr(at + 1, 3).c_str(), nullptr, 8)));
  return path;
}

// Groups are named by their paths. Without its slash, that of a tree's top is the start of every other.
std::string groupAt(const std::string &path)
{
  return path == "/" ? "" : path;
}

struct Mount {
  bool        unified;
  std::string top; // the group that the mount point shows
};

// The trees that can limit memory, by mount point. Unless the list says otherwise, the usual places show whole trees.
std::map<std::string, Mount> findMounts(const std::string &system)
{
  std::map<std::string, Mount> mounts{{"/sys/fs/cgroup", {true, ""}}, {"/sys/fs/cgroup/memory", {false, ""}}};
  std::ifstream                list(system + "/proc/self/mountinfo");
  for (std::string line; std::getline(list, line);) {
    const std::size_t separator = line.find(" - cgroup");
    if (separator == std::string::npos) continue;
    std::string skipped, top, point, type;
    std::istringstream(line) >> skipped >> skipped >> skipped >> top >> point;
    std::istringstream(line.substr(separator)) >> skipped >> type;
    if (type == "cgroup2" || controlsMemory(line.substr(line.rfind(' ') + 1)))
      mounts[unescaped(point)] = {type == "cgroup2", groupAt(unescaped(top))};
  }
  return mounts;
}

// The least that is left in a group and in those above it, as far as the mount shows them
Index freeAlongBranch(const std::string &point, const Mount &mount, const std::string &group)
{
  if ((group + '/').rfind(mount.top + '/', 0) != 0) return kUnlimited;
  std::string below = group.substr(mount.top.size());
  Index       least = freeInGroup(point, mount.unified);
  for (; !below.empty(); below.resize(below.rfind('/'))) least = std::min(least, freeInGroup(point + below, mount.unified));
  return least;
}

} // namespace

Index freeMemory(const std::string &system)
{
  const std::map<std::string, Mount> mounts = findMounts(system);
  std::ifstream                      groups(system + "/proc/self/cgroup");
  Index                              least = std::min(kUnlimited, 1024 * numberIn(system + "/proc/meminfo", "MemAvailable:", kUnlimited));

  // A line has the number of a tree, its controllers, and this process's group, whose path may have colons too.
  for (std::string tree, controllers, path;
       std::getline(groups, tree, ':') && std::getline(groups, controllers, ':') && std::getline(groups, path);)
    for (const auto &[point, mount] : mounts)
      if (mount.unified ? tree == "0" : controlsMemory(controllers))
        least = std::min(least, freeAlongBranch(system + point, mount, groupAt(path)));
  return std::max<Index>(least, 0);
}

} // namespace sstepcg
