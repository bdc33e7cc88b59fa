// The pass that takes the QR decomposition of the windows: steps/projection.hpp.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"

namespace psidx {

struct RFactor {
  Mat r;

  void merge(const RFactor& other);
};

struct QrPass {
  using Result = RFactor;
  static constexpr const char* kStage = "QR";

  Reading reading;
  Recursions recursions;  // a filler at most
  Indices entries;        // of a window: the factor's columns
  Index pivots = 0;       // its rows

  [[nodiscard]] double result_size() const { return double(pivots) * double(entries.size()); }
};

}  // namespace psidx
