// The first look at a recording: each channel's mean, spread and range.
#pragma once

#include "passes/reading.hpp"

namespace psidx {

/// By column, of the values that were measured.
struct Statistics {
  Vec count, mean, least, greatest;
  Vec squares;  // about the mean
  Vec float32;  // 1 where stored as that
  /// A row for each of a few equal parts of the recording, in order. They show drift.
  Mat part_counts, part_sums;

  void merge(const Statistics& other);
};

/// It also refuses infinite values, and missing inputs.
struct StatisticsPass {
  using Result = Statistics;
  static constexpr const char* kStage = "means";

  Reading reading;  // its centre is not used

  [[nodiscard]] double result_size() const { return 16 * double(reading.width()); }
};

}  // namespace psidx
