// The free memory, read from folders that are laid out as containers and batch systems lay out /proc and /sys.
#include "core/free_memory.hpp"

#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

namespace {

constexpr long kNode = 1024000; // what the node has free

class FreeMemory : public testing::Test {
protected:
  void SetUp() override
  {
    ASSERT_TRUE(mkdtemp(system_.data()));
    write("/proc/meminfo", "MemTotal: 4000 kB\nMemFree: 10 kB\nMemAvailable: 1000 kB");
  }
  void TearDown() override { std::filesystem::remove_all(system_); }

  void write(const std::string &path, const std::string &text, std::ios::openmode mode = std::ios::out) const
  {
    std::filesystem::create_directories(std::filesystem::path(system_ + path).parent_path());
    std::ofstream(system_ + path, mode) << text << '\n';
  }

  void join(const std::string &groups) const { write("/proc/self/cgroup", groups); }

  void mount(const std::string &top, const std::string &point, const std::string &kind) const
  {
    write("/proc/self/mountinfo", "40 36 0:36 " + top + ' ' + point + " ro,nosuid master:15 - " + kind, std::ios::app);
  }

  void version1(const std::string &folder, const std::string &limit, long used, const std::string &counters = "") const
  {
    write(folder + "/memory.limit_in_bytes", limit);
    write(folder + "/memory.usage_in_bytes", std::to_string(used));
    write(folder + "/memory.stat", counters);
  }

  void version2(const std::string &folder, const std::string &limit, long used, const std::string &counters = "") const
  {
    write(folder + "/memory.max", limit);
    write(folder + "/memory.high", "max");
    write(folder + "/memory.current", std::to_string(used));
    write(folder + "/memory.stat", counters);
  }

  long left() const { return sstepcg::freeMemory(system_); }

  const std::string one_ = "/sys/fs/cgroup/memory", two_ = "/sys/fs/cgroup", noLimit_ = "9223372036854771712";

private:
  std::string system_ = testing::TempDir() + "sstepcg-XXXXXX";
};

TEST_F(FreeMemory, IsTheNodesUnlessAGroupHasLess)
{
  EXPECT_EQ(left(), kNode);
  join("4:memory:/a\n0::/a");
  version1(one_ + "/a", noLimit_, 5000);
  version2(two_ + "/a", "max", 5000);
  EXPECT_EQ(left(), kNode);
  version2(two_ + "/a", "9000000", 5000);
  EXPECT_EQ(left(), kNode);
  version2(two_ + "/a", "4000", 5000);
  EXPECT_EQ(left(), 0);
}

TEST_F(FreeMemory, IsUnlimitedWhereNothingTells)
{
  write("/proc/meminfo", "");
  EXPECT_EQ(left(), sstepcg::kUnlimited);
}

TEST_F(FreeMemory, DockerWithVersion1MountsItsGroupAtTheTop)
{
  mount("/docker/abc", one_, "cgroup cgroup rw,memory");
  version1(one_, "9000", 2000);
  version1(one_ + "/worker", "3000", 1000);
  version1(one_ + "/docker", "10", 0); // for containers of its own
  join("10:cpu,cpuacct:/other\n9:memory:/docker/abc\n1:name=systemd:/docker/abc");
  EXPECT_EQ(left(), 7000);
  join("9:memory:/docker/abc/worker");
  EXPECT_EQ(left(), 2000);
  join("9:memory:/docker/abcd");
  EXPECT_EQ(left(), kNode);
}

TEST_F(FreeMemory, DockerWithVersion2NamesGroupsFromItsOwn)
{
  mount("/", two_, "cgroup2 cgroup rw,nsdelegate");
  version2(two_, "9000", 2000);
  version2(two_ + "/init.scope", "max", 1000);
  for (const char *group : {"0::/", "0::/init.scope"}) {
    join(group);
    EXPECT_EQ(left(), 7000) << group;
  }
}

TEST_F(FreeMemory, KubernetesHasColonsInItsNames)
{
  const std::string pod = "/system.slice/containerd.service/kubepods-pod1.slice:cri-containerd:abc";
  version1(one_ + pod, "9000", 2000);
  version2(two_ + pod, "8000", 2000);
  join("5:memory:" + pod);
  EXPECT_EQ(left(), 7000);
  join("0::" + pod);
  EXPECT_EQ(left(), 6000);
}

TEST_F(FreeMemory, KubernetesLimitsAPodAboveTheMount)
{
  mount("/kubepods/pod1/abc", one_, "cgroup cgroup rw,memory");
  join("5:memory:/kubepods/pod1/abc");
  version1(one_, noLimit_, 2000, "cache 0\nhierarchical_memory_limit 9000\nhierarchical_memsw_limit 20000");
  EXPECT_EQ(left(), 7000);
}

TEST_F(FreeMemory, SlurmLimitsTheJobAndTheStep)
{
  const std::string job = "/system.slice/slurmstepd.scope/job_7", user = job + "/step_0/user";
  join("0::" + user + "/task_1");
  version2(two_ + user + "/task_1", "max", 1000);
  version2(two_ + user, "9000", 2000);
  version2(two_ + job, "9000", 5000); // another step runs too
  EXPECT_EQ(left(), 4000);
  write(two_ + user + "/memory.high", "5000");
  EXPECT_EQ(left(), 3000);
}

TEST_F(FreeMemory, ATreeMayBeMountedAnywhereAndShareItsControllers)
{
  mount("/", "/cgroup/pids", "cgroup cgroup rw,pids");
  mount("/slurm\\134x2da", "/cgroup/my\\040jobs", "cgroup none rw,cpuset,memory");
  join("3:cpuset,memory:/slurm\\x2da/uid_5/job_7/step_0\n0::/");
  version1("/cgroup/my jobs/uid_5/job_7", "9000", 2000);
  version1("/cgroup/pids", "10", 0);
  EXPECT_EQ(left(), 7000);
}

TEST_F(FreeMemory, CachedFilesAreFreeButSharedMemoryIsNot)
{
  version1(one_ + "/job", "9000", 8900, "shmem 1000\ninactive_file 1\nactive_file 2\ntotal_inactive_file 900\ntotal_active_file 6000");
  version2(two_ + "/job", "9000", 8900, "file 7400\nshmem 1000\ninactive_file 400\nactive_file 6000\nslab_reclaimable 500");
  for (const char *group : {"4:memory:/job", "0::/job"}) {
    join(group);
    EXPECT_EQ(left(), 7000) << group;
  }
}

} // namespace
