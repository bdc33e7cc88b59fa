// The cores and the memory that this process may use.
#pragma once

#include <filesystem>
#include <functional>

#include "psidx/matrix.hpp"

namespace psidx {

/// The tightest limits of the process's control group and of that group's parents, in cores and in bytes.
struct GroupLimits {
  double cores, memory;
};
/// `root` holds proc/ and sys/. A limit that is not set is infinite.
[[nodiscard]] GroupLimits group_limits(const std::filesystem::path& root);

/// After the affinity mask and the control groups' quotas.
[[nodiscard]] Index allowed_cores();
/// In bytes: the physical memory, or a lower limit of the process or its control groups.
[[nodiscard]] double allowed_memory();
/// Refuses work that needs more.
void require_memory(const std::string& work, double doubles, const char* advice);

/// For memory that has not been touched. A fault for every 4 kB would take longer than filling it.
void prefer_huge_pages(double* values, Index count);

/// While it lives, products on this thread may be shared among this many threads; 0 is all cores.
class SharedProducts {
 public:
  explicit SharedProducts(Index threads);
  ~SharedProducts();
  SharedProducts(const SharedProducts&) = delete;
  SharedProducts& operator=(const SharedProducts&) = delete;

 private:
  Index outer_;
};

/// Calls work(begin, end) on ranges that cover 0 to `count`, in parallel if `flops` repays starting threads.
/// They begin at multiples of `grain`, which by default are whole tiles of every kernel.
void share_out(Index count, double flops, const std::function<void(Index, Index)>& work, Index grain = 32);

/// The least work that a thread is started for: about twice the cost of starting it.
constexpr double kFlopsPerThread = 4e6;
/// Where memory bounds the work, an entry of a matrix takes as long as this many flops of a product.
constexpr double kFlopsPerEntry = 32;

}  // namespace psidx
