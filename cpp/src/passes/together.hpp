// Several passes in one read of the recording.
#pragma once

#include <variant>

#include "passes/estimates.hpp"
#include "passes/lagged_sums.hpp"
#include "passes/scan.hpp"
#include "passes/statistics.hpp"

namespace psidx {

struct Summaries {
  std::vector<std::variant<WindowSums, Statistics, Segments, RegressionSums, ScoreSums>> of_members;

  void merge(const Summaries& other);
};

/// Rows that one member has read serve the later ones, so list first the member that reads the most.
struct TogetherPass {
  using Result = Summaries;
  using Member = std::variant<LaggedSumsPass, StatisticsPass, ScanPass, RegressionPass, ScorePass>;
  static constexpr const char* kStage = "moments";

  Reading reading;  // every member has its layout
  std::vector<Member> members;

  void set_layout(const Layout& layout);
  [[nodiscard]] double result_size() const;
};

}  // namespace psidx
