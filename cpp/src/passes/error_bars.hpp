// The pass that gives a decoder's errors (steps/error_bars.hpp) to a sink, as another gives its estimates.
#pragma once

#include "passes/estimates.hpp"
#include "steps/error_bars.hpp"

namespace psidx {

struct ErrorBarsPass {
  using Result = Delivered;
  static constexpr const char* kStage = "error bars";

  Reading reading;        // of y and u
  Recursions recursions;  // a filler alone, with `errors` set
  ErrorReadout readout;
  bool complete = false;  // y is known to have no missing value, and so need not be read

  [[nodiscard]] Index outputs() const { return readout.steady.size(); }
  [[nodiscard]] double result_size() const { return 0; }
};

}  // namespace psidx
