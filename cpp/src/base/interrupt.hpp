// Lets a long computation be stopped: loops call checkpoint(), which runs this thread's hook, which may
// throw.
#pragma once

#include <chrono>
#include <functional>

namespace psidx {

/// Installs a hook for this thread while it lives. The hook runs at most every 50 milliseconds.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<void()> hook);
  ~InterruptScope();
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;

 private:
  friend void checkpoint();
  std::function<void()> hook_;
  InterruptScope* outer_;
  std::chrono::steady_clock::time_point last_;
};

void checkpoint();

}  // namespace psidx
