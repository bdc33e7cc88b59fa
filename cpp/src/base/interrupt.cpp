#include "base/interrupt.hpp"

namespace psidx {
namespace {
/// Between calls of a hook: too short for a person to notice, and long enough that a slow hook costs little.
constexpr std::chrono::milliseconds kInterval(50);

thread_local InterruptScope* innermost = nullptr;
}  // namespace

InterruptScope::InterruptScope(std::function<void()> hook)
    : hook_(std::move(hook)), outer_(innermost), last_(std::chrono::steady_clock::now()) {
  innermost = this;
}

InterruptScope::~InterruptScope() { innermost = outer_; }

void checkpoint() {
  if (!innermost) return;
  const auto now = std::chrono::steady_clock::now();
  for (InterruptScope* scope = innermost; scope; scope = scope->outer_) {
    if (!scope->hook_ || now - scope->last_ < kInterval) continue;
    scope->last_ = now;
    scope->hook_();
  }
}

}  // namespace psidx
