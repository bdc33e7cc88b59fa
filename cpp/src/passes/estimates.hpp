// The passes that decode. They hand the estimates to a sink, score them, or sum what a static map is fitted
// to.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"
#include "passes/regression.hpp"
#include "passes/score.hpp"
#include "steps/readouts.hpp"
#include "steps/static_map.hpp"

namespace psidx {

/// The estimates went to the sink.
struct Delivered {
  bool complete = true;  // no missing value of y was met

  void merge(const Delivered& other) { complete &= other.complete; }
};

struct EstimatesPass {
  using Result = Delivered;
  static constexpr const char* kStage = "estimates";

  Reading reading;  // of y and u
  Recursions recursions;
  Readout readout;
  StaticMap map = {};  // applied last, if there is one

  [[nodiscard]] Index outputs() const { return readout.constant.size(); }
  [[nodiscard]] double result_size() const { return 0; }
};

struct ScorePass : EstimatesPass {
  using Result = ScoreSums;
  static constexpr const char* kStage = "scores";

  bool of_y = false;  // the estimates are of y, and not of z
};

/// The Gram matrix of [a static map's features of the estimate, z - estimate], over the rows that have z.
struct MapPass : EstimatesPass {
  using Result = RegressionSums;
  static constexpr const char* kStage = "static map";

  StaticMap features;
  Indices z_channels;

  [[nodiscard]] Index width() const { return features.features() + size_of(z_channels); }
  [[nodiscard]] double result_size() const { return double(width()) * double(width()); }
};

}  // namespace psidx
