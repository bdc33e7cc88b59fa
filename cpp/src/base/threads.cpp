#include "base/threads.hpp"

#include <algorithm>
#include <future>
#include <vector>

#include "base/machine.hpp"

namespace psidx {
namespace {
thread_local Index allowed = 1;
}

SharedProducts::SharedProducts(Index threads) : outer_(allowed) {
  allowed = threads > 0 ? std::min(threads, allowed_cores()) : allowed_cores();
}

SharedProducts::~SharedProducts() { allowed = outer_; }

void share_out(Index count, double flops, const std::function<void(Index, Index)>& work) {
  constexpr Index kGrain = 32;  // whole tiles of every kernel
  const Index parts = std::max<Index>(1, std::min({allowed, count / kGrain, Index(flops / kFlopsPerThread)}));
  const auto cut = [&](Index part) { return part == parts ? count : count / kGrain * part / parts * kGrain; };
  std::vector<std::future<void>> others;
  for (Index part = 1; part < parts; ++part)
    others.push_back(std::async(std::launch::async, work, cut(part), cut(part + 1)));
  work(0, cut(1));
  for (std::future<void>& other : others) other.get();
}

}  // namespace psidx
