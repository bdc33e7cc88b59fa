// Lets the large products between passes use the threads that the passes use.
#pragma once

#include <functional>

#include "psidx/matrix.hpp"

namespace psidx {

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
void share_out(Index count, double flops, const std::function<void(Index, Index)>& work);

/// The least work that a thread is started for: about twice the cost of starting it.
constexpr double kFlopsPerThread = 4e6;
/// Where memory bounds the work, an entry of a matrix takes as long as this many flops of a product.
constexpr double kFlopsPerEntry = 32;

}  // namespace psidx
