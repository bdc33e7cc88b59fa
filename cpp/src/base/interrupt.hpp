// Lets a long computation be stopped. Loops call checkpoint(), which runs this thread's hooks, and those may
// throw.
#pragma once

#include <chrono>
#include <functional>

#include "psidx/signal.hpp"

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

/// For loops that take a Kalman step for each row.
inline void poll(Index row) {
  if (row % 64 == 63) checkpoint();
}

/// One progress display for work that takes many passes. While it lives, the caller's function also hears the
/// count now and then, and so can cancel between two steps.
class Progress {
 public:
  Progress(const Execution& execution, const char* stage, Index steps)
      : tell_(execution.progress), stage_(stage), steps_(steps), scope_([this] { tell(); }) {}

  void advance() {
    if (done_ < steps_ && ++done_ == steps_) tell();
  }
  /// For work that grows as it goes. It must keep one step for its end.
  void add_steps(Index steps) { steps_ += steps; }

 private:
  void tell() const {
    if (tell_) tell_(stage_, done_, steps_);
  }

  decltype(Execution::progress) tell_;
  const char* stage_;
  Index steps_;
  Index done_ = 0;
  InterruptScope scope_;
};

}  // namespace psidx
