#include "base/machine.hpp"

#include <algorithm>
#include <cmath>
#include <fstream>
#include <future>
#include <memory>
#include <thread>

#ifdef _WIN32
#include <windows.h>
#else
#include <sys/resource.h>
#include <unistd.h>
#endif
#ifdef __linux__
#include <sched.h>
#include <sys/mman.h>
#endif

#include "base/errors.hpp"

namespace psidx {
namespace {

constexpr double kAssumedMemory = 16e9;  // bytes, where the system does not say

/// The first number in a control group's file, over the second if there is one; infinite if there is none.
double group_limit(const std::filesystem::path& path) {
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

const GroupLimits& own_limits() {
  static const GroupLimits limits = group_limits("/");
  return limits;
}

thread_local Index product_threads = 1;

}  // namespace

// Each line of /proc/self/cgroup is "id:controllers:path". Version 2 has one, with no controllers.
GroupLimits group_limits(const std::filesystem::path& root) {
  GroupLimits limits{HUGE_VAL, HUGE_VAL};
  std::ifstream lines(root / "proc/self/cgroup");
  for (std::string id, controllers, path;
       std::getline(lines, id, ':') && std::getline(lines, controllers, ':') && std::getline(lines, path);) {
    for (std::filesystem::path group = std::filesystem::path(path).relative_path();;
         group = group.parent_path()) {
      const auto limit = [&](const char* file) {
        return group_limit(root / "sys/fs/cgroup" / controllers / group / file);
      };
      const double quota = limit("cpu.cfs_quota_us");
      limits.cores = std::min(
          {limits.cores, limit("cpu.max"), quota < HUGE_VAL ? quota / limit("cpu.cfs_period_us") : quota});
      limits.memory = std::min({limits.memory, limit("memory.max"), limit("memory.limit_in_bytes")});
      if (group.empty()) break;
    }
  }
  return limits;
}

Index allowed_cores() {
  const double quota = std::max(1.0, std::ceil(own_limits().cores));
#ifdef __linux__
  cpu_set_t mask;
  if (sched_getaffinity(0, sizeof mask, &mask) == 0) return Index(std::min<double>(CPU_COUNT(&mask), quota));
#endif
  return Index(std::clamp<double>(std::thread::hardware_concurrency(), 1, quota));
}

double allowed_memory() { return std::min({physical_memory(), own_limits().memory, process_limit()}); }

void require_memory(const std::string& work, double doubles, const char* advice) {
  if (const double bytes = sizeof(double) * doubles; !(bytes <= allowed_memory()))
    refuse(work, " would need about ", 1e-9 * bytes, " GB of memory, but this machine allows ",
           1e-9 * allowed_memory(), " GB; ", advice);
}

void prefer_huge_pages([[maybe_unused]] double* values, [[maybe_unused]] Index count) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kHugePage = 1 << 21;
  void* start = values;
  std::size_t bytes = sizeof(double) * count;
  if (std::align(kHugePage, kHugePage, start, bytes))
    madvise(start, bytes - bytes % kHugePage, MADV_HUGEPAGE);
#endif
}

SharedProducts::SharedProducts(Index threads) : outer_(product_threads) {
  product_threads = threads > 0 ? std::min(threads, allowed_cores()) : allowed_cores();
}

SharedProducts::~SharedProducts() { product_threads = outer_; }

void share_out(Index count, double flops, const std::function<void(Index, Index)>& work, Index grain) {
  const Index parts =
      std::max<Index>(1, std::min({product_threads, count / grain, Index(flops / kFlopsPerThread)}));
  const auto cut = [&](Index part) { return part == parts ? count : count / grain * part / parts * grain; };
  std::vector<std::future<void>> others;
  for (Index part = 1; part < parts; ++part)
    others.push_back(std::async(std::launch::async, work, cut(part), cut(part + 1)));
  work(0, cut(1));
  for (std::future<void>& other : others) other.get();
}

}  // namespace psidx
