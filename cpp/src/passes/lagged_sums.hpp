// The pass that sums the windows' lagged products: steps/lagged_sums.hpp.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"
#include "steps/lagged_sums.hpp"
#include "steps/readouts.hpp"

namespace psidx {

struct WindowSums {
  LaggedSums sums;
  Mat fill_covariance;  // of y's causally filled values, summed over the usable rows; otherwise empty

  void merge(const WindowSums& other);
};

struct LaggedSumsPass {
  using Result = WindowSums;
  static constexpr const char* kStage = "moments";

  Reading reading;
  Recursions recursions;
  /// Unless this is empty, z is replaced by z less this estimate of it. The products of y with y are then
  /// left out, since they are known already.
  Readout estimate;
  bool forward = false;  // unless the windows will be read forward, which needs y's products with later z

  [[nodiscard]] double result_size() const {
    return double(reading.window) * double(reading.width()) * double(reading.width());
  }
};

}  // namespace psidx
