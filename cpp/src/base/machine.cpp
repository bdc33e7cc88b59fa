#include "base/machine.hpp"

#include <algorithm>
#include <cmath>
#include <fstream>
#include <thread>

#ifdef _WIN32
#include <windows.h>
#else
#include <sys/resource.h>
#include <unistd.h>
#endif
#ifdef __linux__
#include <sched.h>
#endif

namespace psidx {
namespace {

constexpr double kAssumedMemory = 16e9;  // bytes, where the system does not say

/// The first number in a control group's file, over the second if there is one; infinite if there is none.
double group_limit(const char* path) {
  std::ifstream file(path);
  double limit = 0, period = 0;
  if (!(file >> limit) || limit <= 0) return HUGE_VAL;
  return file >> period && period > 0 ? limit / period : limit;
}

double physical_memory() {
#ifdef _WIN32
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  return GlobalMemoryStatusEx(&status) ? double(status.ullTotalPhys) : kAssumedMemory;
#else
  const long pages = sysconf(_SC_PHYS_PAGES);
  return pages > 0 ? double(pages) * double(sysconf(_SC_PAGESIZE)) : kAssumedMemory;
#endif
}

/// What `ulimit -v` and `ulimit -d` allow, as a cluster's scheduler may set them.
double process_limit() {
  double bytes = HUGE_VAL;
#ifndef _WIN32
  for (const auto resource : {RLIMIT_AS, RLIMIT_DATA})
    if (rlimit limit{}; getrlimit(resource, &limit) == 0) bytes = std::min(bytes, double(limit.rlim_cur));
#endif
  return bytes;
}

}  // namespace

Index allowed_cores() {
  static const double quota = std::ceil(group_limit("/sys/fs/cgroup/cpu.max"));
#ifdef __linux__
  cpu_set_t mask;
  if (sched_getaffinity(0, sizeof mask, &mask) == 0) return Index(std::min<double>(CPU_COUNT(&mask), quota));
#endif
  return Index(std::clamp<double>(std::thread::hardware_concurrency(), 1, quota));
}

double allowed_memory() {
  static const double bytes = std::min({physical_memory(), group_limit("/sys/fs/cgroup/memory.max"),
                                        group_limit("/sys/fs/cgroup/memory/memory.limit_in_bytes")});
  return std::min(bytes, process_limit());
}

}  // namespace psidx
