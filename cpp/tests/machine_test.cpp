#include "base/machine.hpp"

#include <cmath>
#include <fstream>
#include <random>

#include "check.hpp"

namespace psidx::test {
namespace {

/// The limits of a process on a machine that has just these files.
GroupLimits limits_with(std::initializer_list<std::pair<const char*, const char*>> files) {
  const auto root =
      std::filesystem::temp_directory_path() / ("psidx-" + std::to_string(std::random_device()()));
  for (const auto& [name, contents] : files) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << contents;
  }
  const GroupLimits limits = group_limits(root);
  std::filesystem::remove_all(root);
  return limits;
}

}  // namespace

TEST(limits_are_the_tightest_of_the_process_s_group_and_its_parents) {
  const GroupLimits two = limits_with({{"proc/self/cgroup", "0::/slurm/job_7/step_0\n"},
                                       {"sys/fs/cgroup/slurm/job_7/memory.max", "4000000000\n"},
                                       {"sys/fs/cgroup/slurm/job_7/cpu.max", "max 100000\n"},
                                       {"sys/fs/cgroup/slurm/job_7/step_0/memory.max", "max\n"},
                                       {"sys/fs/cgroup/slurm/job_7/step_0/cpu.max", "250000 100000\n"},
                                       {"sys/fs/cgroup/slurm/job_8/memory.max", "1000\n"}});
  CHECK(two.memory == 4e9 && two.cores == 2.5);
  const GroupLimits one = limits_with({{"proc/self/cgroup", "5:memory:/job\n3:cpu,cpuacct:/job\n"},
                                       {"sys/fs/cgroup/memory/memory.limit_in_bytes", "9000000000\n"},
                                       {"sys/fs/cgroup/memory/job/memory.limit_in_bytes", "2000000000\n"},
                                       {"sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n"},
                                       {"sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us", "150000\n"},
                                       {"sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us", "50000\n"}});
  CHECK(one.memory == 2e9 && one.cores == 3);
  CHECK(std::isinf(limits_with({}).memory));
}

}  // namespace psidx::test
