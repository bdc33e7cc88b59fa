// The first look at a recording: each channel's mean, spread and range, and what its gaps cost.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

/// By column, of the values that were measured.
struct Statistics {
  Vec count, mean, least, greatest;
  Vec squares;  // about the mean
  Vec float32;  // 1 where stored as that
  /// A row for each of kParts equal parts of the recording, in order. They show drift.
  static constexpr Index kParts = 5;
  Mat part_counts, part_sums;

  Mat sample;                // a few rows from all over the recording, for medians; NaN where there is none
  Indices y_gated, z_gated;  // the trial and the row of the first values that a gate took

  explicit Statistics(Index columns = 0);
  void merge(const Statistics& other);
  /// Shares the counts and sums out among the parts, as if even over these positions of that many.
  void spread_over(Index begin, Index end, Index samples);
  [[nodiscard]] bool has_columns(Index columns) const;
  auto fields() {
    return std::tie(count, mean, least, greatest, squares, float32, part_counts, part_sums, sample, y_gated,
                    z_gated);
  }
};

/// In sizes: a value beyond this is far. Ten real recordings reach 7.8 at most.
constexpr double kFar = 16;

/// For `count` columns from `first`, with limits far beyond their ordinary values.
[[nodiscard]] Cleaning gate_for(const Statistics& statistics, Index first, Index count);

/// It also refuses infinite values, and missing inputs.
struct StatisticsRequest : Request {
  using Result = Statistics;
  using Request::Request;

  [[nodiscard]] const char* stage() const override { return "means"; }
  [[nodiscard]] bool served_by(const Request& other) const override { return is_like(other); }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(); }
};

/// Counts of the windows and rows that the gaps leave.
struct Coverage {
  Index whole_windows = 0, whole_rows = 0;  // with no value missing
  /// The rest count what Reading::use_holes would make usable.
  Index windows = 0, rows = 0;
  Index rows_with_z = 0;  // that have all of z
  Vec measured;           // values in those rows, by column
  Mat z_by_lag;           // (window, nz): the windows that have each value of z

  void merge(const Coverage& other) { add_fields(*this, other); }
  /// Rows with no value missing, each of which starts a window.
  void add_whole(Index count);
  auto fields() {
    return std::tie(whole_windows, whole_rows, windows, rows, rows_with_z, measured, z_by_lag);
  }
};

struct CoverageRequest : Request {
  using Result = Coverage;
  using Request::Request;

  [[nodiscard]] const char* stage() const override { return "gaps"; }
  [[nodiscard]] std::optional<Influence> influence(double) const override {
    return Influence{2 * reading.window, 0};
  }
  [[nodiscard]] bool served_by(const Request& other) const override { return is_like(other); }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(); }
};

}  // namespace psidx
