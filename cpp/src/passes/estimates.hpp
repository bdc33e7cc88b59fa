// The passes that decode: one hands the estimates to a sink, and the other scores them.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"
#include "passes/score.hpp"
#include "steps/readouts.hpp"

namespace psidx {

/// The estimates went to the sink, and nothing is left to merge.
struct Delivered {
  void merge(const Delivered&) {}
};

struct EstimatesPass {
  using Result = Delivered;
  static constexpr const char* kStage = "estimates";

  Reading reading;  // of y and u
  Recursions recursions;
  Readout readout;

  [[nodiscard]] Index outputs() const { return readout.constant.size(); }
  [[nodiscard]] double result_size() const { return 0; }
};

struct ScorePass : EstimatesPass {
  using Result = ScoreSums;
  static constexpr const char* kStage = "scores";

  bool of_y = false;  // the estimates are of y, and not of z
};

}  // namespace psidx
