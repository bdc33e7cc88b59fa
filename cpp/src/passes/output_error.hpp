// The pass that simulates y from u, and sums what a step of steps/output_error.hpp needs.
#pragma once

#include <map>

#include "passes/reading.hpp"
#include "steps/modal.hpp"

namespace psidx {

/// The direct regressors are u and, if the system's D has one more column, a constant.
struct OutputErrorSums {
  static constexpr Index kStretches = 16;

  /// The sum of [direct; e] features', over each of the equal stretches that the trials make end to end.
  /// Where y was not measured, e is zero.
  std::vector<Mat> products;
  Mat edges;                  // as in gram_of_features()
  Vec squares, counts;        // of e, by channel
  std::map<Index, Vec> ends;  // by piece: the features after it

  void merge(const OutputErrorSums& other);
};

struct OutputErrorPass {
  using Result = OutputErrorSums;
  static constexpr const char* kStage = "simulation";

  Reading reading;  // of y and u, with no halo
  ModalSystem system;
  Mat x0;  // a row for each slice
  /// For the pieces inside a trial: the features at their starts, but for the direct ones. A scan finds them.
  std::map<Index, Vec> starts = {};
  /// The scan's first phase gives only the ends, and only of the pieces that their trials go on from.
  bool ends_only = false;

  [[nodiscard]] Index features() const { return system.states() * (system.nu() + 2) + system.D.cols(); }
  [[nodiscard]] double result_size() const {
    const Index rows = OutputErrorSums::kStretches * (system.D.cols() + reading.ny()) + features();
    return ends_only ? 0 : double(rows) * double(features());
  }
};

/// The scan's second phase: the starts, from the ends that the pieces reach by themselves.
[[nodiscard]] std::map<Index, Vec> join_ends(const OutputErrorPass& pass, const std::map<Index, Vec>& ends);

}  // namespace psidx
