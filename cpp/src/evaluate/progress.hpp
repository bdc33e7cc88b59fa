// One progress display for work that takes many passes.
#pragma once

#include "base/interrupt.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// While it lives, the caller's function also hears the count now and then, and so can cancel between two
/// steps.
class Progress {
 public:
  Progress(const Execution& execution, const char* stage, Index steps)
      : tell_(execution.progress), stage_(stage), steps_(steps), scope_([this] { tell(); }) {}

  void advance() {
    if (++done_ == steps_) tell();
  }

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
